"""Losses as named residual vectors, and the optimizers that take them (torch)."""
