"""Sampling from a density: its peaks, the particles that follow it, and integrals over it."""
