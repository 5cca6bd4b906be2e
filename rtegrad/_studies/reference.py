"""The answer that `compare` and `convergence` measure against, and its own error."""

import math
from dataclasses import dataclass, replace

from rtegrad._methods.estimate import Estimate, Request, percent
from rtegrad._methods.forward_model import ForwardModel
from rtegrad._methods.fvm.scheme import modelled_seconds
from rtegrad._methods.particles.estimator import modelled_path_seconds
from rtegrad._model.arrays import Array, norm
from rtegrad._model.problem import Problem
from rtegrad._model.settings import Scheme, Solver
from rtegrad._sampling import purposes

_ORDER = 5
_REFINEMENTS = (1, 2, 4, 8, 16)
_GOOD_ENOUGH = 0.001
_TOO_POOR = 0.02  # past this, Monte Carlo gets a try
_MODELLED_SECONDS = 25.0
_MOST_BYTES = 1.5e9


@dataclass(frozen=True)
class Reference:
    estimate: Estimate
    method: str
    error: float  # relative, of the gradient or else of the density
    objective_error: float  # absolute
    description: str

    @property
    def summary(self) -> dict[str, object]:
        return {"reference_method": self.method, "reference_error": self.error}

    @property
    def note(self) -> str:
        return f"The reference is {self.description}; its own error is about {percent(self.error)}."


def compared_field(found: Estimate) -> Array:
    if found.gradient is not None:
        return found.gradient.cells.value[0]
    return found.solutions[0].density.value


def relative_distance(values: Array, reference: Array) -> float:
    size = norm(reference)
    return norm(values - reference) / size if size > 0 else math.nan


def find_reference(problem: Problem, solver: Solver, request: Request, samples: int) -> Reference:
    """High-order finite volumes, refined; failing that, `coupled` with many times `samples`."""
    solver = replace(solver, runs=1, tolerance=None, max_seconds=None)
    request = replace(request, stream=(purposes.REFERENCE, 0)).labelled("reference").whole()
    refined = _by_refinement(problem, solver, request)
    if refined is not None and not refined.error > _TOO_POOR:
        return refined
    sampled = _by_sampling(problem, solver, request, samples)
    return refined if refined is not None and refined.error < sampled.error else sampled


def _by_refinement(problem: Problem, solver: Solver, request: Request) -> Reference | None:
    problem = replace(problem, steps=1)  # the longest stable step is accurate at this order
    ladder = []
    for refine in _REFINEMENTS:
        velocities = 2 * (2 + refine) ** 2 if problem.grid.dimension == 3 else 16 * (1 + refine)
        finer = replace(solver, method="fvm", fvm=Scheme(_ORDER, refine, velocities))
        if (
            ForwardModel(problem, finer).refusal(request.gradient) is None
            and modelled_seconds(problem, finer.fvm, request.gradient) < _MODELLED_SECONDS
            and ForwardModel(problem, finer).memory(request.gradient, 1) < _MOST_BYTES
        ):
            ladder.append(finer)
    if len(ladder) < 2:
        return None
    coarse, last_change = ForwardModel(problem, ladder[0]).estimate(request), math.nan
    for finer in ladder[1:]:
        fine = ForwardModel(problem, finer).estimate(request)
        change = relative_distance(compared_field(coarse), compared_field(fine))
        # Richardson's estimate, at an observed order held between first and second.
        ratio = min(max(last_change / change, 2), 4) if last_change > 0 and change > 0 else 2
        objective_change = 0.0
        if fine.objective is not None and coarse.objective is not None:
            objective_change = abs(float(fine.objective.value - coarse.objective.value))
        scheme = finer.fvm
        described = (
            f"fvm of order {_ORDER}, refined {scheme.refine} times, with {scheme.velocities} "
            "velocities"
        )
        best = Reference(fine, "fvm", change / (ratio - 1), objective_change, described)
        if not best.error > _GOOD_ENOUGH:
            break
        coarse, last_change = fine, change
    return best


def _by_sampling(problem: Problem, solver: Solver, request: Request, samples: int) -> Reference:
    cost = modelled_path_seconds(problem) * len(problem.experiments) * (1 + 3 * request.gradient)
    affordable = int(_MODELLED_SECONDS / cost)
    count = max(4 * samples, min(affordable, max(100 * samples, 10**7)))
    tight = replace(solver, method="coupled", particles=count)
    found = ForwardModel(problem, tight).estimate(replace(request, smooth=True))
    judged = found.solutions[0].density if found.gradient is None else found.gradient.cells[0]
    objective_error = 0.0 if found.objective is None else float(found.objective.stderr)
    described = f"a tight coupled run of {count:.3g} samples, as fvm cannot give a good one here"
    return Reference(found, "coupled", judged.relative_error, objective_error, described)
