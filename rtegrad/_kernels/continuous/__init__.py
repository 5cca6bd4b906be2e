"""Paths in continuous time."""
