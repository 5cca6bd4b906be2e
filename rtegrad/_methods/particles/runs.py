"""An estimate by a particle method: the mean of its runs."""

import math
import time
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rtegrad._kernels.layout import build_world
from rtegrad._kernels.world import World
from rtegrad._methods.estimate import (
    STOPS,
    Estimate,
    PartialEstimate,
    Request,
    over_runs,
    stop_words,
)
from rtegrad._methods.method import Method
from rtegrad._methods.particles.estimator import Estimator
from rtegrad._methods.particles.large_fields import LARGE_GRID
from rtegrad._methods.particles.rare_events import vetted
from rtegrad._methods.particles.rounds import Rounds
from rtegrad._methods.particles.sampler import GradientSampler, Sampler
from rtegrad._model.problem import Experiment, Problem
from rtegrad._model.settings import Solver
from rtegrad._sampling.chunks import Sums

MakeEstimator = Callable[[Problem, Experiment, World], Estimator]

_LARGE_TALLY = 50_000  # entries
_SPARSE = 200  # samples an entry, below which 32 separate misfits would be too noisy


class ParticleMethod(Method):
    def sampler(self, request: Request) -> type[Sampler]:
        return GradientSampler if request.gradient else Sampler

    @abstractmethod
    def estimator(self, problem: Problem, solver: Solver, request: Request) -> MakeEstimator: ...

    def memory(self, problem: Problem, solver: Solver, gradient: bool, threads: int) -> int:
        cells, fields = problem.grid.size, len(problem.medium.coefficients) * gradient
        fluence = cells * max(2 * len(problem.frequencies), 1)
        shown = [
            cells * (not problem.is_steady),
            fluence * (problem.wants_fluence or problem.is_steady),
        ]
        kept = []
        for one in problem.experiments:
            entries = math.prod(one.measurement.shape) * (one.has_objective or cells <= LARGE_GRID)
            replicates = _most_replicates(max(cells, entries))
            each = sum(size * (4 / 3 if size > LARGE_GRID else replicates) for size in shown)
            kept.append(int(8 * (each + replicates * (cells * fields + entries))))
        working = threads * (2**26 + 8 * sum(shown) + 92 * cells * gradient)
        return _medium_bytes(problem) + sum(kept) + 3 * max(kept) + working

    def estimate(self, problem: Problem, solver: Solver, request: Request) -> Estimate:
        notes = []
        if solver.tolerance is not None and solver.runs > 1:
            # Runs that each stopped at their own error would miss the tolerance, and be biased.
            notes.append("With a tolerance, one sample grows until it is met: runs is not used.")
            solver = replace(solver, runs=1)
        if request.jacobian:  # its runs are one sample
            solver = replace(solver, particles=solver.particles * solver.runs, runs=1)
        world, kind = build_world(problem), self.sampler(request)
        make = self.estimator(problem, solver, request)
        each = [make(problem, one, world) for one in problem.experiments]
        censuses: list[Sums] = [{} for _ in each]

        def samplers(run: int, share: Request) -> list[Sampler]:
            stream = (solver.seed, *request.stream, run)
            return [
                kind(one, _replicates(one, solver, request), (*stream, number), share, census)
                for number, (one, census) in enumerate(zip(each, censuses, strict=True))
            ]

        def vet(found: Estimate) -> Estimate:
            found = replace(found, notes=(*notes, *found.notes))
            return found if request.rough else vetted(found, problem, censuses)

        try:
            return vet(_mean_of_runs(samplers, solver, request, vet))
        except PartialEstimate as partial:
            raise PartialEstimate(partial.stop, vet(partial.estimate)) from None


def _medium_bytes(problem: Problem) -> int:
    """The medium's arrays, the result's copies of its coefficients, and the kernels' tables."""
    medium = problem.medium
    varying = sum(np.ndim(one) > 0 for one in (medium.index, medium.anisotropy))
    tables = 8 if medium.labels is not None or not any(problem.tissue_optics()) else 48
    return problem.grid.size * (16 * len(medium.coefficients) + 8 * varying + tables)


def _mean_of_runs(
    samplers: Callable[[int, Request], list[Sampler]],
    solver: Solver,
    request: Request,
    vet: Callable[[Estimate], Estimate],
) -> Estimate:
    deadline = time.monotonic() + (solver.max_seconds or math.inf)
    # Whole runs are folded in as they finish, so that memory does not grow with their number.
    mean: Estimate | None = None
    for run in range(solver.runs):
        share = request if solver.runs == 1 else request.as_part(solver.method, run, 1, solver.runs)
        share = share.whole() if run else share
        try:
            estimate = Rounds(samplers(run, share), solver, share, deadline, vet).run()
        except STOPS as stop:
            if mean is None or not request.keeps_partial:
                raise
            partial = _with_runs_missing(mean, run, solver, stop_words(stop))
            raise PartialEstimate(stop, partial) from None
        if estimate.partial and mean is not None:
            return _with_runs_missing(mean, run, solver, "Stopped by max_seconds")
        mean = estimate if mean is None else over_runs(mean, run, estimate)
        if run + 1 < solver.runs and (estimate.partial or time.monotonic() > deadline):
            return _with_runs_missing(mean, run + 1, solver, "Stopped by max_seconds")
    assert mean is not None
    return mean


def _most_replicates(entries: int) -> int:
    """Each replicate has its own tallies, so large ones get fewer."""
    return 16 if entries > _LARGE_TALLY else 32


def _replicates(estimator: Estimator, solver: Solver, request: Request) -> int:
    if request.rough:
        return 2
    entries = math.prod(estimator.measurement.shape)
    has_misfit = request.gradient and estimator.experiment.data is not None
    sparse = has_misfit and solver.tolerance is None and solver.particles < _SPARSE * entries
    most = 16 if sparse else _most_replicates(max(entries, estimator.grid.size))
    return min(most, estimator.most_replicates)


def _with_runs_missing(mean: Estimate, done: int, solver: Solver, cause: str) -> Estimate:
    return replace(mean, partial=True).warned(
        f"{cause}: a partial result, from {done} of {solver.runs} runs."
    )
