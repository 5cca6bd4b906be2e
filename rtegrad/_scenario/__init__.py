"""YAML, formulas and data files in; a validated problem and settings out."""
