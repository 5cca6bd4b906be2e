"""Detectors on the surface."""

from typing import NamedTuple

from rtegrad._model.arrays import Array


class Detectors(NamedTuple):
    """Each reads the mass that leaves the body between its two radii, and within its cone."""

    positions: Array  # (detectors, dimension)
    radii: Array  # 0 for one that makes no channel with this source, and so is not read
    inner_radii: Array
    outward: Array  # the normal of the smooth surface, which a staircase only approaches
    least_cosines: Array  # with the normal, outside
    gates: Array  # rising edges, as optical lengths
    wavenumbers: Array  # of modulated light, whose readings are pairs: real, then imaginary

    @property
    def in_use(self) -> Array:
        return self.radii > 0

    def identity(self, number: int) -> bytes:
        """The same for detectors that accept the same light."""
        return b"".join(part[number].tobytes() for part in self[:5])
