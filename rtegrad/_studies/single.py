"""`run` and `simulate`: one estimate."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rtegrad._methods.estimate import Estimate, PartialEstimate, Request
from rtegrad._model.arrays import Array
from rtegrad._model.grid import Grid
from rtegrad._results import result as results
from rtegrad._results.result import Result, Stopwatch, suffixed
from rtegrad._scenario.scenario import Scenario
from rtegrad._studies.simulated import forward_model, with_data


def run(scenario: Scenario, request: Request) -> Result:
    """The gradient if the request asks for it, or else the forward solution."""
    stopwatch, model = Stopwatch(request), forward_model(scenario)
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
        summary["balance"] = _balance(problem.grid, np.sum(balances, axis=0))
        if problem.listed:
            summary["balances"] = [_balance(problem.grid, balance) for balance in balances]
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
    command = "simulate" if found.gradient is None else "run"
    return results.assemble(command, scenario, arrays, summary | clock.read())


def _balance(grid: Grid, masses: Array) -> dict[str, Any]:
    initial, remaining, absorbed, *escaped = masses.tolist()
    faces = dict(zip(grid.faces, escaped, strict=True))
    return {"initial": initial, "remaining": remaining, "absorbed": absorbed, "escaped": faces}
