"""Why a search ended far from its goal."""

import math

import numpy as np

from rtegrad._inverse.best import Record
from rtegrad._inverse.problem import InverseProblem, State
from rtegrad._methods.estimate import Estimate, Solution, percent
from rtegrad._model.arrays import Array, norm
from rtegrad._model.fields.source_map import map_source
from rtegrad._model.grid import Grid
from rtegrad._model.measurement import FINAL_STATE
from rtegrad._model.problem import Experiment
from rtegrad._model.sources import FieldSource

_POOR_FIT = 0.3  # of the data's size
_LOOSE_FIT = 0.1  # which noise in the data may explain, so only a known cause is worth a warning
_NO_LIGHT = 1e-12  # of the source's mass
_NOTABLE_LOSS = 0.01  # of the objective's size
_HELD = 0.4  # of the gradient
_FEW_ITERATIONS, _ENOUGH_ITERATIONS = 15, 50
_DARKNESS = (
    "no light arrives where it is measured, so the gradient vanished. Check that time.final and "
    "medium.speed let it get there. If so, start from a thinner medium, within optimize.bounds "
    "that allow one, or raise solver.particles."
)


def overshoot(inverse: InverseProblem, last: Record, earlier: Record) -> list[str]:
    """The warning, if any, for handing back an earlier medium than the last."""
    if last.excess_over(earlier) <= _NOTABLE_LOSS * max(abs(earlier.cost), inverse.in_the_dark):
        return []
    return [
        f"The optimizer overshot: it ended at an objective of {last.objective:.4g}, so this is an "
        "earlier and better medium. Raise optimize.iterations, or solver.particles if the "
        "objective's history is noisy."
    ]


def causes(inverse: InverseProblem, search: State, fit: Estimate, overshot: bool) -> list[str]:
    """The warnings for a search whose last state and final fit these are."""
    assert fit.objective is not None
    objective = float(fit.objective.value)
    dark = all(
        np.abs(one.measurement.value).max() <= _NO_LIGHT * one.balance[0] for one in fit.solutions
    )
    found = []
    if inverse.runs_away(search["variables"]):
        found.append("sigma grows without limit. Give it an upper bound in optimize.bounds.")
    if not inverse.fits_data:
        stuck = dark and inverse.sign < 0 and not search.get("slope", np.ones(1)).any()
        return [f"The medium was not improved: {_DARKNESS}"] if stuck else found
    if not objective > _LOOSE_FIT**2 * inverse.in_the_dark > 0:
        return found
    distance = math.sqrt(objective / inverse.in_the_dark)
    ran_out = len(search["history"]) >= inverse.search.iterations
    cause = (
        _impossible_data(inverse, fit)
        or _restraint(inverse, search)
        or (_DARKNESS if dark else None)
        or _lack_of_work(search["history"], fit, ran_out, distance > _POOR_FIT)
    )
    if cause is None and distance > _POOR_FIT and not overshot:
        cause = (
            "the search has settled, so no medium nearby explains them. Check their units: a "
            "density is the mean of f over directions, and scales with the source. Then check the "
            "sources, and the parts of the medium that are not in optimize.unknowns."
        )
    if cause is not None:
        found.insert(0, f"The fit is still {percent(distance)} away from the data: {cause}")
    return found


def _impossible_data(inverse: InverseProblem, fit: Estimate) -> str | None:
    """Data with more light than the source gave, or with less where none can be lost."""
    problem, grid = inverse.problem, inverse.problem.grid
    keeps_mass = all(one.measurement.needs == FINAL_STATE for one in problem.experiments)
    keeps_mass &= not grid.open_faces and problem.medium.body is None
    keeps_mass = keeps_mass and "absorption" not in inverse.search.unknowns
    keeps_mass = keeps_mass and not np.ptp(problem.medium.coefficients.get("absorption", 0.0))
    for experiment, solution in zip(problem.experiments, fit.solutions, strict=True):
        assert experiment.data is not None
        if experiment.comparison and experiment.comparison.free_gain:
            continue
        mass = experiment.measurement.least_mass(experiment.data.target)
        possible = solution.balance[1] if keeps_mass else _emitted(experiment, solution, grid)
        lacks = keeps_mass and mass < (1 - _LOOSE_FIT) * possible
        if experiment.data.noise is None and (lacks or mass > (1 + _LOOSE_FIT) * possible):
            return (
                f"they hold a mass of {mass:.3g}, where any medium leaves "
                f"{'' if keeps_mass else 'at most '}{possible:.3g}. Check their units: a density "
                "is the mean of f over directions, a reading is a mass, and both scale with the "
                "source."
            )
    return None


def _emitted(experiment: Experiment, solution: Solution, grid: Grid) -> float:
    """The source's mass, which a smooth estimate leaves out. Infinite if it is not known."""
    if solution.balance[0] > 0 or not isinstance(experiment.source, FieldSource):
        return solution.balance[0]
    survey = map_source(experiment.source.field, grid)
    return (survey and survey.mass) or math.inf


def _restraint(inverse: InverseProblem, search: State) -> str | None:
    """A bound or a penalty that holds back much of the misfit's gradient."""
    if "slope" not in search:
        return None
    variables, restoring = search["variables"], inverse.penalty_slope(search["variables"])
    if norm(restoring) > _HELD * norm(search["slope"] - restoring):
        return "the penalty holds the medium back. Lower optimize.regularization.weight."
    slope = inverse.smoothed(search["slope"], 1.0)
    for row, name in enumerate(inverse.search.unknowns):
        low, high = inverse.search.bounds[row]
        at_low = np.isclose(variables[row], inverse.low[row], rtol=0.02, atol=0)
        at_high = np.isclose(variables[row], inverse.high[row], rtol=0.02, atol=0)
        # A bound of zero cannot be widened.
        pushes = (("lower", low, slope[row] * at_low), ("upper", high, -slope[row] * at_high))
        for side, bound, push in pushes:
            if bound > 0 and push.clip(0).sum() > _HELD * np.abs(slope[row]).sum():
                return f"{name} is held at its {side} bound of {bound:g}. Widen optimize.bounds."
    return None


def _lack_of_work(history: Array, fit: Estimate, ran_out: bool, poor: bool) -> str | None:
    assert fit.objective is not None
    halfway = np.median(history[len(history) // 3 : len(history) // 2 + 1])
    earlier = history[0] if poor and len(history) < _ENOUGH_ITERATIONS else halfway
    falling = fit.objective.value + 3 * fit.objective.stderr < 0.8 * earlier
    if poor and fit.objective.value < 3 * fit.objective.stderr:
        return "too few paths reach the measurements to steer by. Raise solver.particles."
    if ran_out and (falling or (poor and len(history) < _FEW_ITERATIONS)):
        return "the search ran out of iterations before it settled. Raise optimize.iterations."
    return None
