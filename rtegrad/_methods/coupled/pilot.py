"""A pilot, which the result never sees, divides one budget between the misfit and the gradient."""

import math
from typing import Any

import numpy as np

from rtegrad._methods.particles.sampler import GradientSampler, Tick
from rtegrad._model.arrays import Array, dot, norm
from rtegrad._sampling.chunks import Sums, accumulate

_PILOT_SHARE = 1 / 64  # of the budget, for each of the pilot's passes
_SMALLEST_PILOT = 256
_MISFIT_SHARES = (0.1, 0.9)
_FORWARD_SHARE = 0.15  # for J and the density, where the gradient needs neither


class PilotedSampler(GradientSampler):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._share = 0.5 if self._data else _FORWARD_SHARE * (not self.estimator.measures_too)

    def run_pilot(self, budget: int, tick: Tick) -> None:
        estimator = self.estimator
        size = int(min(budget * _PILOT_SHARE, 0.5 / self.sample_seconds))
        divides = self._data is not None and not self._request.rough
        if size < _SMALLEST_PILOT or (estimator.measures_too and not divides):
            return

        def gradients(variances: Sums, source: Array) -> list[Array]:
            found: list[Sums] = []
            self._differentiate(variances, 2 * size, [source] * 2, lambda _: tick(0), found.insert)
            return [sums["gradient"] / size for sums in found]

        measured: list[Sums] = []
        if self._data:
            paths = estimator.worthwhile_paths(int(size * estimator.gradient_cost))
            self._measure(2 * paths, 2, lambda _: tick(0), measured.insert)
            hits = [one["reading_moments"][..., 0] for one in measured if "reading_moments" in one]
            if hits and np.sum(hits) < 2:
                self._share = _MISFIT_SHARES[1]  # its noise is unseen, not absent
                return
        one, other = map(self._adjoint_source, measured or [{}, {}])
        first, second = gradients(self._gradient_variances, (one + other) / 2)
        if not divides:
            return
        # Two independent images of the same error of the misfit have only that in common.
        unlearned = accumulate({}, self._gradient_variances)
        left, right = gradients(unlearned, (one - other) / math.sqrt(2))
        ratios = [
            2 * max(dot(left[row] / norm(difference), right[row] / norm(difference)), 0.0)
            for row, difference in enumerate(first - second)
            if difference.any()
        ]
        if ratios:
            odds = math.sqrt(max(ratios))
            self._share = float(np.clip(odds / (1 + odds), *_MISFIT_SHARES))

    def _divide(self, budget: int) -> tuple[int, int]:
        forward = budget * self._share
        return max(int(forward * self.estimator.gradient_cost), forward > 0), budget - int(forward)
