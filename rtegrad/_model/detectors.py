"""Detectors on the surface."""

from typing import NamedTuple

from rtegrad._model.arrays import Array


class Detectors(NamedTuple):
    """Each reads the mass that leaves the box within its radius."""

    positions: Array  # (detectors, dimension)
    radii: Array
    gates: Array  # rising edges, as lengths of path
