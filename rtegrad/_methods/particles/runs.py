"""An estimate by any of the particle methods."""

import math
import time
from collections.abc import Callable
from dataclasses import replace

from rtegrad._kernels.world import World, build_world
from rtegrad._methods.coupled.forms import choose_form
from rtegrad._methods.estimate import (
    STOPS,
    Estimate,
    PartialEstimate,
    Request,
    over_runs,
    stop_words,
)
from rtegrad._methods.paper.potd import Potd
from rtegrad._methods.paper.stepped import Pdto, Stepped
from rtegrad._methods.particles.estimator import Estimator
from rtegrad._methods.particles.rare_events import vetted
from rtegrad._methods.particles.rounds import Rounds
from rtegrad._methods.particles.sampler import Sampler
from rtegrad._model.objectives import misfit_of
from rtegrad._model.problem import Experiment, Problem
from rtegrad._model.settings import Solver
from rtegrad._sampling.chunks import Sums

_LARGE_TALLY = 50_000  # entries
_SPARSE = 200  # samples an entry, below which 32 separate misfits would be too noisy


def by_particles(problem: Problem, solver: Solver, request: Request) -> Estimate:
    notes = []
    if solver.tolerance is not None and solver.runs > 1:
        # Runs that each stopped at their own error would miss the tolerance, and be biased.
        notes.append("With a tolerance, one sample grows until it is met: solver.runs is not used.")
        solver = replace(solver, runs=1)
    censuses: list[Sums] = [{} for _ in problem.experiments]

    def vet(found: Estimate) -> Estimate:
        found = replace(found, notes=(*notes, *found.notes))
        return found if request.rough else vetted(found, problem, censuses)

    try:
        return vet(_mean_of_runs(problem, solver, request, censuses, vet))
    except PartialEstimate as partial:
        raise PartialEstimate(partial.stop, vet(partial.estimate)) from None


def _mean_of_runs(
    problem: Problem,
    solver: Solver,
    request: Request,
    censuses: list[Sums],
    vet: Callable[[Estimate], Estimate],
) -> Estimate:
    world = build_world(problem)
    estimators = [
        _estimator(problem, experiment, world, solver, request)
        for experiment in problem.experiments
    ]
    deadline = time.monotonic() + (solver.max_seconds or math.inf)
    # Whole runs are folded in as they finish, so that memory does not grow with their number.
    mean: Estimate | None = None
    for run in range(solver.runs):
        share = request if solver.runs == 1 else request.as_part(solver.method, run, 1, solver.runs)
        samplers = [
            Sampler(
                estimator,
                _replicate_count(estimator, solver, request),
                (solver.seed, *request.stream, run, number),
                share,
                censuses[number],
            )
            for number, estimator in enumerate(estimators)
        ]
        rounds = Rounds(samplers, solver, share.whole() if run else share, deadline, vet)
        try:
            estimate = rounds.run()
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


def most_replicates(entries: int) -> int:
    """Each replicate has its own tallies, so large ones get fewer."""
    return 16 if entries > _LARGE_TALLY else 32


def _replicate_count(estimator: Estimator, solver: Solver, request: Request) -> int:
    if request.rough:
        return 2
    entries = max(math.prod(estimator.shape), 1)
    has_misfit = request.gradient and misfit_of(estimator.objective, estimator.grid) is not None
    sparse = has_misfit and solver.tolerance is None and solver.particles < _SPARSE * entries
    most = 16 if sparse else most_replicates(max(entries, estimator.grid.size))
    return min(most, estimator.most_replicates)


def _estimator(
    problem: Problem, experiment: Experiment, world: World, solver: Solver, request: Request
) -> Estimator:
    if solver.method == "coupled":
        form = choose_form if request.gradient or request.smooth else Estimator
        return form(problem, experiment, world)
    if not request.gradient:
        return Stepped(problem, experiment, world)
    if solver.method == "potd":
        return Potd(problem, experiment, world, solver.particles)
    return Pdto(problem, experiment, world)


def _with_runs_missing(mean: Estimate, done: int, solver: Solver, cause: str) -> Estimate:
    return replace(mean, partial=True).warned(
        f"{cause}: a partial result, from {done} of {solver.runs} runs."
    )
