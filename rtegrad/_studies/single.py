"""`run` and `simulate`: one estimate."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from rtegrad._methods.estimate import Estimate, PartialEstimate, Request
from rtegrad._model.arrays import Array
from rtegrad._model.problem import Problem
from rtegrad._results import result as results
from rtegrad._results.result import Result, Stopwatch, suffixed
from rtegrad._scenario.scenario import Scenario
from rtegrad._studies.simulated import forward_model, with_data


def run(scenario: Scenario, request: Request, fluence: bool = False) -> Result:
    """The gradient if the request asks for it, or else the forward solution and its `fluence`."""
    stopwatch, model = Stopwatch(request), forward_model(scenario)
    if fluence or (model.problem.is_steady and not request.gradient):
        model = replace(model, problem=replace(model.problem, wants_fluence=True))
    model.check(request.gradient, request.executor.width)
    model, notes = with_data(scenario, request) if request.gradient else (model, ())
    try:
        return _result(scenario, model.estimate(request), notes, stopwatch)
    except PartialEstimate as partial:
        result = _result(scenario, partial.estimate, notes, stopwatch)
        raise results.stopped(partial.stop, result) from None


def _result(scenario: Scenario, found: Estimate, notes: Sequence[str], clock: Stopwatch) -> Result:
    problem = scenario._problem
    arrays = results.solution_arrays(problem, found)
    summary: dict[str, Any] = results.objective_entries(found.objective)
    arrays |= {name: np.array(value) for name, value in summary.items()}
    if found.gradient is None:
        balances = [solution.balance for solution in found.solutions]
        summary["relative_stderr"] = max(array.relative_error for array in found.judged)
        summary["balance"] = _balance(problem, np.sum(balances, axis=0))
        if problem.listed:
            summary["balances"] = [_balance(problem, balance) for balance in balances]
    else:
        for row, coefficient in enumerate(problem.medium.coefficients):
            cells, integral = found.gradient.cells[row], found.gradient.integral[row]
            name = suffixed("gradient", coefficient)
            arrays |= {name: cells.value, f"{name}_stderr": cells.stderr}
            summary[suffixed("relative_stderr", coefficient)] = cells.relative_error
            summary[f"{name}_integral"] = integral.value
            summary[f"{name}_integral_stderr"] = integral.stderr
    summary |= {
        "samples": found.samples,
        "converged": found.converged,
        "partial": found.partial,
        "notes": (*notes, *found.notes),
        "warnings": found.warnings,
    }
    summary |= found.provenance
    command = "simulate" if found.gradient is None else "run"
    return results.assemble(command, scenario, arrays, summary | clock.read())


def _balance(problem: Problem, masses: Array) -> dict[str, Any]:
    *kept, outside = masses.tolist()
    balance: dict[str, Any] = dict(
        zip(("initial", "remaining", "absorbed", "specular"), kept, strict=False)
    )
    escaped = dict(zip(problem.grid.faces, kept[len(balance) :], strict=True))
    has_outside = outside or problem.medium.labels is not None
    return balance | {"escaped": escaped | ({"outside": outside} if has_outside else {})}
