"""Compiled kernels: random streams, flight, scattering and tallies."""
