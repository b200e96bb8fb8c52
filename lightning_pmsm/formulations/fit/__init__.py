"""The formulation for a problem with measurements."""
