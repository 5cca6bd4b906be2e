"""Fields on grids so large that the replicates cannot each keep their own."""

import numpy as np

from rtegrad._kernels.tallies import fold_in
from rtegrad._model.arrays import Array, sparse_zeros
from rtegrad._model.statistics import Measured

LARGE_GRID = 300_000  # cells


class RunningField:
    """The mean over independent batches of any sizes, and its error, from two running sums."""

    def __init__(self, size: int) -> None:
        self._totals, self._squares = sparse_zeros((size,)), sparse_zeros((size,))
        self._batches = self._count = 0

    def add(self, sums: Array, counts: Array) -> None:
        for row, count in zip(sums, counts, strict=True):
            fold_in(np.ascontiguousarray(row), count, self._totals, self._squares)
            self._batches, self._count = self._batches + 1, self._count + count

    def measured(self) -> Measured:
        """Only the entries that are not 0 are written, so the others take no memory."""
        lit = self._totals != 0
        mean, variance = (sparse_zeros(self._totals.shape) for _ in range(2))
        np.divide(self._totals, self._count, out=mean, where=lit)
        np.multiply(self._totals, mean, out=variance, where=lit)
        np.subtract(self._squares, variance, out=variance, where=lit)
        np.divide(variance, max(self._batches - 1, 1) * self._count, out=variance, where=lit)
        np.maximum(variance, 0, out=variance, where=lit)
        return Measured(mean, np.sqrt(variance, out=variance, where=lit))
