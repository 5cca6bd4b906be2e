"""The schemes that a refinement may try on a problem."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rtegrad._methods.fvm.ordinates import ordinate_shape
from rtegrad._methods.fvm.scheme import Stretched, step_count
from rtegrad._model.problem import Problem
from rtegrad._model.settings import Scheme

_DOUBLINGS = (8, 16, 32, 64, 128, 256, 512, 1024, 2048, 4096, 8192)
_SPHERES = (8, 18, 32, 72, 128, 242, 450, 882, 1682, 3362, 6728)
_MOST_LEVELS = 7
_LEAST_GROWTH = 1.7  # of the directions, from one level to the next
_LOOSE = 0.005  # a tolerance for which order 3 pays in 3D
_STEP_GROWTH = math.sqrt(2)


class Trial(NamedTuple):
    refine: int
    level: int  # of the directions
    short_steps: bool = False  # short enough for a halved axis
    halved_axis: int | None = None


class Trials:
    def __init__(self, problem: Problem, tolerance: float) -> None:
        self.dimension = problem.grid.dimension
        self.order = 3 if self.dimension == 3 and tolerance >= _LOOSE else 5
        self.velocities = _direction_ladder(problem)
        # Each refinement halves the step too, even where a dense cell and not the grid sets it.
        free = replace(problem, steps=1)
        steps = step_count(free, Scheme(self.order, 1, 8))
        halved = (Stretched(self.order, 1, 8, axis) for axis in range(self.dimension))
        more = max(math.ceil(_STEP_GROWTH * steps), *(step_count(free, one) for one in halved))
        self._problems = replace(problem, steps=steps), replace(problem, steps=more)

    def posed(self, trial: Trial) -> tuple[Problem, Scheme]:
        settings = (self.order, trial.refine, self.velocities[trial.level])
        axis = trial.halved_axis
        scheme = Scheme(*settings) if axis is None else Stretched(*settings, axis)
        return self._problems[trial.short_steps], scheme

    def probes(self, refine: int, level: int) -> list[Trial]:
        """A scheme, the same with shorter steps, and that with each axis halved in turn."""
        halved = [Trial(refine, level, True, axis) for axis in range(self.dimension)]
        # With several axes, the effect of the shorter steps must be known, to be counted only once.
        return [Trial(refine, level), Trial(refine, level, self.dimension > 1), *halved]

    def of_stage(self, refine: int, level: int, probed_level: int) -> set[Trial]:
        return {Trial(refine, level), Trial(refine, level - 1), *self.probes(refine, probed_level)}


def _direction_ladder(problem: Problem) -> list[int]:
    """Velocity bins round a count up, and two counts that became one would seem to agree."""
    dimension = problem.grid.dimension
    bins = {one.measurement.velocity_bins for one in problem.experiments}
    ladder, last = list[int](), np.zeros(len(bins))
    for count in (*(_SPHERES if dimension == 3 else _DOUBLINGS), 4 * max(bins), 16 * max(bins)):
        actual = np.array([math.prod(ordinate_shape(dimension, count, each)) for each in bins])
        if len(ladder) < _MOST_LEVELS and (actual >= _LEAST_GROWTH * last).all():
            ladder, last = [*ladder, count], actual
    return ladder
