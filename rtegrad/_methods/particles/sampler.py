"""The growing sample of one experiment.

It is made of independent replicates. Each estimates its own misfit, and then the gradient from
other samples. So the gradient is unbiased, and the replicates' spread includes the misfit's noise.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from rtegrad._methods.estimate import Estimate, Gradient, Request, Solution
from rtegrad._methods.particles.estimator import Estimator
from rtegrad._methods.particles.large_fields import LARGE_GRID, RunningField
from rtegrad._model import velocity
from rtegrad._model.arrays import Array, unit_of
from rtegrad._model.statistics import Measured
from rtegrad._sampling.allocation import VARIANCE_TALLIES, allocation_from
from rtegrad._sampling.chunks import Sums, accumulate, chunk_seconds, even_parts, split
from rtegrad._sampling.executor import add_up

Tick = Callable[[float], None]  # hears of finished work, in samples of the budget
Deliver = Callable[[int, Sums], None]  # takes a replicate's number and its sums

_CENSUS = ("reading_moments", "measured_sizes", "gradient_sizes")
_FEWEST_PATHS = 512  # for one replicate's misfit, whose noise multiplies the gradient's


class Sampler:
    """The forward solution. `census` gets the counts of the paths that carry it, over all runs."""

    def __init__(
        self,
        estimator: Estimator,
        replicates: int,
        stream: tuple[int, ...],
        request: Request,
        census: Sums,
    ) -> None:
        self.estimator = estimator
        self.samples, self.cells = 0, estimator.grid.size
        self.chunk_seconds = estimator.chunk_seconds
        self.sample_seconds = estimator.path_seconds  # the modelled cost of one of the budget
        self._replicates, self._stream, self._request = replicates, stream, request
        self._census = census
        self._shared = request.executor.share(estimator)
        self._passes = 0
        self._sums: list[Sums] = [{} for _ in range(replicates)]
        self._running: dict[str, RunningField] = {}
        self._forward_variances: Sums = {}

    def run_pilot(self, budget: int, tick: Tick) -> None:
        """Learn where samples pay, from samples that the result never sees."""

    def advance(self, budget: int, tick: Tick) -> None:
        """Take `budget` more samples. If it is interrupted, finished replicates keep theirs."""
        before = self.samples

        def keep_last(replicate: int, fresh: Sums) -> None:
            self._keep(replicate, fresh)
            if before:
                self.samples = before + budget * (replicate + 1) // self._replicates

        self._take(budget, tick, keep_last)
        self.samples = before + budget

    def estimate(self) -> Estimate:
        estimator, grid, measurement = (
            self.estimator,
            self.estimator.grid,
            self.estimator.measurement,
        )
        counts = np.concatenate([sums["count"] for sums in self._sums])[:, None]
        places, kept = self._field("places", counts), estimator.cells_kept
        initial, absorbed, specular = (
            sum(sums[name][0] for sums in self._sums) / counts.sum()
            for name in ("initial", "absorbed", "specular")
        )
        remaining, escaped = places.value[:kept].sum(), places.value[kept:]
        balance = np.array([initial, remaining, absorbed, specular, *escaped])
        fields = {}
        if kept == grid.size and not estimator.is_steady:
            per_mass = 1 / (grid.cell_volume * velocity.measure(grid.dimension))
            fields["density"] = _scaled(places[:kept], per_mass, grid.cells)
        if "fluence" in {*self._sums[0], *self._running}:
            fluence = self._field("fluence", counts)
            columns = (-1, 2) if fluence.value.size > grid.size else ()
            fields["fluence"] = _scaled(fluence, 1 / grid.cell_volume, grid.cells + columns)
        misfit, objective = estimator.experiment.misfit, None
        if misfit is None and measurement.field is not None:
            measured = fields["density" if measurement.is_density else "fluence"]
        else:
            measurements = np.concatenate([self._measurements(sums) for sums in self._sums])
            measured = _pooled(measurements, counts)
            objective = None if misfit is None else misfit.sampled(measurements)
        solution = Solution(fields, measured, balance)
        notes, warnings = tuple(estimator.notes()), tuple(estimator.warnings(0))
        return Estimate((solution,), objective, None, self.samples, notes=notes, warnings=warnings)

    def replicates(self) -> list[tuple[Array, Sums]]:
        """Each one's measurement, and its sums."""
        return [(self._measurements(sums).mean(axis=0), sums) for sums in self._sums]

    def _field(self, name: str, counts: Array) -> Measured:
        if name in self._running:
            return self._running[name].measured()
        return _pooled(np.concatenate([sums[name] for sums in self._sums]) / counts, counts)

    def _take(self, budget: int, tick: Tick, deliver: Deliver) -> None:
        self._measure(self._enough_paths(budget), self._replicates, tick, deliver)

    def _enough_paths(self, paths: int) -> int:
        each = max(self.estimator.worthwhile_paths(paths // self._replicates), self.estimator.parts)
        return max(paths, each * self._replicates)

    def _keep(self, replicate: int, fresh: Sums) -> None:
        counts = {name: fresh.pop(name) for name in _CENSUS if name in fresh}
        accumulate(self._census, counts | {"paths": np.array([sum(fresh.get("count", ()), 0.0)])})
        experiment = self.estimator.experiment
        for name in fresh.keys() & {"places", "fluence"}:
            compared = experiment.misfit is not None and experiment.measurement.field == name
            if fresh[name].shape[1] > LARGE_GRID and not compared:
                if name not in self._running:
                    self._running[name] = RunningField(fresh[name].shape[1])
                self._running[name].add(fresh.pop(name), fresh["count"])
        old = self._sums[replicate]
        accumulate(fresh, {name: old[name] for name in fresh if name in old})
        # One assignment, so that an interruption finds the old sums or the new ones.
        self._sums[replicate] = old | fresh

    def _measurements(self, sums: Sums) -> Array:
        """One replicate's estimates of the measurement, one for each of its parts."""
        measurement = self.estimator.measurement
        scale = measurement.per_mass / sums["count"][:, None]
        return (measurement.collected(sums) * scale).reshape(-1, *measurement.shape)

    def _measure(self, total: int, replicates: int, tick: Tick, deliver: Deliver) -> None:
        function, variances = type(self.estimator).measure, self._forward_variances
        self._run_pass(function, 1, variances, total, [()] * replicates, tick, deliver)

    def _run_pass(
        self,
        function: Callable[..., Sums],
        cost: float,
        variances: Sums,
        total: int,
        arguments: Sequence[tuple[Array, ...]],
        tick: Tick,
        deliver: Deliver,
    ) -> None:
        """One replicate for each of `arguments`. The `variances` steer it, and it adds to them."""
        share = self._request.executor.share
        self._passes += 1
        allocation = allocation_from(variances, self.estimator.grid)
        common = (self._shared, None if allocation is None else share(allocation))
        seconds = self.estimator.path_seconds * cost
        seconds /= max(self.estimator.chunk_seconds / chunk_seconds(total * seconds), 1)
        chunks = split((*self._stream, self._passes), total, len(arguments), seconds)

        def receive(replicate: int, sums: Sums) -> None:
            accumulate(variances, {n: sums.pop(n) for n in VARIANCE_TALLIES if n in sums})
            deliver(replicate, sums)

        groups = zip(chunks, [(*common, *map(share, own)) for own in arguments], strict=True)
        add_up(self._request.executor, function, list(groups), tick, receive)


class GradientSampler(Sampler):
    """The budget goes to the gradient, and a misfit gets further paths."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.sample_seconds *= self.estimator.gradient_cost
        self._data = self.estimator.experiment.data
        self._gradient_variances: Sums = {}
        self._unit = 0.0  # of the adjoint source: it keeps the gradient's square within range

    def estimate(self) -> Estimate:
        estimator, grid = self.estimator, self.estimator.grid
        samples = np.array([sums["samples"] for sums in self._sums], dtype=float)
        replicates = estimator.gradient_replicates(self._sums, samples)
        replicates *= self._unit or 1
        shaped = replicates.reshape(*replicates.shape[:2], *grid.cells)
        gradient = Gradient.mean_of(shaped, grid.cell_volume)
        warnings = tuple(estimator.warnings(int(samples.sum())))
        return replace(super().estimate(), gradient=gradient, warnings=warnings)

    def _divide(self, budget: int) -> tuple[int, int]:
        """The paths that measure, and the samples of the gradient."""
        share = 1 if self._request.rough else self.estimator.misfit_paths
        paths = max(math.ceil(budget * share), self._replicates * min(budget, _FEWEST_PATHS))
        return paths if self._data else 0, budget

    def _take(self, budget: int, tick: Tick, deliver: Deliver) -> None:
        (paths, samples), cost = self._divide(budget), self.estimator.gradient_cost
        share = budget / (paths + samples * cost)  # of the budget, for one path
        if paths:
            total = self._enough_paths(paths)
            self._measure(total, self._replicates, lambda n: tick(n * share), self._keep)
        total = max(samples, self._replicates * self.estimator.parts)
        sizes = list(even_parts(total, self._replicates))
        self._differentiate(
            self._gradient_variances,
            total,
            [self._adjoint_source(sums) for sums in self._sums],
            lambda n: tick(n * share * cost),
            lambda number, sums: deliver(number, sums | {"samples": np.array(sizes[number])}),
        )

    def _adjoint_source(self, sums: Sums) -> Array:
        misfit, shape = self.estimator.experiment.misfit, self.estimator.measurement.shape
        assert misfit is not None
        found = self._measurements(sums).mean(axis=0) if self._data else np.zeros(shape)
        if (source := misfit.derivative(found)).any():
            self._unit = self._unit or unit_of(source)
        return source / (self._unit or 1)

    def _differentiate(
        self, variances: Sums, total: int, sources: list[Array], tick: Tick, deliver: Deliver
    ) -> None:
        estimator = self.estimator
        tables = [(estimator.measurement.payoff_table(source),) for source in sources]
        function, cost = type(estimator).differentiate, estimator.gradient_cost
        self._run_pass(function, cost, variances, total, tables, tick, deliver)


def _scaled(field: Measured, factor: float, shape: tuple[int, ...]) -> Measured:
    """In place, as the field may be large and mostly 0."""
    value, stderr = (
        np.multiply(one, factor, out=one, where=one != 0) for one in (field.value, field.stderr)
    )
    return Measured(value.reshape(shape), stderr.reshape(shape))


def _pooled(replicates: Array, counts: Array) -> Measured:
    """The mean that weights replicates by their sizes, so that it keeps the mass balance."""
    weights = (counts / counts.sum()).reshape(-1, *[1] * (replicates.ndim - 1))
    return Measured(np.sum(replicates * weights, axis=0), Measured.mean_of(replicates).stderr)
