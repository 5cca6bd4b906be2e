"""The mass that leaves at each detector, in each gate."""

from typing import Any

import numpy as np

from rtegrad._model.arrays import Array
from rtegrad._model.detectors import Detectors
from rtegrad._model.measurement import DETECTORS, EndParts, Measurement
from rtegrad._model.statistics import Measured
from rtegrad._sampling.chunks import Sums


class Readings(Measurement):
    needs = DETECTORS
    end_parts = EndParts(directions=False)
    detectors: Detectors

    def __init__(self, detectors: Detectors, gates: Array) -> None:
        """`gates` are the detectors' own, as times."""
        self.detectors, self.gates = detectors, gates
        self.shape = (len(detectors.radii), len(gates) - 1)

    def new_sums(self, parts: int) -> Sums:
        return super().new_sums(parts) | {"reading_moments": np.zeros((*self.shape, 4))}

    def tally(self, world: Any, batch: Any, table: Array, sums: Sums) -> Array:
        return self._detect(world, batch.ends, batch.masses, table, sums, batch.part, batch.unit)

    def payoffs(self, world: Any, ends: Any, table: Array) -> Array:
        masses = ends.attenuated(np.ones(len(ends.places)))
        return self._detect(world, ends, masses, table, self.new_sums(1), 0, 1.0)

    def arrays(self, found: Measured) -> dict[str, Array]:
        readings = {"readings": found.value, "readings_stderr": found.stderr}
        return readings | {"gates": self.gates, "detector_positions": self.detectors.positions}

    def target_arrays(self, target: Array) -> dict[str, Array]:
        return {"readings_target": target}

    def least_mass(self, values: Array) -> float:
        return float(values.sum(axis=1).max())  # detectors may overlap

    def _detect(
        self, world: Any, ends: Any, masses: Array, table: Array, sums: Sums, part: int, unit: float
    ) -> Array:
        from rtegrad._kernels.tallies import detect

        payoffs, table = np.empty(len(masses)), table if table.size else np.zeros(self.shape)
        tallies = (sums["measured"][part].reshape(self.shape), sums["reading_moments"], unit)
        detect(world, self.detectors, ends, masses, table, *tallies, payoffs)
        return payoffs * masses
