"""Fields on grids so large that the replicates cannot each keep their own."""

import numpy as np

from rtegrad._kernels.tallies import fold_in
from rtegrad._model.arrays import Array
from rtegrad._model.statistics import Measured

LARGE_GRID = 300_000  # cells


class RunningField:
    """The mean over independent batches of any sizes, and its error, from two running sums."""

    def __init__(self, size: int) -> None:
        self._totals, self._squares = np.zeros(size), np.zeros(size)
        self._batches = self._count = 0

    def add(self, sums: Array, counts: Array) -> None:
        for row, count in zip(sums, counts, strict=True):
            fold_in(np.ascontiguousarray(row), count, self._totals, self._squares)
            self._batches, self._count = self._batches + 1, self._count + count

    def measured(self) -> Measured:
        mean = self._totals / self._count
        variance = self._totals * mean
        np.subtract(self._squares, variance, out=variance)
        variance /= max(self._batches - 1, 1) * self._count
        return Measured(mean, np.sqrt(np.maximum(variance, 0, out=variance), out=variance))
