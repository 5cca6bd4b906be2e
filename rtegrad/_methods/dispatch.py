"""The one way in to the methods."""

from dataclasses import replace

import numpy as np

from rtegrad._errors import SettingError
from rtegrad._methods.estimate import Estimate, Request
from rtegrad._methods.fvm.solver import by_finite_volumes
from rtegrad._methods.limits import check_feasible
from rtegrad._methods.particles.runs import by_particles
from rtegrad._model.problem import Problem
from rtegrad._model.settings import Solver
from rtegrad._sampling.executor import available_cores

_FAINTEST_SOURCE = 1e-140


def ensure_feasible(problem: Problem, solver: Solver, request: Request) -> None:
    threads = min(request.executor.width, available_cores())
    check_feasible(problem, solver, request.gradient, threads)


def estimate(problem: Problem, solver: Solver, request: Request) -> Estimate:
    ensure_feasible(problem, solver, request)
    if solver.method != "fvm":
        result = by_particles(problem, solver, request)
    else:
        result = by_finite_volumes(problem, solver, request)
        if solver.tolerance or solver.max_seconds or solver.runs > 1:
            note = "fvm is deterministic: tolerance, max_seconds and runs do not apply to it."
            result = replace(result, notes=(*result.notes, note))
    numbers = [*result.judged, *([] if result.objective is None else [result.objective])]
    if not all(np.isfinite(array.value + array.stderr).all() for array in numbers):
        message = "the result overflows. Choose units that bring the source nearer to 1."
        raise SettingError(problem.key(0, "initial"), message)
    if 0 < min(solution.balance[0] for solution in result.solutions) < _FAINTEST_SOURCE:
        return result.warned(
            "The source is so faint that its square underflows, so results may wrongly be 0. "
            "Choose units that bring it nearer to 1."
        )
    return result
