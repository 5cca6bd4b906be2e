"""Finite volumes in space, discrete ordinates in velocity, and the exact transpose."""
