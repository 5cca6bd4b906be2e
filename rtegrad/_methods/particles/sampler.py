"""The growing sample of one experiment.

It is made of independent replicates. Each estimates its own misfit, and then the gradient from
other samples. So the gradient is unbiased, and the replicates' spread includes the misfit's noise.
"""

import math
from collections.abc import Callable

import numpy as np

from rtegrad._methods.estimate import Estimate, Gradient, Request, Solution
from rtegrad._methods.particles.estimator import Estimator
from rtegrad._model.arrays import Array, dot, norm, unit_of
from rtegrad._model.objectives import awaits_data, measurement_per_mass, misfit_of
from rtegrad._sampling.allocation import VARIANCE_TALLIES, allocation_from
from rtegrad._sampling.carriers import Carriers
from rtegrad._sampling.chunks import Sums, accumulate, even_parts, split
from rtegrad._sampling.executor import add_up
from rtegrad._sampling.statistics import Measured, half_square

Tick = Callable[[float], None]  # hears of finished work, in samples of the budget
_Worths = list[Array] | list[None]  # dJ/d(measurement) for each replicate

_MEASURE, _DIFFERENTIATE = 0, 1
_CENSUS = ("reading_moments", "measured_sizes", "gradient_sizes")
_PILOT_SHARE = 1 / 64  # of the budget, for each of the pilot's passes
_SMALLEST_PILOT = 256
_FEWEST_PATHS = 512  # for one replicate's misfit, whose noise multiplies the gradient's
_MISFIT_SHARES = (0.1, 0.9)
_FORWARD_SHARE = 0.15  # for J and the density, where the gradient needs neither


class Sampler:
    def __init__(
        self,
        estimator: Estimator,
        replicates: int,
        stream: tuple[int, ...],
        request: Request,
        census: Sums,
    ) -> None:
        """`census` gets the counts of the paths that carry the result, over all its runs."""
        self.census = census
        self.estimator = estimator
        self.samples = 0
        self._replicates = replicates
        self._stream = stream
        self._request = request
        self._shared = request.executor.share(estimator)
        self._misfit = misfit_of(estimator.objective, estimator.grid)
        self._misfit_share = 0.5 if self._misfit else _FORWARD_SHARE * (not estimator.measures_too)
        self._passes = 0
        self._worth_unit = 0.0  # keeps a misfit's gradient, and its square, within range
        self._sums: list[Sums] = [{} for _ in range(replicates)]
        self._variances: tuple[Sums, Sums] = ({}, {})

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
            measured = self._trial(_MEASURE, 2 * paths, [None] * 2, tick)
            worths = [self._worth(sums) for sums in measured]
            moments = [sums["reading_moments"] for sums in measured if "reading_moments" in sums]
            if moments and Carriers(np.sum(moments, axis=(0, 1, 2))).hits < 2:
                self._misfit_share = _MISFIT_SHARES[1]  # its noise is unseen, not absent
                return
        mean = (worths[0] + worths[1]) / 2
        pair = self._trial(_DIFFERENTIATE, 2 * size, [mean] * 2, tick)
        if self._misfit is None or self._request.rough:
            return
        # Two independent images of the same error of the misfit have only that in common.
        error = (worths[0] - worths[1]) / math.sqrt(2)
        images = self._trial(_DIFFERENTIATE, 2 * size, [error] * 2, tick, learn=False)
        (first, second), (left, right) = (
            [sums["gradient"] / size for sums in both] for both in (pair, images)
        )
        ratios = [
            2 * max(dot(left[row] / norm(difference), right[row] / norm(difference)), 0.0)
            for row, difference in enumerate(first - second)
            if difference.any()
        ]
        if ratios:
            odds = math.sqrt(max(ratios))
            self._misfit_share = float(np.clip(odds / (1 + odds), *_MISFIT_SHARES))

    def advance(self, budget: int, tick: Tick) -> None:
        """Take `budget` more samples. If it is interrupted, finished replicates keep theirs."""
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
        before = self.samples
        sizes = list(even_parts(max(samples, least), self._replicates))

        def keep(replicate: int, fresh: Sums) -> None:
            counts = {name: fresh.pop(name) for name in _CENSUS if name in fresh}
            accumulate(self.census, counts | {"paths": np.array([np.sum(fresh.get("count", 0.0))])})
            old = self._sums[replicate]
            accumulate(fresh, {name: old[name] for name in fresh if name in old})
            # One assignment, so that an interruption finds the old sums or the new ones.
            self._sums[replicate] = old | fresh

        def keep_last(replicate: int, fresh: Sums) -> None:
            keep(replicate, fresh | {"samples": np.array(sizes[replicate] if samples else 0.0)})
            if before:
                self.samples = before + budget * (replicate + 1) // self._replicates

        if paths or (self._misfit_share and samples):
            each = estimator.worthwhile_paths(paths // self._replicates)
            paths = max(paths, least, each * self._replicates)
            deliver = keep if samples else keep_last
            self._run_pass(_MEASURE, paths, nothing, lambda n: tick(n * worth_of_path), deliver)
        if samples:
            worths = [self._worth(one) for one in self._sums]
            weight = worth_of_path * estimator.gradient_cost
            self._run_pass(
                _DIFFERENTIATE, sum(sizes), worths, lambda n: tick(n * weight), keep_last
            )
        self.samples = before + budget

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
        gradient, samples = None, np.array([sums["samples"] for sums in self._sums], dtype=float)
        if self._request.gradient:
            replicates = estimator.gradient_replicates(self._sums, samples)
            replicates *= self._worth_unit or 1
            shaped = replicates.reshape(*replicates.shape[:2], *grid.cells)
            gradient = Gradient.mean_of(shaped, grid.cell_volume)
        return Estimate(
            (solution,),
            self._objective(measurements),
            gradient,
            self.samples,
            notes=tuple(estimator.notes()),
            warnings=tuple(estimator.warnings(int(samples.sum()))),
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
        worth = self._misfit.derivative(self._measurements(sums).mean(axis=0))
        if worth.any():
            self._worth_unit = self._worth_unit or unit_of(worth)
        return worth / (self._worth_unit or 1)

    def _trial(
        self, stage: int, total: int, worths: _Worths, tick: Tick, learn: bool = True
    ) -> list[Sums]:
        """A pass of the pilot."""
        found: list[Sums] = []
        self._run_pass(stage, total, worths, lambda _: tick(0), found.insert, learn)
        return found

    def _run_pass(
        self,
        stage: int,
        total: int,
        worths: _Worths,
        tick: Callable[[int], None],
        deliver: Callable[[int, Sums], None],
        learn: bool = True,
    ) -> None:
        """Sample once for each entry of `worths`, steered by all that earlier passes measured."""
        estimator, executor = self.estimator, self._request.executor
        self._passes += 1
        allocation = allocation_from(self._variances[stage], estimator.grid)
        shared = (self._shared, None if allocation is None else executor.share(allocation))
        seconds = estimator.path_seconds * (estimator.gradient_cost if stage else 1)
        chunks = split((*self._stream, self._passes), total, len(worths), seconds)
        arguments = [shared if one is None else (*shared, executor.share(one)) for one in worths]
        function = type(estimator).differentiate if stage else type(estimator).measure

        def receive(replicate: int, sums: Sums) -> None:
            variances = {name: sums.pop(name) for name in VARIANCE_TALLIES if name in sums}
            if learn:
                accumulate(self._variances[stage], variances)
            deliver(replicate, sums)

        add_up(executor, function, list(zip(chunks, arguments, strict=True)), tick, receive)


def _pooled(replicates: Array, counts: Array) -> Measured:
    """The mean that weights replicates by their sizes, so that it keeps the mass balance."""
    weights = (counts / counts.sum()).reshape(-1, *[1] * (replicates.ndim - 1))
    return Measured(np.sum(replicates * weights, axis=0), Measured.mean_of(replicates).stderr)
