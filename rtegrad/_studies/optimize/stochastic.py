"""Projected descent with noisy gradients.

Noise defeats a line search. So each step follows a smoothed gradient with momentum, has a length
set by the recent size of that gradient, and shrinks on a schedule. The scale of J cancels. The
sample grows whenever the smoothed gradient is no longer clear of its noise. Steps are taken in a
logarithm of the variables, their level, which lets an inclusion gather in one place.
"""

import math
from dataclasses import replace

import numpy as np

from rtegrad._methods.estimate import Request
from rtegrad._model.arrays import dot
from rtegrad._model.settings import Solver
from rtegrad._studies import purposes
from rtegrad._studies.optimize.landscape import Evaluation, Finished, Landscape, State

_FIRST_SHARE = 1 / 8  # of solver.particles
_SMALLEST_SAMPLE = 2000
_GROWTH = 1.05
_NOISE_WANTED = 0.7  # relative to the smoothed gradient, unless solver.tolerance says otherwise
_MOMENTUM = 0.9
_MEMORY = 0.9  # of the gradient's size
_STEP = 0.4  # the largest change of a variable in a full step
_FLOOR = 0.25  # variables move in proportion to their values plus this
_OVERSHOOT = 2.0  # of the level past a bound, that is remembered
_WARM_UP = 5  # iterations
_LAST_WIDTH = 0.6  # of the smoothing, as a share of the first


def descend(
    landscape: Landscape, solver: Solver, request: Request, state: State, finished: Finished
) -> str:
    """Iterate from `state`, which is empty at first. Returns why it stopped."""
    iterations = landscape.search.iterations
    first_sample = max(solver.particles * _FIRST_SHARE, min(solver.particles, _SMALLEST_SAMPLE))
    state = state or {
        "next": landscape.start,
        "level": np.log(_FLOOR + landscape.start),
        "history": np.zeros(0),
        "momentum": np.zeros_like(landscape.start),
        "size": np.zeros(1),
        "powers": np.zeros(2),
        "samples": np.array(float(first_sample)),
    }
    for iteration in range(len(state["history"]), iterations):
        if iteration and not state["size"].any():
            return "the gradient is zero, or pushes only against the bounds"
        # The start's objective is what the result is held against, so it gets the whole sample.
        samples = round(float(state["samples"])) if iteration else solver.particles
        sized = replace(solver, particles=samples, tolerance=None)
        asked = replace(request, rough=True, stream=(purposes.ITERATION, iteration))
        evaluation = landscape.evaluate(state["next"], sized, asked)
        state = _stepped(landscape, solver, state, evaluation)
        finished(state, evaluation)
    return f"it reached optimize.iterations = {iterations}"


def _stepped(landscape: Landscape, solver: Solver, state: State, evaluation: Evaluation) -> State:
    variables, iteration = state["next"], len(state["history"])
    progress = iteration / landscape.search.iterations
    width = _LAST_WIDTH**progress
    free = landscape.free(variables, evaluation.slope)
    reach = _FLOOR + variables
    direction, stray = (
        landscape.smoothed(values * free * reach, width)
        for values in (evaluation.slope, evaluation.noise)
    )
    slope, noise = reach * direction, reach * stray

    peaks = np.abs(slope).max(axis=tuple(range(1, slope.ndim)), keepdims=True)
    size = _MEMORY * state["size"] + (1 - _MEMORY) * peaks**2
    typical = np.sqrt(size / (1 - _MEMORY ** (iteration + 1)))
    momentum = _MOMENTUM * state["momentum"] + (1 - _MOMENTUM) * direction
    ahead = _MOMENTUM * momentum + (1 - _MOMENTUM) * direction  # Nesterov's
    step = _STEP * min((iteration + 1) / _WARM_UP, 1) * (1 + math.cos(math.pi * progress)) / 2
    level = state["level"] - step * ahead / np.where(typical > 0, typical, 1)
    lowest, highest = np.log(_FLOOR + landscape.low), np.log(_FLOOR + landscape.high)

    powers = 0.7 * state["powers"] + [dot(slope, slope), dot(noise, noise)]
    noisy = powers[1] > (solver.tolerance or _NOISE_WANTED) ** 2 * powers[0]
    return {
        "variables": variables,
        "next": np.clip(np.exp(level) - _FLOOR, landscape.low, landscape.high),
        # Forgetting an overshoot would leave a sharp edge, which smoothed steps cannot undo.
        "level": np.clip(level, lowest - _OVERSHOOT, highest + _OVERSHOOT),
        "history": np.append(state["history"], evaluation.total),
        "momentum": momentum,
        "size": size,
        "powers": powers,
        "samples": np.minimum(state["samples"] * (_GROWTH if noisy else 1), solver.particles),
    }
