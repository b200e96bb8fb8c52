"""Formulas as SymPy expressions: reading, differentiating and evaluating them."""
