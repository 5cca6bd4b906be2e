"""What small trials say of the particle methods: what `coupled` would cost, and which is sooner.

A trial's size and its cost come from models and not from the clock, so every run chooses alike.
"""

import math
from dataclasses import replace

import numpy as np

from rtegrad._errors import SettingError
from rtegrad._kernels.layout import build_world
from rtegrad._methods.coupled.method import METHOD as COUPLED
from rtegrad._methods.estimate import Estimate, Progress, Request, percent
from rtegrad._methods.forward_model import ForwardModel
from rtegrad._methods.particles.estimator import modelled_path_seconds
from rtegrad._model.problem import Problem
from rtegrad._model.settings import Solver
from rtegrad._sampling import purposes

_TRIAL_SECONDS, _FEWEST_SAMPLES = 0.1, 2048  # for each experiment
_SAMPLES_AN_ENTRY = 64  # of what is judged
_LEAST_TOLERANCE = 0.01  # that the biases of reciprocal leave within reach
# coupled's time grows as a channel's share of the light falls, and reciprocal's hardly does. They
# take as long at these shares, for readings and for derivatives, in steady light.
_EVEN_SHARES = (0.003, 0.03)
_PULSE_COST = 3.0  # of reciprocal's fields
_EVEN_SHARE_OF_GATES = 0.01  # whose readings need no fields


def sample_seconds(problem: Problem, solver: Solver, request: Request) -> float:
    """The modelled cost of one of coupled's samples, for all experiments."""
    if not request.gradient:
        return modelled_path_seconds(problem) * len(problem.experiments)
    world, make = build_world(problem), COUPLED.estimator(problem, solver, request)
    each = (make(problem, one, world) for one in problem.experiments)
    return sum(one.path_seconds * one.gradient_cost for one in each)


def coupled_seconds(model: ForwardModel, request: Request) -> float | None:
    """The modelled cost of reaching the tolerance. None where the trial cannot tell."""
    problem, tolerance = model.problem, model.solver.tolerance
    assert tolerance is not None
    each = sample_seconds(problem, model.solver, request)
    entries = max(math.prod(one.measurement.shape) for one in problem.experiments)
    count = _SAMPLES_AN_ENTRY * max(entries, problem.grid.size * request.gradient, 128)
    count = min(count, int(_TRIAL_SECONDS * len(problem.experiments) / each))
    found = _trial(model, request, count)
    if found.doubtful or not all(array.stands_out for array in found.judged):
        return None
    error = max(array.relative_error for array in found.judged)
    return found.samples * each * (error / (0.85 * tolerance)) ** 2


def sooner(model: ForwardModel, request: Request) -> tuple[str, str]:
    """Which of coupled and reciprocal, and words that follow "because"."""
    problem, tolerance = model.problem, model.solver.tolerance
    assert tolerance is not None
    derives = request.gradient or request.jacobian
    detects = all(one.measurement.detectors for one in problem.experiments)
    if model.using(method="reciprocal").refusal(False) or not (derives or detects):
        return "coupled", "it is unbiased, and reciprocal does not apply"
    if tolerance < _LEAST_TOLERANCE:
        return "coupled", "the biases of reciprocal, of 1 to 3%, are above the tolerance"
    if not fits(model.using(method="reciprocal"), request):
        return "coupled", "reciprocal would not fit in memory"
    gain = "it has far less noise in diffuse light"
    if detects:
        share, words = _detected_share(model, request)
        if share > _even_share(problem, derives):
            return "coupled", f"{words}, which is enough without steering"
        gain = f"{words}, and it steers paths there"
    if not (detects or _products_hold(model, request)):
        return "coupled", "the light is not diffuse enough for reciprocal"
    return "reciprocal", f"{gain}. Its biases, of 1 to 3%, come on top of the tolerance"


def fits(model: ForwardModel, request: Request) -> bool:
    """On one thread, so that no choice depends on their number."""
    try:
        model.check_jacobian(1) if request.jacobian else model.check(request.gradient, 1)
    except SettingError:
        return False
    return True


def _trial(model: ForwardModel, request: Request, count: float) -> Estimate:
    plain = {"runs": 1, "tolerance": None, "max_seconds": None}
    model = model.using(method="coupled", particles=max(int(count), _FEWEST_SAMPLES), **plain)
    return model.estimate(replace(request, stream=(purposes.CHOICE, 0)).labelled("auto").whole())


def _detected_share(model: ForwardModel, request: Request) -> tuple[float, str]:
    """Of its source's light, in the channel whose noise decides."""
    problem = model.problem
    bare = replace(problem.with_misfits([None] * len(problem.experiments)), wants_fluence=False)
    asked = replace(request, gradient=False, jacobian=False, smooth=False, rough=True)
    count = min(_TRIAL_SECONDS / modelled_path_seconds(problem), 2**15)
    trial, shares = _trial(replace(model, problem=bare), asked, count), []
    for one, found in zip(problem.experiments, trial.solutions, strict=True):
        assert one.measurement.detectors is not None
        readings = found.measurement.value[one.measurement.detectors.in_use]
        if problem.frequencies:
            readings = np.hypot(readings[..., 0], readings[..., 1]).max(axis=1, keepdims=True)
        shares.append(readings.sum(axis=1) / (found.balance[0] or 1))
    fits_data = request.gradient and any(one.comparison for one in problem.experiments)
    if request.jacobian or fits_data:
        share, channel = float(np.median(np.concatenate(shares))), "the median channel"
    else:
        share = min((float(each.max()) for each in shares if each.size), default=0.0)
        channel = "a source's brightest channel"
    amount = f"about {percent(float(f'{share:.1g}'))}" if share else "almost none"
    return share, f"{channel} reads {amount} of the light"


def _even_share(problem: Problem, derives: bool) -> float:
    """For fields, reciprocal sends as many paths from each detector as from each source."""
    if not (derives or problem.is_steady):
        return _EVEN_SHARE_OF_GATES
    detectors = {
        detectors.identity(number)
        for one in problem.experiments
        if (detectors := one.measurement.detectors) is not None
        for number in np.flatnonzero(detectors.in_use).tolist()
    }
    sources = len(problem.experiments)
    cost = (sources + len(detectors)) / (3 * sources) * (1 if problem.is_steady else _PULSE_COST)
    return _EVEN_SHARES[derives] / cost


def _products_hold(model: ForwardModel, request: Request) -> bool:
    """Whether reciprocal is right for a misfit of the fluence, which it cannot retrace."""
    from rtegrad._methods.reciprocal.plan import build_plan

    planning = Progress("auto", 0, 1, "pilot")
    plan = build_plan(model.problem, model.solver, 1, request, lambda _: request.report(planning))
    return not any(link.is_biased for link in plan.links)
