"""`compare`: methods side by side."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from rtegrad._methods.estimate import STOPS, Estimate, Request, ignore_progress, stop_words
from rtegrad._methods.forward_model import ForwardModel
from rtegrad._methods.registry import AUTO, METHODS
from rtegrad._model.arrays import Array
from rtegrad._results import result as results
from rtegrad._results.result import Result, Stopwatch, suffixed
from rtegrad._scenario.scenario import Scenario
from rtegrad._studies.reference import Reference, find_reference
from rtegrad._studies.simulated import forward_model, with_data

_GOAL = 0.01
_WARM_UP_TOLERANCE = 0.2


def compare(scenario: Scenario, methods: Sequence[str] | None, request: Request) -> Result:
    stopwatch, request = Stopwatch(request), request.whole()
    models = [forward_model(scenario).using(method=method) for method in methods or METHODS]
    if not methods:
        models = [one for one in models if one.refusal(True) is None] or models[-1:]
        if not any(scenario._problem.tissue_optics()):  # it is no method for the paper's problems
            models = [one for one in models if one.solver.method != "reciprocal"]
    for one in models:
        one.check(request.gradient, request.executor.width)
    model, data_notes = with_data(scenario, request)
    reference = find_reference(model, request, model.solver.particles * model.solver.runs)
    assert reference.estimate.gradient is not None

    arrays: dict[str, Array] = {}
    for row, coefficient in enumerate(model.problem.medium.coefficients):
        arrays[suffixed("reference", coefficient)] = reference.estimate.gradient.cells.value[row]
    rows: dict[str, dict[str, Any]] = {}
    notes = [*data_notes, reference.note]
    warnings: list[str] = []

    def finished(partial: bool) -> Result:
        summary = reference.summary | {"method": ",".join(rows), "methods": rows}
        summary |= {"partial": partial, "notes": notes, "warnings": warnings}
        return results.assemble("compare", scenario, arrays, summary | stopwatch.read())

    cut_short = False
    for method in (one.solver.method for one in models):
        model = model.using(method=method)
        try:
            _warm_up(model, request)
            clock = Stopwatch(request)
            found = model.estimate(request)
        except STOPS as stop:
            missing = f"without {method} and what follows it"
            warnings.append(f"{stop_words(stop)}: a partial result, {missing}.")
            raise results.stopped(stop, finished(partial=True)) from None
        rows[method] = _row(found, reference, clock.read())
        assert found.gradient is not None
        for row, coefficient in enumerate(model.problem.medium.coefficients):
            name, cells = suffixed("gradient", coefficient), found.gradient.cells[row]
            arrays |= {f"{name}_{method}": cells.value, f"{name}_stderr_{method}": cells.stderr}
        notes += found.notes
        warnings += [text if method in text else f"{method}: {text}" for text in found.warnings]
        cut_short |= found.partial
    return finished(cut_short)


def _warm_up(model: ForwardModel, request: Request) -> None:
    """Load the method's kernels, so that its time is that of the work."""
    if model.solver.method == AUTO:
        coarse = model.using(tolerance=_WARM_UP_TOLERANCE, max_seconds=None)
        coarse.estimate(replace(request, report=ignore_progress))
    elif model.method.has_noise:
        tiny = model.using(particles=256, runs=1, tolerance=None, max_seconds=None)
        tiny.estimate(replace(request, report=ignore_progress))


def _row(found: Estimate, reference: Reference, times: dict[str, float]) -> dict[str, Any]:
    error, noise = reference.error_and_noise(found)
    # An error far above the noise is bias, which more samples do not remove.
    biased = error > 2 * math.hypot(noise, reference.error) and error > _GOAL
    projected = times["seconds"] * ((noise / _GOAL) ** 2 if found.samples else 1)
    return {
        "error": error,
        "noise": noise,
        "seconds_to_1_percent": None if biased else projected,
        **results.objective_entries(found.objective),
        **found.provenance,
        **times,
    }
