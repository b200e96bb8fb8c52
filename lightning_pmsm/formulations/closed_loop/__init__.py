"""Control and games without noise, whose value is fitted to what its own feedback law achieves."""
