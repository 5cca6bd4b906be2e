"""The growing sample of one experiment.

It is made of independent replicates. Each estimates its own misfit, and then the gradient from
other samples. So the gradient is unbiased, and the replicates' spread includes the misfit's noise.
"""

import math
from collections.abc import Callable

import numpy as np

from rtegrad._methods.estimate import Estimate, Gradient, Request, Solution
from rtegrad._methods.estimator import Estimator
from rtegrad._model.arrays import Array, dot
from rtegrad._model.objectives import Detectors, awaits_data, measurement_per_mass, misfit_of
from rtegrad._sampling.allocation import SURVEY, guide_from
from rtegrad._sampling.chunks import Sums, absorb, even_parts, split
from rtegrad._sampling.executor import add_up
from rtegrad._sampling.statistics import Measured, half_square

Tick = Callable[[float], None]  # hears of finished work, in samples of the budget

_MEASURE, _DIFFERENTIATE = 0, 1
_PILOT_SHARE = 1 / 64  # of the budget, for each of the pilot's passes
_SMALLEST_PILOT = 256
_FEWEST_PATHS = 512  # for one replicate's misfit, whose noise multiplies the gradient's
_MISFIT_SHARES = (0.1, 0.9)
_FORWARD_SHARE = 0.15  # for J and the density, where the gradient needs neither


class Sampler:
    def __init__(
        self, estimator: Estimator, replicates: int, stream: tuple[int, ...], request: Request
    ) -> None:
        self.estimator = estimator
        self.samples = 0
        self._replicates = replicates
        self._stream = stream
        self._request = request
        self._shared = request.executor.share(estimator)
        self._misfit = misfit_of(estimator.objective, estimator.grid)
        self._misfit_share = 0.5 if self._misfit else _FORWARD_SHARE * (not estimator.measures_too)
        self._passes = 0
        self._sums: list[Sums] = [{} for _ in range(replicates)]
        self._counts = np.zeros(replicates)
        self._surveys: tuple[Sums, Sums] = ({}, {})

    @property
    def sample_seconds(self) -> float:
        """The modelled cost of one sample of the budget."""
        cost = self.estimator.gradient_cost if self._request.gradient else 1
        return self.estimator.path_seconds * cost

    def run_pilot(self, budget: int, tick: Tick) -> None:
        """Learn where samples pay, from samples that the result never sees."""
        estimator = self.estimator
        size = int(min(budget * _PILOT_SHARE, 0.5 / self.sample_seconds))
        if not (estimator.balances and self._request.gradient) or size < _SMALLEST_PILOT:
            return
        if estimator.measures_too and (self._misfit is None or self._request.rough):
            return
        paths = estimator.worthwhile_paths(int(size * estimator.gradient_cost))
        worths = [np.ones(estimator.shape)] * 2
        if self._misfit is not None:
            measured = self._run_pass(_MEASURE, 2 * paths, [None] * 2, tick, 0)
            worths = [self._worth(sums) for sums in measured]
        mean = (worths[0] + worths[1]) / 2
        pair = self._run_pass(_DIFFERENTIATE, 2 * size, [mean] * 2, tick, 0)
        if self._misfit is None or self._request.rough:
            return
        # Two independent images of the same error of the misfit have only that in common.
        error = (worths[0] - worths[1]) / math.sqrt(2)
        images = self._run_pass(_DIFFERENTIATE, 2 * size, [error] * 2, tick, 0, learn=False)
        (first, second), (left, right) = (
            [sums["gradient"] / size for sums in both] for both in (pair, images)
        )
        ratios = [
            max(dot(left[row], right[row]), 0.0) / (dot(difference, difference) / 2)
            for row, difference in enumerate(first - second)
            if difference.any()
        ]
        if ratios:
            odds = math.sqrt(max(ratios))
            self._misfit_share = float(np.clip(odds / (1 + odds), *_MISFIT_SHARES))

    def advance(self, budget: int, tick: Tick) -> None:
        """Take `budget` more samples. If that is interrupted, the sample stays as it was."""
        estimator, nothing = self.estimator, [None] * self._replicates
        if not self._request.gradient:
            paths, samples = budget, 0
        elif estimator.balances:
            paths = int(budget * self._misfit_share * estimator.gradient_cost)
            samples = budget - int(budget * self._misfit_share)
        else:
            share = 1 if self._request.rough else estimator.misfit_paths
            paths = max(math.ceil(budget * share), self._replicates * min(budget, _FEWEST_PATHS))
            paths, samples = paths * (self._misfit is not None), budget
        least = self._replicates * estimator.parts
        worth_of_path = budget / (paths + samples * estimator.gradient_cost)
        sums = self._sums
        counts = self._counts
        if paths or (self._misfit_share and samples):
            each = estimator.worthwhile_paths(paths // self._replicates)
            paths = max(paths, least, each * self._replicates)
            fresh = self._run_pass(_MEASURE, paths, nothing, tick, worth_of_path)
            sums = [absorb(new, old) for new, old in zip(fresh, sums, strict=True)]
        if samples:
            samples = max(samples, least)
            worths = [self._worth(one) for one in sums]
            weight = worth_of_path * estimator.gradient_cost
            fresh = self._run_pass(_DIFFERENTIATE, samples, worths, tick, weight)
            sums = [absorb(new, old) for new, old in zip(fresh, sums, strict=True)]
            counts = counts + list(even_parts(samples, self._replicates))
        self._sums, self._counts, self.samples = sums, counts, self.samples + budget

    def estimate(self) -> Estimate:
        estimator, grid = self.estimator, self.estimator.grid
        counts = np.concatenate([sums["count"] for sums in self._sums])[:, None]
        places = np.concatenate([sums["places"] for sums in self._sums]) / counts
        density = places[:, : grid.size] * measurement_per_mass(None, grid)
        measurements = np.concatenate([self._measurements(sums) for sums in self._sums])
        initial, absorbed = (
            sum(sums[name][0] for sums in self._sums) / counts.sum()
            for name in ("initial", "absorbed")
        )
        ended = np.sum(places * counts, axis=0) / counts.sum()
        solution = Solution(
            _pooled(density.reshape(-1, *grid.cells), counts),
            _pooled(measurements, counts),
            np.array([initial, ended[: grid.size].sum(), absorbed, *ended[grid.size :]]),
        )
        gradient = None
        if self._request.gradient:
            replicates = estimator.gradient_replicates(self._sums, self._counts)
            shaped = replicates.reshape(*replicates.shape[:2], *grid.cells)
            gradient = Gradient.mean_of(shaped, grid.cell_volume)
        warnings = estimator.warnings(int(self._counts.sum()))
        if isinstance(estimator.objective, Detectors):
            warnings += _unread(solution.measurement.value, estimator.world.length)
        return Estimate(
            (solution,),
            self._objective(measurements),
            gradient,
            self.samples,
            notes=tuple(estimator.notes()),
            warnings=tuple(warnings),
        )

    def _objective(self, measurements: Array) -> Measured | None:
        objective = self.estimator.objective
        if self._misfit is not None:
            return half_square((measurements - self._misfit.target) * self._misfit.weights**0.5)
        if objective is None or awaits_data(objective):
            return None
        return Measured.mean_of(measurements.reshape(len(measurements), -1).sum(axis=1))

    def _measurements(self, sums: Sums) -> Array:
        """One replicate's estimates of the measurement, one for each of its parts."""
        estimator = self.estimator
        masses = sums.get("measured", sums["places"][:, : estimator.grid.size])
        scale = measurement_per_mass(estimator.objective, estimator.grid) / sums["count"][:, None]
        return (masses * scale).reshape(-1, *estimator.shape)

    def _worth(self, sums: Sums) -> Array:
        if self._misfit is None:
            return np.ones(self.estimator.shape)
        return self._misfit.derivative(self._measurements(sums).mean(axis=0))

    def _run_pass(
        self,
        stage: int,
        total: int,
        worths: list[Array] | list[None],
        tick: Tick,
        weight: float,
        learn: bool = True,
    ) -> list[Sums]:
        """Sample once for each entry of `worths`, steered by all that earlier passes surveyed."""
        estimator, executor = self.estimator, self._request.executor
        self._passes += 1
        guide = guide_from(self._surveys[stage], estimator.grid)
        shared = (self._shared, None if guide is None else executor.share(guide))
        seconds = estimator.path_seconds * (estimator.gradient_cost if stage else 1)
        chunks = split((*self._stream, self._passes), total, len(worths), seconds)
        arguments = [shared if one is None else (*shared, executor.share(one)) for one in worths]
        function = type(estimator).differentiate if stage else type(estimator).measure
        groups = list(zip(chunks, arguments, strict=True))
        results = add_up(executor, function, groups, lambda done: tick(done * weight))
        for sums in results:
            survey = {name: sums.pop(name) for name in SURVEY if name in sums}
            if learn:
                absorb(self._surveys[stage], survey)
        return results


def _unread(readings: Array, reach: float) -> list[str]:
    dark = np.flatnonzero(~readings.any(axis=1)).tolist()
    if not dark:
        return []
    return [
        f"No path reached the detectors numbered {dark} in time, so their error bars of zero mean "
        f"nothing. Light flies {reach:.3g} by the final time. If that is far enough, use more "
        "particles or a larger radius; if not, check the units of time.final and medium.speed."
    ]


def _pooled(replicates: Array, counts: Array) -> Measured:
    """The mean that weights replicates by their sizes, so that it keeps the mass balance."""
    weights = (counts / counts.sum()).reshape(-1, *[1] * (replicates.ndim - 1))
    return Measured(np.sum(replicates * weights, axis=0), Measured.mean_of(replicates).stderr)
