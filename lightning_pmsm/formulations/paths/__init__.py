"""Kolmogorov and Hamilton-Jacobi-Bellman equations without walls, solved along their own process."""
