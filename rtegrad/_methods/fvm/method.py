"""`fvm`: what it can do, and what it needs."""

import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

from rtegrad._errors import SettingError
from rtegrad._kernels.simd.lanes import WIDTH
from rtegrad._methods.estimate import Estimate, Request, over_experiments
from rtegrad._methods.fvm.scheme import STABILITY, Discretization, step_count, velocity_count
from rtegrad._methods.fvm.solver import Sweeps, checkpoint_interval
from rtegrad._methods.method import ANISOTROPY, Method
from rtegrad._model.measurement import DETECTORS, FINAL_STATE
from rtegrad._model.problem import Problem
from rtegrad._model.settings import Solver
from rtegrad._sampling.machine import available_cores

_MOST_STEPS = 10**7


class FiniteVolumes(Method):
    has_noise = False
    memory_remedy = ", lower solver.fvm.refine or solver.fvm.velocities, or use the method coupled"

    def can(self, ability: str, gradient: bool) -> bool:
        return ability in (FINAL_STATE, DETECTORS, ANISOTROPY)

    def limit(self, problem: Problem, solver: Solver) -> SettingError | None:
        if (steps := step_count(problem, solver.fvm)) <= _MOST_STEPS:
            return None
        message = f"fvm would need {steps:.3g} steps to stay stable, and the limit is 1e7."
        return SettingError("time.final", f"{message} Check the units of time and of the medium.")

    def memory(self, problem: Problem, solver: Solver, gradient: bool, threads: int) -> int:
        grid, scheme = problem.grid, solver.fvm
        velocities = WIDTH * math.ceil(velocity_count(problem, scheme) / WIDTH)
        state = 8 * grid.size * scheme.refine**grid.dimension * velocities
        states = STABILITY[scheme.order][0] + 3
        if gradient:
            steps = step_count(problem, scheme)
            interval = checkpoint_interval(steps, state)
            states += 3 + interval + steps // interval
        kernel = 32 * velocities**2 * bool(problem.medium.mean.anisotropy)
        entries = sum(math.prod(one.measurement.shape) for one in problem.experiments)
        return state * states + kernel + 16 * entries

    def estimate(self, problem: Problem, solver: Solver, request: Request) -> Estimate:
        threads, each = min(request.executor.width, available_cores()), []
        with ThreadPoolExecutor(threads) as pool:
            for number, experiment in enumerate(problem.experiments):
                bins = experiment.measurement.velocity_bins
                discrete = Discretization(problem, solver.fvm, bins, pool, threads)
                report = request.as_part("fvm", number, 1, len(problem.experiments)).report
                each.append(Sweeps(problem, experiment, discrete, report).solve(request.gradient))
        found = over_experiments(each)
        if solver.tolerance or solver.max_seconds or solver.runs > 1:
            note = "fvm is deterministic: tolerance, max_seconds and runs do not apply to it."
            return replace(found, notes=(*found.notes, note))
        return found


METHOD = FiniteVolumes()
