"""The mass that leaves at each detector, in each gate."""

from typing import Any

import numpy as np

from rtegrad._model.arrays import Array
from rtegrad._model.detectors import Detectors
from rtegrad._model.measurement import DETECTORS, EndParts, Measurement
from rtegrad._model.statistics import Measured, as_complex
from rtegrad._sampling.chunks import Sums


class Readings(Measurement):
    detectors: Detectors

    def __init__(self, detectors: Detectors, gates: Array) -> None:
        """`gates` are the detectors' own, as times."""
        self.detectors, self.gates = detectors, gates
        narrowed = detectors.least_cosines.any() or detectors.inner_radii.any()
        self.needs = "read rings or apertures" if narrowed else DETECTORS
        self.end_parts = EndParts(directions=bool(detectors.least_cosines.any()))
        self.falls_exponentially = not (frequencies := len(detectors.wavenumbers))
        columns = (frequencies, 2) if frequencies else (len(gates) - 1,)
        self.shape = (len(detectors.radii), *columns)

    def new_sums(self, parts: int) -> Sums:
        moments = np.zeros((self.shape[0], len(self.gates) - 1, 4))
        return super().new_sums(parts) | {"reading_moments": moments}

    def tally(self, world: Any, batch: Any, table: Array, sums: Sums) -> Array:
        return self._detect(world, batch.ends, batch.masses, table, sums, batch.part, batch.unit)

    def payoffs(self, world: Any, ends: Any, table: Array) -> Array:
        masses = ends.attenuated(np.ones(len(ends.places)))
        return self._detect(world, ends, masses, table, self.new_sums(1), 0, 1.0)

    def arrays(self, found: Measured) -> dict[str, Array]:
        found = as_complex(found) if len(self.shape) > 2 else found
        unread = np.where(self.detectors.in_use, 0, np.nan)[:, None]
        arrays = {"readings": found.value + unread, "readings_stderr": found.stderr + unread}
        arrays["detector_positions"] = self.detectors.positions.copy()
        arrays["detector_radii"] = self.detectors.radii.copy()
        arrays["detector_inner_radii"] = self.detectors.inner_radii.copy()
        return arrays | ({"gates": self.gates.copy()} if np.isfinite(self.gates[-1]) else {})

    def target_arrays(self, target: Array) -> dict[str, Array]:
        return {"readings_target": self.arrays(Measured.exact(target))["readings"]}

    def least_mass(self, values: Array) -> float:
        # Detectors may overlap, and each frequency reads the same light.
        return float(values.max() if len(self.shape) > 2 else values.sum(axis=1).max())

    def _detect(
        self, world: Any, ends: Any, masses: Array, table: Array, sums: Sums, part: int, unit: float
    ) -> Array:
        from rtegrad._kernels.tallies import detect

        readings, payoffs = sums["measured"][part].reshape(self.shape[0], -1), np.empty(len(masses))
        table = table.reshape(readings.shape) if table.size else np.zeros_like(readings)
        tallies = (readings, sums["reading_moments"], unit)
        detect(world, self.detectors, ends, masses, table, *tallies, payoffs)
        return payoffs * masses
