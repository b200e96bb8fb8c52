"""Definitions that are not formulas: Python functions and tables."""
