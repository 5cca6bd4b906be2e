"""What each method refuses, and the memory that it needs."""

import math

from rtegrad._errors import SettingError
from rtegrad._kernels.simd.lanes import WIDTH
from rtegrad._methods.fvm.ordinates import ordinate_shape
from rtegrad._methods.fvm.scheme import STABILITY, step_count, velocity_bins
from rtegrad._methods.fvm.solver import checkpoint_interval
from rtegrad._methods.paper import potd
from rtegrad._methods.particles.runs import most_replicates
from rtegrad._model.objectives import Detectors, measurement_shape
from rtegrad._model.problem import Problem
from rtegrad._model.settings import Solver
from rtegrad._model.sources import FieldSource
from rtegrad._sampling.machine import memory_available

_PROGRAM_BYTES = 250 * 2**20
_MOST_FVM_STEPS = 10**7
_MOST_COLLISIONS = 1e9  # on one path


def refusal(problem: Problem, solver: Solver, gradient: bool) -> SettingError | None:
    """Why the method cannot do the job on any machine, if it cannot."""
    method, medium = solver.method, problem.medium
    instead = "Use the method coupled" + (" or pdto." if method == "potd" else ".")
    paper_only = method == "potd" and gradient
    if paper_only and medium.anisotropy != 0:
        return SettingError("medium.anisotropy", f"potd needs isotropic scattering. {instead}")
    for number, experiment in enumerate(problem.experiments):
        key = problem.key(number, "objective")
        if gradient and experiment.objective is None:
            return SettingError(key, "a gradient needs an objective. Add one, or use simulate.")
        if paper_only and isinstance(experiment.objective, Detectors):
            return SettingError(key, f"potd cannot read detectors. {instead}")
        if (paper_only or method == "fvm") and not isinstance(experiment.source, FieldSource):
            message = f"{method} cannot start from a point or a beam. {instead}"
            return SettingError(problem.key(number, "initial"), message)
    if method == "fvm" and (steps := step_count(problem, solver.fvm)) > _MOST_FVM_STEPS:
        message = f"fvm would need {steps:.3g} steps to stay stable, and the limit is 1e7."
        return SettingError("time.final", f"{message} Check the units of time and of the medium.")
    depth = float(medium.sigma.max()) * problem.path_length
    if method == "coupled" and depth > _MOST_COLLISIONS:
        message = f"a path could have {depth:.3g} collisions, and the limit is 1e9."
        return SettingError("medium.sigma", f"{message} Check the units of sigma and of time.")
    return None


def memory_needed(problem: Problem, solver: Solver, gradient: bool, threads: int) -> int:
    """An estimate of the peak, in bytes, on the high side."""
    grid = problem.grid
    fields = len(problem.medium.coefficients) * gradient
    entries = [math.prod(measurement_shape(one.objective, grid)) for one in problem.experiments]
    if solver.method == "fvm":
        scheme = solver.fvm
        bins = max(velocity_bins(experiment) for experiment in problem.experiments)
        velocities = math.prod(ordinate_shape(grid.dimension, scheme.velocities, bins))
        velocities += -velocities % WIDTH
        state = 8 * grid.size * scheme.refine**grid.dimension * velocities
        states = STABILITY[scheme.order][0] + 3
        if gradient:
            steps = step_count(problem, scheme)
            interval = checkpoint_interval(steps, state)
            states += 3 + interval + steps // interval
        kernel = 32 * velocities**2 * (problem.medium.anisotropy != 0)
        return _PROGRAM_BYTES + state * states + kernel + 16 * sum(entries)
    replicates = most_replicates(max(grid.size, *entries))
    kept = [8 * replicates * (grid.size * (1 + fields) + count) for count in entries]
    needed = sum(kept) + 3 * max(kept) + threads * (2**26 + 100 * grid.size)
    if solver.method != "coupled":
        needed += 16 * problem.steps * threads
    if solver.method == "potd" and gradient:
        shape = potd.table_shape(problem, solver.particles)
        tables = potd.Potd.most_replicates * (len(entries) + 2) + 3 * threads
        needed += 8 * math.prod(shape) * tables
    return _PROGRAM_BYTES + needed


def check_feasible(problem: Problem, solver: Solver, gradient: bool, threads: int) -> None:
    if (error := refusal(problem, solver, gradient)) is not None:
        raise error
    needed, available = memory_needed(problem, solver, gradient, threads), memory_available()
    if needed > available:
        remedy = {
            "fvm": ", lower solver.fvm.refine or solver.fvm.velocities, or use the method coupled",
            "potd": ", or the method coupled",
        }.get(solver.method, "")
        raise SettingError(
            "domain.cells",
            f"{solver.method} would need about {in_bytes(needed)} of memory, and this machine has "
            f"{in_bytes(available)}. Use fewer cells{remedy}.",
        )


def in_bytes(count: int) -> str:
    return f"{count / 1e6:.0f} MB" if count < 1e9 else f"{count / 1e9:,.1f} GB"
