"""Formulas and Python functions, as fields."""
