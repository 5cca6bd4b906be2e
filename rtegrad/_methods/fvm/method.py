"""`fvm`: what it can do, and what it needs."""

from rtegrad._errors import SettingError
from rtegrad._methods.estimate import Estimate, Request
from rtegrad._methods.fvm.refinement import Refinement
from rtegrad._methods.fvm.scheme import step_count
from rtegrad._methods.fvm.solver import memory_needed, solve
from rtegrad._methods.fvm.trials import Trials
from rtegrad._methods.method import ANISOTROPY, Method
from rtegrad._model.measurement import DETECTORS, FINAL_STATE
from rtegrad._model.problem import Problem
from rtegrad._model.settings import Scheme, Solver

_MOST_STEPS = 10**7


class FiniteVolumes(Method):
    has_noise = False
    memory_remedy = ", lower solver.fvm.refine or solver.fvm.velocities, or use the method coupled"

    def can(self, ability: str, gradient: bool) -> bool:
        return ability in (FINAL_STATE, DETECTORS, ANISOTROPY)

    def limit(self, problem: Problem, solver: Solver) -> SettingError | None:
        if (steps := max(step_count(*one) for one in _certain(problem, solver))) <= _MOST_STEPS:
            return None
        message = f"fvm would need {steps:.3g} steps to stay stable, and the limit is 1e7."
        return SettingError("time.final", f"{message} Check the units of time and of the medium.")

    def memory(self, problem: Problem, solver: Solver, gradient: bool, threads: int) -> int:
        return max(memory_needed(*one, gradient) for one in _certain(problem, solver))

    def estimate(self, problem: Problem, solver: Solver, request: Request) -> Estimate:
        if solver.tolerance is not None:
            found = Refinement(problem, solver, request).run()
            return (
                found.noted("fvm is deterministic: runs is not used.") if solver.runs > 1 else found
            )
        found = solve(problem, solver.fvm, request)[0]
        if solver.max_seconds or solver.runs > 1:
            return found.noted("fvm with no tolerance solves once: it uses no max_seconds or runs.")
        return found


METHOD = FiniteVolumes()


def _certain(problem: Problem, solver: Solver) -> list[tuple[Problem, Scheme]]:
    """What is sure to be solved. A refinement goes further only as far as memory allows."""
    if solver.tolerance is None:
        return [(problem, solver.fvm)]
    trials = Trials(problem, solver.tolerance)
    return [trials.posed(one) for one in trials.of_stage(1, 1, 0)]
