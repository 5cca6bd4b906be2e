"""`compare`: methods side by side."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from rtegrad._methods.estimate import STOPS, Estimate, Request, ignore_progress, stop_words
from rtegrad._methods.forward_model import ForwardModel
from rtegrad._methods.registry import METHODS, method_named
from rtegrad._model.arrays import Array, norm
from rtegrad._model.problem import Problem
from rtegrad._model.settings import Solver
from rtegrad._results.result import (
    Result,
    Stopwatch,
    assemble,
    objective_entries,
    stopped,
    suffixed,
)
from rtegrad._scenario.scenario import Scenario
from rtegrad._studies.reference import Reference, compared_field, find_reference, relative_distance
from rtegrad._studies.simulated import with_data

_GOAL = 0.01


def compare(scenario: Scenario, methods: Sequence[str] | None, request: Request) -> Result:
    stopwatch, request = Stopwatch(request), request.whole()
    solvers = [replace(scenario._solver, method=method) for method in methods or METHODS]
    if not methods:
        able = [
            one for one in solvers if ForwardModel(scenario._problem, one).refusal(True) is None
        ]
        solvers = able or solvers[-1:]
    for solver in solvers:
        ForwardModel(scenario._problem, solver).check(request.gradient, request.executor.width)
    problem, data_notes = with_data(scenario, request)
    samples = scenario._solver.particles * scenario._solver.runs
    reference = find_reference(problem, scenario._solver, request, samples)
    assert reference.estimate.gradient is not None

    arrays: dict[str, Array] = {}
    for row, coefficient in enumerate(problem.medium.coefficients):
        arrays[suffixed("reference", coefficient)] = reference.estimate.gradient.cells.value[row]
    rows: dict[str, dict[str, Any]] = {}
    notes = [*data_notes, reference.note]
    warnings: list[str] = []

    def finished(partial: bool) -> Result:
        summary = objective_entries(reference.estimate.objective) | reference.summary
        summary |= {"method": ",".join(rows), "methods": rows, "partial": partial}
        summary |= {"notes": notes, "warnings": warnings}
        return assemble("compare", scenario, arrays, summary | stopwatch.read())

    cut_short = False
    for solver in solvers:
        method = solver.method
        try:
            _warm_up(problem, solver, request)
            clock = Stopwatch(request)
            found = ForwardModel(problem, solver).estimate(request)
        except STOPS as stop:
            missing = f"without {method} and what follows it"
            warnings.append(f"{stop_words(stop)}: a partial result, {missing}.")
            raise stopped(stop, finished(partial=True)) from None
        rows[method] = _row(found, reference, clock.read())
        assert found.gradient is not None
        for row, coefficient in enumerate(problem.medium.coefficients):
            name, cells = suffixed("gradient", coefficient), found.gradient.cells[row]
            arrays |= {f"{name}_{method}": cells.value, f"{name}_stderr_{method}": cells.stderr}
        notes += found.notes
        warnings += [text if method in text else f"{method}: {text}" for text in found.warnings]
        cut_short |= found.partial
    return finished(cut_short)


def _warm_up(problem: Problem, solver: Solver, request: Request) -> None:
    """Load the method's kernels, so that its time is that of the work."""
    if method_named(solver.method).has_noise:
        tiny = replace(solver, particles=256, runs=1, tolerance=None, max_seconds=None)
        ForwardModel(problem, tiny).estimate(replace(request, report=ignore_progress))


def _row(found: Estimate, reference: Reference, times: dict[str, float]) -> dict[str, Any]:
    assert found.gradient is not None
    exact = compared_field(reference.estimate)
    error = relative_distance(compared_field(found), exact)
    noise = norm(found.gradient.cells.stderr[0]) / norm(exact) if exact.any() else math.nan
    # An error far above the noise is bias, which more samples do not remove.
    biased = error > 2 * math.hypot(noise, reference.error) and error > _GOAL
    projected = times["seconds"] * ((noise / _GOAL) ** 2 if found.samples else 1)
    return {
        "error": error,
        "noise": noise,
        "seconds_to_1_percent": None if biased else projected,
        **objective_entries(found.objective),
        **times,
    }
