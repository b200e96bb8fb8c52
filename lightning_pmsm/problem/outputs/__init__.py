"""The numbers that a user asks of a solution, as they are written: places, integrals, extremes and first times."""
