"""Compiled kernels: one set for all dimensions."""
