"""The rows of a linearized fit, and their weights."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from rtegrad._model.arrays import Array


@dataclass(frozen=True, eq=False)
class Residuals:
    """Data less model, in the rows that can be used."""

    used: Array
    values: Array
    nominal: Array  # the data's variance, which an unknown factor may still multiply
    model: Array  # the variance of the model's own noise
    channels: Array  # those whose gain each row bears, or -1

    def weights(self, factor: float) -> Array:
        """1 over each row's standard deviation, if the data's noise is `factor` times nominal."""
        variances = factor**2 * self.nominal + self.model
        return np.maximum(variances, 1e-24 * variances.max(initial=0) + 1e-280) ** -0.5

    def whitened(self, columns: Array, factor: float) -> Array:
        """Columns of rows in units of their noise, without what the free gains explain."""
        weights = self.weights(factor)
        columns = columns * weights[:, None]
        if not (rows := np.flatnonzero(self.channels >= 0)).size:
            return columns
        own = self.channels[rows]
        unit = weights[rows] / np.sqrt(np.bincount(own, weights[rows] ** 2))[own]
        basis = sparse.csr_array((unit, (rows, own)), shape=(len(weights), own.max() + 1))
        return columns - basis @ (basis.T @ columns)

    def only(self, kept: Array) -> "Residuals":
        """`kept` has an entry for every row, used or not."""
        rows = (self.used, self.values, self.nominal, self.model, self.channels)
        return Residuals(*(one[kept[self.used]] for one in rows))

    @property
    def freedom(self) -> int:
        return len(self.values) - len(np.unique(self.channels[self.channels >= 0]))
