"""Where `gauss_newton` applies, and the settings that it takes where a scenario names none."""

from collections.abc import Collection
from typing import Any

import numpy as np

from rtegrad._inverse.problem import Fitter, InverseProblem
from rtegrad._methods.forward_model import ForwardModel
from rtegrad._methods.particles.estimator import modelled_path_seconds
from rtegrad._methods.reciprocal.validity import SMALL_DETECTOR
from rtegrad._model.arrays import Array
from rtegrad._model.detectors import Detectors
from rtegrad._model.problem import Problem
from rtegrad._model.sources import FieldSource

_WITH_JACOBIANS = ("coupled", "reciprocal", "auto")
_DIFFUSE = 5.0  # transport free paths, from a source to its detector
# The default sample of an iteration, for all optodes together.
_STEERED_PATHS, _MODELLED_SECONDS = 2e6, 30.0
_SHARE_FOR_IMAGES = 0.2
_PARTICLES = (4000, 10**6)


def _refusal(inverse: InverseProblem) -> str | None:
    search, experiments = inverse.search, inverse.problem.experiments
    comparisons = [one.comparison for one in experiments]
    if inverse.sign < 0 or any(one is None for one in comparisons):
        return "fits data. Give each objective a target, with goal: minimize, or use stochastic."
    if search.weight:
        return "sets its own regularization. Remove optimize.regularization, or use stochastic."
    if not reads_detectors(inverse.problem):
        if any(one.measurement.detectors for one in experiments):
            return "cannot fit readings and fields together. Use stochastic."
        if not search.per_tissue:
            return "finds each cell from detectors only. Use stochastic, or optimize.per: tissue."
    if not search.per_tissue and not has_jacobians(inverse.model):
        return (
            "needs Jacobians. Use the method coupled or reciprocal, with one number of gates for "
            "all detectors, or another optimizer."
        )
    return None


OPTIMIZER = Fitter(_refusal)


def reads_detectors(problem: Problem) -> bool:
    return all(one.measurement.detectors is not None for one in problem.experiments)


def has_jacobians(model: ForwardModel) -> bool:
    columns = {one.measurement.shape[1:] for one in model.problem.experiments}
    able = model.solver.method in _WITH_JACOBIANS
    return able and reads_detectors(model.problem) and len(columns) == 1


def channel_lengths(problem: Problem) -> Array:
    """From each source to the middle of its detectors. A source that is a field gives 0."""
    lengths = []
    for one in problem.experiments:
        detectors = one.measurement.detectors
        assert detectors is not None
        apart = np.zeros(len(detectors.radii))
        if not isinstance(one.source, FieldSource):
            apart = problem.grid.distances(detectors.positions, np.array(one.source.position))
            rings = (detectors.inner_radii + detectors.radii) / 2
            apart = np.where(
                apart < detectors.inner_radii, rings, apart * (apart > detectors.radii)
            )
        lengths.append(apart[detectors.in_use])
    return np.concatenate(lengths)


def is_diffuse(model: ForwardModel, least_depth: float = _DIFFUSE) -> bool:
    """Whether `reciprocal` applies, and the median channel is as many transport paths long."""
    problem = model.problem
    if not has_jacobians(model) or model.using(method="reciprocal").refusal(False):
        return False
    depth = np.median(channel_lengths(problem)) * problem.medium.mean.reduced_sigma
    return bool(depth >= least_depth)


def reads_by_products(model: ForwardModel) -> bool:
    """Whether the run that gives the Jacobian also gives the readings soonest."""
    problem = model.problem
    if model.solver.method != "reciprocal" or not has_jacobians(model):
        return False
    radii = np.concatenate([one.radii[one.in_use] for one in _detectors(problem)])
    return bool(np.mean(radii < SMALL_DETECTOR * channel_lengths(problem)) > 0.5)


def _detectors(problem: Problem) -> list[Detectors]:
    each = (one.measurement.detectors for one in problem.experiments)
    return [one for one in each if one is not None]


def default_settings(inverse: InverseProblem, named: Collection[str]) -> dict[str, Any]:
    """Overrides for the solver's keys that are not `named`, so that a stored scenario has them."""
    settings: dict[str, Any] = {}
    model, problem = inverse.model, inverse.problem
    if "method" not in named and is_diffuse(model):
        settings["solver.method"], model = "reciprocal", model.using(method="reciprocal")
    if "particles" in named or not has_jacobians(model):
        return settings
    if model.solver.method == "reciprocal":
        detectors = {
            one.identity(n)
            for one in _detectors(problem)
            for n in np.flatnonzero(one.in_use).tolist()
        }
        paths = _STEERED_PATHS / (len(problem.experiments) + len(detectors))
    else:
        paths = _MODELLED_SECONDS / (modelled_path_seconds(problem) * len(problem.experiments))
    paths *= 1 if inverse.search.per_tissue else _SHARE_FOR_IMAGES
    return settings | {"solver.particles": int(float(f"{np.clip(paths, *_PARTICLES):.2g}"))}
