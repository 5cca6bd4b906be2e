"""`run` and `simulate`: one estimate."""

from dataclasses import replace
from typing import Any

import numpy as np

from rtegrad._methods.estimate import Estimate, PartialEstimate, Request
from rtegrad._methods.forward_model import ForwardModel
from rtegrad._model.arrays import Array
from rtegrad._model.grid import Grid
from rtegrad._results.result import (
    Result,
    Stopwatch,
    assemble,
    objective_entries,
    solution_arrays,
    stopped,
    suffixed,
)
from rtegrad._scenario.scenario import Scenario
from rtegrad._studies.simulated import with_data


def run(scenario: Scenario, request: Request) -> Result:
    """The gradient if the request asks for it, or else the forward solution."""
    stopwatch = Stopwatch(request)
    ForwardModel(scenario._problem, scenario._solver).check(
        request.gradient, request.executor.width
    )
    problem, notes = with_data(scenario, request) if request.gradient else (scenario._problem, ())

    def finished(found: Estimate) -> Result:
        return _result(scenario, replace(found, notes=(*notes, *found.notes)), stopwatch)

    try:
        return finished(ForwardModel(problem, scenario._solver).estimate(request))
    except PartialEstimate as partial:
        raise stopped(partial.stop, finished(partial.estimate)) from None


def _result(scenario: Scenario, found: Estimate, stopwatch: Stopwatch) -> Result:
    problem = scenario._problem
    arrays = solution_arrays(problem, found)
    summary: dict[str, Any] = objective_entries(found.objective)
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
        "notes": found.notes,
        "warnings": found.warnings,
    }
    command = "simulate" if found.gradient is None else "run"
    return assemble(command, scenario, arrays, summary | stopwatch.read())


def _balance(grid: Grid, masses: Array) -> dict[str, Any]:
    initial, remaining, absorbed, *escaped = masses.tolist()
    faces = dict(zip(grid.faces, escaped, strict=True))
    return {"initial": initial, "remaining": remaining, "absorbed": absorbed, "escaped": faces}
