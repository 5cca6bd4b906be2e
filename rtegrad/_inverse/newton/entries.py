"""One experiment's data, with what is known of their noise and the pools that they go to."""

import math

import numpy as np

from rtegrad._model.arrays import Array
from rtegrad._model.problem import Experiment


class Entries:
    """Flat arrays. The data's variance has `absolute`, `relative` and `counted` parts."""

    def __init__(
        self,
        experiment: Experiment,
        simulated: tuple[Array, Array] | None,
        noise: float,
        pools: int,
        paired: bool,
    ) -> None:
        comparison, measurement = experiment.comparison, experiment.measurement
        assert comparison is not None
        shape = measurement.shape

        def flat(values: Array | float, is_complex: bool = False) -> Array:
            values = np.broadcast_to(values, shape)
            if paired:
                values = values[..., 0] + 1j * values[..., 1] if is_complex else values[..., 0]
            return values.ravel()

        data = comparison.recorded if simulated is None else simulated[0]
        assert data is not None
        self.data = flat(data, True)
        self.baseline = flat(0.0 if comparison.baseline is None else comparison.baseline, True)
        self.absolute, self.relative, self.correlated = np.zeros((3, len(self.data)))
        self.counted = np.full(len(self.data), comparison.kind == "poisson")
        scale = flat(1.0 if comparison.scale is None else comparison.scale)
        self.is_scaled = bool((scale != 1).any())  # a scale of 1 is the default, and no noise
        self.is_declared = simulated is not None or comparison.kind == "poisson"
        self.is_declared |= comparison.kind == "log" and self.is_scaled
        if simulated is not None:
            self.relative += noise
            errors = np.abs(flat(simulated[1], True)) / math.sqrt(1 + paired)
            if measurement.response is None:
                self.absolute += errors**2
            else:  # neighbouring gates read the same paths
                self.correlated += errors
        elif comparison.kind == "log" or comparison.scale is None:
            self.relative += scale
        elif comparison.kind == "difference":
            self.absolute += scale**2

        present = flat(comparison.present)
        self.pools, self.channels = np.arange(len(self.data)), np.full(len(self.data), -1)
        self.has_phase = np.zeros(len(self.data), bool)
        if (detectors := measurement.detectors) is not None:
            columns = shape[1]
            if paired:
                self.has_phase = np.tile(detectors.wavenumbers > 0, shape[0])
            else:
                present = present & ((self.data != 0) | (simulated is None) | self.counted)
                rows = present.reshape(-1, columns)
                counts = rows.sum(axis=1, keepdims=True).clip(1)
                places = (np.cumsum(rows, axis=1) - 1) * np.minimum(counts, pools) // counts
                self.pools = (self.pools // columns * columns) + places.ravel()
            if comparison.free_gain:
                self.channels = np.arange(len(self.data)) // columns
        self.pools = np.where(present, self.pools, -1)
