"""A solution in formats that other programs read."""
