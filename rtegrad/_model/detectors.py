"""Detectors on the surface."""

from typing import NamedTuple

from rtegrad._model.arrays import Array


class Detectors(NamedTuple):
    """Each reads the mass that leaves the body between its two radii, and within its cone."""

    positions: Array  # (detectors, dimension)
    radii: Array
    inner_radii: Array
    outward: Array  # the normal of the smooth surface, which a staircase only approaches
    least_cosines: Array  # with the normal, outside
    gates: Array  # rising edges, as optical lengths
    wavenumbers: Array  # of modulated light, whose readings are pairs: real, then imaginary
