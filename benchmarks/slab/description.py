"""A slab with its detectors, and the form of an answer. Units are mm, ns and GHz."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

LIGHT_SPEED = 299.792458
# The readings, and their derivatives in the whole slab's coefficients, which are the maps' sums.
QUANTITIES = ("reading", "absorption", "sigma")


class Estimate(NamedTuple):
    """Both arrays are shaped (detectors, gates or frequencies). The error is real."""

    value: np.ndarray
    error: np.ndarray


Answer = dict[str, Estimate]


@dataclass(frozen=True)
class Detector:
    """A disc or a ring on one face, whose centre is `offset` from the beam's axis.

    With the default radius it reads the whole face.
    """

    radius: float = math.inf
    inner_radius: float = 0
    offset: float = 0
    transmitted: bool = False
    aperture: float = 1

    @property
    def edge_distance(self) -> float:
        """How near an edge comes to the beam's axis."""
        return min(abs(self.offset - edge) for edge in (self.inner_radius, self.radius) if edge)

    @property
    def covers_axis(self) -> bool:
        return self.inner_radius <= self.offset < self.radius


@dataclass(frozen=True)
class Slab:
    """A slab in air, under a pencil beam of mass 1 that meets it squarely.

    The light is a pulse if there are `gates`, which are edges in time. Otherwise it is modulated
    at the `frequencies`, or steady if there are none. No detector reads the specular reflection.
    """

    thickness: float
    sigma: float
    absorption: float
    anisotropy: float = 0
    index: float = 1
    detectors: tuple[Detector, ...] = (Detector(),)
    gates: tuple[float, ...] = ()
    frequencies: tuple[float, ...] = ()

    @property
    def speed(self) -> float:
        return LIGHT_SPEED / self.index

    @property
    def transport_path(self) -> float:
        return 1 / (self.sigma * (1 - self.anisotropy))

    @property
    def fading_rate(self) -> float:
        """Roughly the share of late light that is absorbed or leaks out in a length of path."""
        # Reflection at the faces holds light in, as if the slab were thicker.
        padded = self.thickness + 1.42 * self.index**3.3 * self.transport_path
        return self.absorption + self.transport_path / 3 * (math.pi / padded) ** 2

    def rising_rate(self, distance: float, path: float) -> float:
        """Roughly how fast the logarithm of early light grows with its path, by diffusion."""
        return 0.75 * (distance / path) ** 2 / self.transport_path

    def shortest_path(self, detector: Detector) -> float:
        sideways = 0 if detector.covers_axis else detector.edge_distance
        return math.hypot(sideways, self.thickness if detector.transmitted else 0)
