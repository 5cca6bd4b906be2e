"""`reciprocal`: what it can do, its memory, and one estimate."""

import math
import time
from dataclasses import replace

from rtegrad._errors import SettingError
from rtegrad._input.spelling import in_bytes
from rtegrad._kernels.moments.packing import KEPT
from rtegrad._kernels.tissue.tally import MOMENTS
from rtegrad._measurements.fluence import Fluence
from rtegrad._methods.coupled.method import METHOD as COUPLED
from rtegrad._methods.estimate import Estimate, PartialEstimate, Progress, Request
from rtegrad._methods.method import Method, jacobian_rows
from rtegrad._methods.particles.rounds import Rounds
from rtegrad._methods.reciprocal.plan import build_plan
from rtegrad._methods.reciprocal.reach import likely_patches
from rtegrad._methods.reciprocal.sampler import JointSampler
from rtegrad._methods.reciprocal.timing import build_timing
from rtegrad._methods.reciprocal.validity import BIAS_NOTE
from rtegrad._model.measurement import FINAL_STATE, Measurement
from rtegrad._model.problem import Problem
from rtegrad._model.settings import Solver
from rtegrad._sampling.machine import memory_available

_FEW_BYTES = 2**24  # of one replicate's fields; larger ones have 8 replicates, and not 16
_FIELD_PATHS = 100_000


class Reciprocal(Method):
    memory_remedy = ", optodes or gates, or the method coupled"

    def can(self, ability: str, gradient: bool) -> bool:
        return ability not in (FINAL_STATE, Measurement.needs)

    def limit(self, problem: Problem, solver: Solver) -> SettingError | None:
        if problem.grid.dimension == 1:
            return SettingError(
                "domain.bounds", "reciprocal cannot work in 1D. Use the method coupled."
            )
        for number, one in enumerate(problem.experiments):
            if one.measurement.detectors is None and not isinstance(one.measurement, Fluence):
                message = (
                    "reciprocal takes detectors, fluence and absorbed. Use the method coupled."
                )
                return SettingError(problem.key(number, "objective"), message)
        return COUPLED.limit(problem, solver)

    def memory(self, problem: Problem, solver: Solver, gradient: bool, threads: int) -> int:
        forward = COUPLED.memory(problem, solver, False, threads)
        if not (gradient or (_reads_detectors(problem) and problem.is_steady)):
            return forward + 200 * problem.grid.size * _reads_detectors(problem)
        return (
            forward
            + _memory(problem, solver, *likely_patches(problem, 1), threads)
            + 1600 * problem.grid.size * gradient
        )

    def jacobian_memory(self, problem: Problem, solver: Solver, threads: int) -> int:
        coarsen = solver.coarsen or 1
        total, largest = likely_patches(problem, coarsen)
        written = min(math.prod(problem.grid.coarse_cells(coarsen)), 2 * largest) + largest // 2
        return (
            _memory(problem, solver, total, largest, threads)
            + 32 * sum(jacobian_rows(problem)) * written
        )

    def estimate(self, problem: Problem, solver: Solver, request: Request) -> Estimate:
        if request.gradient or request.jacobian:
            return _by_fields(problem, solver, request)
        if not _reads_detectors(problem):  # one field, with nothing to multiply it by
            return COUPLED.estimate(problem, solver, request)
        if request.smooth or request.rough:
            return _by_fields(problem, solver, request)
        # Steered paths neither cover the body nor keep the mass, so plain ones give the rest.
        paths = min(solver.particles, _FIELD_PATHS)
        few = replace(solver, particles=paths, runs=1, tolerance=None)
        plain = COUPLED.estimate(problem, few, replace(request.whole(), rough=True))
        note = f"The fields and the mass balance are from {paths:.3g} plain paths of coupled."

        def completed(found: Estimate) -> Estimate:
            pairs = zip(plain.solutions, found.solutions, strict=True)
            solutions = tuple(replace(one, measurement=other.measurement) for one, other in pairs)
            return replace(found, solutions=solutions, notes=(*found.notes, note))

        try:
            return completed(_by_fields(problem, solver, request))
        except PartialEstimate as partial:
            raise PartialEstimate(partial.stop, completed(partial.estimate)) from None


METHOD = Reciprocal()


def _reads_detectors(problem: Problem) -> bool:
    return all(one.measurement.detectors is not None for one in problem.experiments)


def _by_fields(problem: Problem, solver: Solver, request: Request) -> Estimate:
    deadline = time.monotonic() + (solver.max_seconds or math.inf)
    coarsen = (solver.coarsen or 1) if request.jacobian else 1
    steering = Progress(solver.method, 0, 1, "pilot")
    plan = build_plan(problem, solver, coarsen, request, lambda _: request.report(steering))
    size = sum(len(one.kept) for one in plan.optodes) * plan.stage.clock.columns * KEPT * 4
    retraced = sum(one.retraced_bytes for one in plan.optodes)
    size += retraced
    multiplies = request.jacobian or request.gradient or problem.is_steady
    replicates = 8 if size > _FEW_BYTES or (request.rough and multiplies) else 16
    # Only the plan knows what is retraced, so `check` could not count it.
    if retraced and replicates * size > (available := memory_available()):
        raise SettingError(
            "domain.cells",
            f"retracing its paths would need about {in_bytes(replicates * size)}"
            f" of memory, and this machine has {in_bytes(available)}. Give solver.coarsen: 2 or "
            "more, or fewer channels or gates.",
        )
    sampler = JointSampler(plan, replicates, (solver.seed, *request.stream), request)
    solver = replace(solver, particles=solver.particles * solver.runs)
    found = Rounds(
        [sampler], solver, request, deadline, lambda it: replace(it, doubtful=sampler.doubtful)
    ).run()
    converged = False if sampler.doubtful and found.converged else found.converged
    return replace(
        found, notes=(BIAS_NOTE, *found.notes), converged=converged, doubtful=sampler.doubtful
    )


def _memory(problem: Problem, solver: Solver, total: int, largest: int, threads: int) -> int:
    """For the patches of all optodes, and of the one that has the most."""
    columns = build_timing(problem, solver.steps).clock.columns
    readings = max(
        math.prod(one.measurement.shape[1:]) if one.measurement.detectors else columns
        for one in problem.experiments
    )
    fields = total * columns * KEPT * 4
    fields = 8 * fields if fields > 2 * _FEW_BYTES else 16 * fields
    tallies = largest * columns * (MOMENTS * 8 * threads + KEPT * 4 * (3 * threads + 8))
    products = largest * readings * 3 * 3 * 16 * 8
    return fields + max(tallies, products) + 60 * problem.grid.size
