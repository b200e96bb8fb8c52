"""Formulas, domains and the Problem (SymPy, torch)."""
