"""Ground states in many dimensions, as a network for log ψ that is trained at samples which follow ψ²."""
