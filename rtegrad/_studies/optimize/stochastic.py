"""Projected descent with noisy gradients.

Noise defeats a line search. So each step follows a smoothed gradient with momentum, has a length
set by the recent size of that gradient, and shrinks on a schedule. The scale of J cancels. The
sample grows whenever the smoothed gradient is no longer clear of its noise.
"""

import math
import os
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.ndimage import gaussian_filter

from rtegrad._methods.estimate import Request
from rtegrad._model.arrays import Array, dot
from rtegrad._model.grid import Grid
from rtegrad._model.settings import Solver
from rtegrad._studies import purposes
from rtegrad._studies.optimize.landscape import Evaluation, Landscape

E = lambda n, d: float(os.environ.get(n, d))

State = dict[str, Array]

_FIRST_SHARE = 1 / 16  # of solver.particles
_SMALLEST_SAMPLE = 2000
_GROWTH = 1.1
_NOISE_WANTED = E(
    "NW", 0.7
)  # relative to the smoothed gradient, unless solver.tolerance says otherwise
_MOMENTUM = E("MO", 0.9)
_MEMORY = E("ME", 0.9)  # of the gradient's size
_STEP = E("ST", 0.3)  # the largest change of a variable in a full step
_WARM_UP = 5  # iterations
_WIDTHS = (E("W0", 0.05), E("W1", 0.03))  # of the smoothing, as shares of the box, first and last
_LOST_IN_NOISE = 25  # iterations in a row


def descend(
    landscape: Landscape,
    solver: Solver,
    request: Request,
    state: State,
    finished: Callable[[State, Evaluation], None],
) -> str:
    """Iterate from `state`, which is empty at first. Returns why it stopped."""
    iterations = landscape.search.iterations
    zeros = np.zeros_like(landscape.start)
    first_sample = max(solver.particles * _FIRST_SHARE, min(solver.particles, _SMALLEST_SAMPLE))
    state = state or {
        "next": landscape.start,
        "history": np.zeros(0),
        "momentum": zeros,
        "size": np.zeros(1),
        "samples": np.array(float(first_sample)),
        "lost": np.array(0),
        "powers": np.zeros(2),
        "momentum_noise": zeros,
    }
    for iteration in range(len(state["history"]), iterations):
        if state["lost"] >= _LOST_IN_NOISE:
            return "the gradient is lost in the noise of the largest sample; raise solver.particles"
        if iteration and not state["size"].any():
            return "the gradient is zero, or pushes only against the bounds"
        variables, samples = state["next"], float(state["samples"])
        sized = replace(solver, particles=round(samples), tolerance=None, max_seconds=None)
        asked = replace(request, rough=True, stream=(purposes.ITERATION, iteration))
        evaluation = landscape.evaluate(variables, sized, asked)

        progress = iteration / iterations
        width = _WIDTHS[0] * (_WIDTHS[1] / _WIDTHS[0]) ** progress
        free = landscape.free(variables, _smoothed(evaluation.slope, landscape.problem.grid, width))
        slope, noise = (
            _smoothed(values * free, landscape.problem.grid, width)
            for values in (evaluation.slope, evaluation.noise)
        )
        momentum = _MOMENTUM * state["momentum"] + (1 - _MOMENTUM) * slope
        momentum_noise = _MOMENTUM * state["momentum_noise"] + (1 - _MOMENTUM) * noise
        peaks = np.abs(slope).reshape(len(slope), -1).max(axis=1)
        size = _MEMORY * state["size"] + (1 - _MEMORY) * peaks**2
        typical = np.sqrt(size / (1 - _MEMORY ** (iteration + 1))).reshape(
            -1, *[1] * (slope.ndim - 1)
        )
        ahead = _MOMENTUM * momentum + (1 - _MOMENTUM) * slope  # Nesterov's
        step = _STEP * min((iteration + 1) / _WARM_UP, 1) * (1 + math.cos(math.pi * progress)) / 2
        moved = variables - step * ahead / np.where(typical > 0, typical, 1)

        powers = 0.7 * state["powers"] + [dot(slope, slope), dot(noise, noise)]
        noisy = powers[1] > (solver.tolerance or _NOISE_WANTED) ** 2 * powers[0]
        at_most = samples >= solver.particles
        lost = at_most and dot(momentum, momentum) < 0.0 * dot(momentum_noise, momentum_noise)
        state = {
            "variables": variables,
            "next": np.clip(moved, landscape.low, landscape.high),
            "history": np.append(state["history"], evaluation.total),
            "momentum": momentum,
            "momentum_noise": momentum_noise,
            "size": size,
            "samples": np.array(min(samples * (_GROWTH if noisy else 1), solver.particles)),
            "lost": np.array(state["lost"] + 1 if lost else 0),
            "powers": powers,
        }
        finished(state, evaluation)
    return f"it reached optimize.iterations = {iterations}"


def _smoothed(fields: Array, grid: Grid, width: float) -> Array:
    cells = width * grid.extent.max() / grid.spacing
    modes = ["wrap" if periodic else "reflect" for periodic in grid.periodic]
    return np.array([gaussian_filter(field, cells, mode=modes) for field in fields])
