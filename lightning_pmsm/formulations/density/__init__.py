"""The formulation for a density that particles carry."""
