"""`auto` for one estimate: finite volumes while they promise to be sooner, or else particles."""

import time
from dataclasses import replace
from functools import cache

from rtegrad._errors import SettingError
from rtegrad._methods.estimate import Estimate, PartialEstimate, Request, percent
from rtegrad._methods.forward_model import ForwardModel
from rtegrad._methods.fvm.refinement import Refinement
from rtegrad._methods.method import Method
from rtegrad._methods.registry import method_named
from rtegrad._model.problem import Problem
from rtegrad._model.settings import Solver

DEFAULT_TOLERANCE = 0.01
# The least that coupled was seen to cost at that tolerance: in all, and for each cell of a field.
_LEAST_SECONDS, _LEAST_SECONDS_A_CELL = 0.04, 1.5e-4
_FORWARD_SHARE = 0.2  # of those, without a gradient
_LEAST_TIME_LEFT = 0.1  # of max_seconds


class Auto(Method):
    """It can do whatever `coupled` can, since that is what it falls back to."""

    def can(self, ability: str, gradient: bool) -> bool:
        return True

    def limit(self, problem: Problem, solver: Solver) -> SettingError | None:
        return method_named("coupled").limit(problem, solver)

    def memory(self, problem: Problem, solver: Solver, gradient: bool, threads: int) -> int:
        return method_named("coupled").memory(problem, solver, gradient, threads)

    def jacobian_memory(self, problem: Problem, solver: Solver, threads: int) -> int:
        methods = map(method_named, ("coupled", "reciprocal"))
        able = (one for one in methods if one.limit(problem, solver) is None)
        return min((one.jacobian_memory(problem, solver, threads) or 0 for one in able), default=0)

    def estimate(self, problem: Problem, solver: Solver, request: Request) -> Estimate:
        began, tolerance = time.monotonic(), solver.tolerance or DEFAULT_TOLERANCE
        model = ForwardModel(problem, solver).using(method="fvm", tolerance=tolerance)
        method, reason = "fvm", "its modelled cost to the tolerance is the least"
        why_not = ""
        try:
            if can_refine(model, request):
                found, why_not = _by_refinement(model, request)
                if found is not None:
                    return _signed(found, method, reason)
            # Late, so that a job for fvm never waits for the particles' kernels to be imported.
            from rtegrad._methods.auto.particles import sooner

            method, reason = sooner(model, request)
            reason = why_not if why_not and method == "coupled" else reason
            if (limit := solver.max_seconds) is not None:
                left = max(limit + began - time.monotonic(), _LEAST_TIME_LEFT * limit)
                model = model.using(max_seconds=float(f"{left:.3g}"))
            return _signed(model.using(method=method).estimate(request), method, reason)
        except PartialEstimate as partial:
            raise PartialEstimate(partial.stop, _signed(partial.estimate, method, reason)) from None


METHOD = Auto()


def can_refine(model: ForwardModel, request: Request) -> bool:
    try:
        model.using(method="fvm").check(request.gradient, 1)
    except SettingError:
        return False
    return not request.jacobian


def choice_note(method: str, reason: str) -> str:
    return f"auto chose {method}, because {reason}."


def _by_refinement(model: ForwardModel, request: Request) -> tuple[Estimate | None, str]:
    """fvm's answer, or else why there is none. It never spends more than coupled would."""
    refinement = Refinement(model.problem, model.solver, request)
    assert model.solver.tolerance is not None

    @cache
    def by_particles() -> float:
        from rtegrad._methods.auto.particles import coupled_seconds

        seconds = coupled_seconds(model, request)
        return refinement.allowed_seconds if seconds is None else seconds

    def worthwhile(to_come: float) -> bool:
        seconds = refinement.spent + to_come
        return seconds <= _least_by_particles(model, request) or seconds <= by_particles()

    found = refinement.run_while(worthwhile)
    if found is not None and (found.converged or found.partial):
        return found, ""
    if found is not None:
        return None, f"refinement did not converge: {refinement.shortfall}"
    sooner = f"its modelled cost to {percent(model.solver.tolerance)} is less than that of fvm"
    return None, f"{sooner}, where {refinement.shortfall}" if refinement.stage else sooner


def _least_by_particles(model: ForwardModel, request: Request) -> float:
    """Below this, fvm needs no trial of coupled to be chosen."""
    problem, tolerance = model.problem, model.solver.tolerance or DEFAULT_TOLERANCE
    fields = sum(one.measurement.is_density for one in problem.experiments)
    seconds = _LEAST_SECONDS + _LEAST_SECONDS_A_CELL * problem.grid.size * fields
    return seconds * (1 if request.gradient else _FORWARD_SHARE) * (DEFAULT_TOLERANCE / tolerance)


def _signed(found: Estimate, method: str, reason: str) -> Estimate:
    return replace(found, method=method, notes=(choice_note(method, reason), *found.notes))
