"""Paths in the paper's time steps."""
