"""The model's readings along an image's iterations.

One sample's readings are far noisier than a change that data can show. So each iteration also
predicts them from the last, by the Jacobians at both ends of the step, and weighs the two.
"""

from typing import NamedTuple

import numpy as np

from rtegrad._inverse.newton.fit import standard_errors
from rtegrad._inverse.newton.observations import Observations
from rtegrad._inverse.problem import State
from rtegrad._model.arrays import Array

_JACOBIAN_ERROR = 0.03  # of a predicted change
_UNKNOWN = 1.0  # the variance of a logarithm that no fit can use


class Tracked(NamedTuple):
    pools: Array
    variances: Array  # of their rows

    @classmethod
    def sampled(cls, observations: Observations, entries: Array) -> "Tracked":
        """From replicates."""
        replicates = observations.pooled(entries)
        pools, variances = replicates.mean(axis=0), observations.variances(replicates)
        return cls(pools, np.where(observations.on_rows(pools == 0), _UNKNOWN, variances))

    def predicted(self, observations: Observations, state: State, jacobian: Array) -> "Tracked":
        """From the last iteration's, given this one's sample and Jacobian."""
        ahead = jacobian @ state["step"].astype(np.float32)
        change = (state["change"] + ahead) / 2
        # A Jacobian is about as poor as its reading, but shares much of its noise with it.
        errors = _JACOBIAN_ERROR**2 + np.minimum(self.variances, 1) / 16
        doubts = ((ahead - state["change"]) / 4) ** 2 + errors * change**2
        doubts = np.where(jacobian.any(axis=1) & state["is_followed"], doubts, _UNKNOWN)
        pools = state["pools"] * np.exp(observations.pools(change))
        return Tracked(pools, state["variances"] + doubts)

    def merged(self, observations: Observations, predicted: "Tracked") -> "Tracked":
        both, fresh = (self.pools != 0) & (predicted.pools != 0), predicted.pools == 0
        ratios = np.where(both, self.pools / np.where(both, predicted.pools, 1), 1)
        trust = predicted.variances / (predicted.variances + self.variances + 1e-300)
        shifts = observations.pools(trust * observations.rows(np.log(ratios)))
        return Tracked(
            np.where(fresh, self.pools, predicted.pools * np.exp(shifts)),
            np.where(
                observations.on_rows(fresh), self.variances, predicted.variances * (1 - trust)
            ),
        )

    def entries(
        self, observations: Observations, sample: Array, before: Array | None
    ) -> tuple[Array, Array]:
        """Entries that add up to the pools, and their errors.

        Within a pool they follow the `sample`, or the baseline's entries where there are such.
        """
        shapes, pooling = sample.mean(axis=0) if before is None else before, observations.pooling
        sums, variances = observations.pooled(shapes), self.variances
        ratios = np.where(sums == 0, 1, self.pools / np.where(sums == 0, 1, sums))
        entries, squares = shapes * (1 + (ratios - 1) @ pooling), standard_errors(sample) ** 2
        if before is None:
            variances = variances - observations.variances(observations.pooled(sample))
        else:
            squares = squares * (pooling.sum(axis=0) == 0)
        squares = squares + np.abs(entries) ** 2 * (variances[: len(sums)] @ pooling)
        return entries, np.sqrt(squares.clip(0))
