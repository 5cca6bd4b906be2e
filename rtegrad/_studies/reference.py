"""The answer that `compare` and `convergence` measure against, and its own error."""

import math
from dataclasses import dataclass, replace

from rtegrad._methods.estimate import Estimate, Request, percent
from rtegrad._methods.forward_model import ForwardModel
from rtegrad._methods.fvm.refinement import MOST_SECONDS
from rtegrad._methods.fvm.scheme import modelled_seconds
from rtegrad._methods.particles.estimator import modelled_path_seconds
from rtegrad._model.arrays import Array, norm
from rtegrad._model.settings import Scheme
from rtegrad._model.statistics import Measured
from rtegrad._results.result import objective_entries
from rtegrad._sampling import purposes

_ORDER = 5
_REFINEMENTS = (1, 2, 4, 8, 16)
_GOOD_ENOUGH = 0.001
_TOO_POOR = 0.02  # past this, Monte Carlo gets a try
_MODELLED_SECONDS = 25.0  # of sampling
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
        own = {"reference_method": self.method, "reference_error": self.error}
        return objective_entries(self.estimate.objective) | own

    @property
    def note(self) -> str:
        return f"The reference is {self.description}; its own error is about {percent(self.error)}."

    def error_and_noise(self, found: Estimate) -> tuple[float, float]:
        """Those of an estimate's compared field, relative to the size of the reference's."""
        field, exact = compared_field(found), compared_field(self.estimate).value
        return relative_distance(field.value, exact), norm(field.stderr) / (norm(exact) or math.nan)


def compared_field(found: Estimate) -> Measured:
    return (
        found.solutions[0].fields["density"] if found.gradient is None else found.gradient.cells[0]
    )


def relative_distance(values: Array, reference: Array) -> float:
    size = norm(reference)
    return norm(values - reference) / size if size > 0 else math.nan


def find_reference(model: ForwardModel, request: Request, samples: int) -> Reference:
    """High-order finite volumes, refined; failing that, `coupled` with many times `samples`."""
    model = model.using(runs=1, tolerance=None, max_seconds=None)
    request = replace(request, stream=(purposes.REFERENCE, 0)).labelled("reference").whole()
    refined = _by_refinement(model, request)
    if refined is not None and not refined.error > _TOO_POOR:
        return refined
    sampled = _by_sampling(model, request, samples)
    return refined if refined is not None and refined.error < sampled.error else sampled


def _by_refinement(model: ForwardModel, request: Request) -> Reference | None:
    problem = replace(model.problem, steps=1)  # the longest stable step is accurate at this order
    affordable = []
    for refine in _REFINEMENTS:
        velocities = 2 * (2 + refine) ** 2 if problem.grid.dimension == 3 else 16 * (1 + refine)
        scheme = Scheme(_ORDER, refine, velocities)
        finer = replace(model, problem=problem).using(method="fvm", fvm=scheme)
        if (
            finer.refusal(request.gradient) is None
            and modelled_seconds(problem, scheme, request.gradient) < MOST_SECONDS
            and finer.memory(request.gradient, 1) < _MOST_BYTES
        ):
            affordable.append(finer)
    if len(affordable) < 2:
        return None
    coarse, last_change = affordable[0].estimate(request), math.nan
    for finer in affordable[1:]:
        fine, scheme = finer.estimate(request), finer.solver.fvm
        change = relative_distance(compared_field(coarse).value, compared_field(fine).value)
        # Richardson's estimate, at an observed order held between first and second.
        ratio = min(max(last_change / change, 2), 4) if last_change > 0 and change > 0 else 2
        objective_change = 0.0
        if fine.objective is not None and coarse.objective is not None:
            objective_change = abs(float(fine.objective.value - coarse.objective.value))
        described = (
            f"fvm of order {_ORDER}, refined {scheme.refine} times, with {scheme.velocities} "
            "velocities"
        )
        best = Reference(fine, "fvm", change / (ratio - 1), objective_change, described)
        if not best.error > _GOOD_ENOUGH:
            break
        coarse, last_change = fine, change
    return best


def _by_sampling(model: ForwardModel, request: Request, samples: int) -> Reference:
    problem = model.problem
    cost = modelled_path_seconds(problem) * len(problem.experiments) * (1 + 3 * request.gradient)
    affordable = int(_MODELLED_SECONDS / cost)
    count = max(4 * samples, min(affordable, max(100 * samples, 10**7)))
    found = model.using(method="coupled", particles=count).estimate(replace(request, smooth=True))
    objective_error = 0.0 if found.objective is None else float(found.objective.stderr)
    described = f"a tight coupled run of {count:.3g} samples, as fvm cannot give a good one here"
    return Reference(
        found, "coupled", compared_field(found).relative_error, objective_error, described
    )
