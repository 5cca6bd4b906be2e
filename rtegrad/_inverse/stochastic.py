"""Projected descent with noisy gradients.

Noise defeats a line search. So each step follows a smoothed gradient with momentum, has a length
set by the recent size of that gradient, and shrinks on a schedule. The scale of J cancels. The
sample grows whenever the smoothed gradient is no longer clear of its noise. Steps are taken in a
logarithm of the variables (the state's `level`), which lets an inclusion gather in one place.

Light falls exponentially with the medium, so the gradient can change by decades in a few steps.
So a remembered size far above the gradient is forgotten, no step goes further than would remove the
whole misfit, and a step that loses much ground is taken back.
"""

import math
from dataclasses import replace

import numpy as np

from rtegrad._inverse import best, reweighting
from rtegrad._inverse.problem import Evaluation, Finished, InverseProblem, Optimizer, State
from rtegrad._measurements.fluence import Absorbed
from rtegrad._methods.estimate import Request
from rtegrad._model.arrays import Array, dot
from rtegrad._sampling import purposes

_FIRST_SHARE = 1 / 8  # of solver.particles
_SMALLEST_SAMPLE = 2000
_GROWTH = 1.05
_NOISE_WANTED = 0.7  # relative to the smoothed gradient, unless solver.tolerance says otherwise
_MOMENTUM = 0.9
_MEMORY = 0.9  # of the gradient's size
_STEP = 0.4  # the largest change of a variable in a full step
_FLOOR = 0.25  # variables move in proportion to their values plus this
_OVERSHOOT = 2.0  # of the logarithm past a bound, that is remembered
_WARM_UP = 5  # iterations
_THIN_START = 0.9  # the mean of the variables, which is 1 for any thicker start
_FASTEST = 10.0  # times the usual step, after a thin start
_SHORT_RUN = 30  # iterations
_LAST_WIDTH = 0.6  # of the smoothing, as a share of the first
_FAR_OUT = 4.0  # times its target, or as many times less, for a reading
_PLAIN_END = 0.2  # of the iterations
_STALE = 10.0  # times the gradient's size, beyond which the remembered size is cut
_SETBACK = 0.25  # of the ground gained or the least misfit, whose loss takes a step back
_RIPPLE = 0.1  # of the first misfit
_FAINT = 0.02  # of the brightest fluence
_RECOVERY = 1.1  # of the steps' length in each iteration, after a setback has halved it


def _descend(inverse: InverseProblem, request: Request, state: State, finished: Finished) -> str:
    iterations, solver = inverse.search.iterations, inverse.model.solver
    first_sample = max(solver.particles * _FIRST_SHARE, min(solver.particles, _SMALLEST_SAMPLE))
    state = state or {
        "next": inverse.start,
        "level": np.log(_FLOOR + inverse.start),
        "history": np.zeros(0),
        "momentum": np.zeros_like(inverse.start),
        "size": np.zeros(1),
        "powers": np.zeros(2),
        "samples": np.array(float(first_sample)),
    }
    for iteration in range(len(state["history"]), iterations):
        if iteration and not state["size"].any():
            return "the gradient is zero, or pushes only against the bounds"
        # The start's objective is what the result is held against, so it gets the whole sample.
        samples = round(float(state["samples"])) if iteration else solver.particles
        sized = {"particles": samples, "tolerance": None}
        asked = replace(request, rough=True, stream=(purposes.ITERATION, iteration))
        evaluation = inverse.evaluate(state["next"], asked, state.get("ratios"), **sized)
        stepped = _stepped(inverse, state, evaluation)
        stepped |= _next_ratios(inverse, state, evaluation)
        if _lost_ground(inverse, state, evaluation):
            stepped |= {
                "next": state["best"],
                "level": np.log(_FLOOR + state["best"]),
                "momentum": np.zeros_like(inverse.start),
                "size": state["size"],
                "caution": 2 * state.get("caution", np.array(1.0)),
            }
            if "ratios" in stepped:  # they are those of the medium that is given up
                stepped["ratios"] = 0 * stepped["ratios"]
        state = finished(stepped, evaluation)
    return f"it reached optimize.iterations = {iterations}"


OPTIMIZER = Optimizer(_descend, ends_with_step=True)


def _next_ratios(inverse: InverseProblem, state: State, evaluation: Evaluation) -> State:
    """The ratios to weight the next gradient by, in a run that began with a reading far out."""
    iteration = len(state["history"])
    if not inverse.is_plain or (iteration and "ratios" not in state):
        return {}
    ratios = reweighting.log_ratios(inverse.problem, evaluation.estimate)
    if not (iteration or inverse.moved or (np.abs(ratios) > math.log(_FAR_OUT)).any()):
        return {}
    # They fade, so that the run ends on the objective that was asked for.
    left = 1 - (iteration + 1) / inverse.search.iterations
    return {"ratios": ratios * np.clip(left / _PLAIN_END - 1, 0, 1)}


def _lost_ground(inverse: InverseProblem, state: State, evaluation: Evaluation) -> bool:
    if "best" not in state or np.array_equal(state["best"], state["next"]):
        return False
    record = best.Record(*state["best_record"])
    first = inverse.sign * state["history"][0]
    at_stake = abs(first - record.cost)
    if inverse.fits_data:  # ripples near a perfect fit are no loss
        at_stake = max(record.cost, _RIPPLE * min(first, inverse.in_the_dark))
    latest = best.record_of(inverse, state["next"], evaluation.estimate, state)
    return latest.excess_over(record) > _SETBACK * at_stake + latest.doubt


def _stepped(inverse: InverseProblem, state: State, evaluation: Evaluation) -> State:
    variables, iteration = state["next"], len(state["history"])
    iterations, solver = inverse.search.iterations, inverse.model.solver
    progress = iteration / iterations
    width = _LAST_WIDTH**progress
    # Where descending does not push a variable against its bound.
    at_low, at_high = variables <= inverse.low, variables >= inverse.high
    free = ~((at_low & (evaluation.slope > 0)) | (at_high & (evaluation.slope < 0)))
    reach = _FLOOR + variables
    pull = free * reach * _evenness(inverse, evaluation, reach)
    direction, stray = (
        inverse.smoothed(values * pull, width) for values in (evaluation.slope, evaluation.noise)
    )
    slope, noise = reach * direction, reach * stray

    axes = tuple(range(1, slope.ndim))
    peaks = np.abs(slope).max(axis=axes, keepdims=True)
    remembered = np.sqrt(state["size"])
    stale = (remembered > _STALE * peaks) & (peaks > 0)
    kept = np.divide(_STALE * peaks, remembered, out=np.ones_like(peaks), where=stale)
    size = _MEMORY * kept**2 * state["size"] + (1 - _MEMORY) * peaks**2
    typical = np.sqrt(size / (1 - _MEMORY ** (iteration + 1)))
    typical = np.where(typical > 0, typical, 1)
    # A short run has no time to gather speed, or to lose it.
    brevity = min(iterations / _SHORT_RUN, 1)
    inertia, warm_up = max(1 - (1 - _MOMENTUM) / brevity, 0), _WARM_UP * brevity
    momentum = inertia * kept * state["momentum"] + (1 - inertia) * direction
    ahead = inertia * momentum + (1 - inertia) * direction  # Nesterov's
    caution = state.get("caution", np.array(1.0))
    step = _STEP * min((iteration + 1) / warm_up, 1) * (1 + math.cos(math.pi * progress)) / 2
    change = -step / caution * ahead / typical
    # From a start near zero, the variables' unit says nothing of where they are going.
    thin = inverse.start.mean(axis=axes, keepdims=True) < _THIN_START
    pace = np.clip(variables.mean(axis=axes, keepdims=True), 1, _FASTEST)
    change = np.where(thin, np.clip(pace * change, -_STEP / _FLOOR, _STEP / _FLOOR), change)
    if inverse.fits_data:
        share = _share_needed(inverse, state, evaluation, change, progress)
        change, momentum = share * change, share * momentum
    logarithm = state["level"] + change
    lowest, highest = np.log(_FLOOR + inverse.low), np.log(_FLOOR + inverse.high)

    powers = 0.7 * state["powers"] + [dot(slope, slope), dot(noise, noise)]
    noisy = powers[1] > (solver.tolerance or _NOISE_WANTED) ** 2 * powers[0]
    return {
        "variables": variables,
        "next": np.clip(np.exp(logarithm) - _FLOOR, inverse.low, inverse.high),
        # Forgetting an overshoot would leave a sharp edge, which smoothed steps cannot undo.
        "level": np.clip(logarithm, lowest - _OVERSHOOT, highest + _OVERSHOOT),
        "history": np.append(state["history"], evaluation.total),
        "momentum": momentum,
        "size": size,
        "caution": np.maximum(caution / _RECOVERY, 1),
        "powers": powers,
        "samples": np.minimum(state["samples"] * (_GROWTH if noisy else 1), solver.particles),
    }


def _evenness(inverse: InverseProblem, evaluation: Evaluation, reach: Array) -> Array | float:
    """A misfit of the absorbed energy curves as the square of the fluence, which spans decades.

    Dividing by that curvature lets deep cells move as fast as those under the beam.
    """
    problem = inverse.problem
    if not all(isinstance(one.measurement, Absorbed) for one in problem.experiments):
        return 1.0
    if inverse.search.unknowns[-1] != "absorption" or inverse.tissues is not None:
        return 1.0
    fluences = (one.fields["fluence"].value for one in evaluation.estimate.solutions)
    squares = sum((one**2).reshape(*problem.grid.cells, -1).sum(axis=-1) for one in fluences)
    factors = np.ones_like(reach)
    factors[-1] = 1 / (squares / (np.max(squares) or 1) + _FAINT**2) / reach[-1] ** 2
    return factors


def _share_needed(
    inverse: InverseProblem, state: State, evaluation: Evaluation, change: Array, progress: float
) -> float:
    """How much of a logarithmic step moves the measurements no further than they are from the data.

    The allowance shrinks with the steps, so that noise is still averaged at the end.
    """
    variables, ratios = state["next"], state.get("ratios", np.zeros(0))
    moved = np.clip((_FLOOR + variables) * np.exp(change) - _FLOOR, inverse.low, inverse.high)
    effect = abs(dot(evaluation.slope, moved - variables)) * inverse.problem.grid.cell_volume
    misfit = inverse.misfit(evaluation.estimate)
    if ratios.any():
        misfit = max(misfit, reweighting.log_misfit(inverse.problem, ratios))
    allowed = (misfit + inverse.penalty(variables)[0]) * (1 + math.cos(math.pi * progress))
    return allowed / effect if effect > allowed else 1.0
