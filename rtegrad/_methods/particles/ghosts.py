"""The derivative in sigma of cells that are too thin to score their own collisions.

Two ghosts go on from a mark on a path, with the same random numbers, and one of them scatters
first. The difference of their payoffs is what a collision there would change.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rtegrad._kernels.scattering import scatter
from rtegrad._kernels.simd.lanes import WIDTH
from rtegrad._kernels.world import Particles, World
from rtegrad._methods.particles.walking import Walk, Walker
from rtegrad._model.arrays import Array
from rtegrad._model.problem import Problem

FORKS_A_PATH = 2
MARKS_A_PATH = 8  # of typical length, where they serve only for forks
_THIN_DEPTH = 1.0  # collisions on a path, up to which ghosts have less noise than the score


def optical_depths(problem: Problem) -> Array:
    """The collisions that a typical path would have in each cell's material."""
    return problem.medium.sigma * min(problem.typical_length, float(problem.grid.extent.max()))


def thin_cells(problem: Problem) -> Array:
    thin, body = optical_depths(problem) < _THIN_DEPTH, problem.medium.body
    return thin if body is None else thin & body


class Ghosts:
    def __init__(self, problem: Problem, world: World, thin: Array) -> None:
        self.thin, self._world = thin.ravel(), world
        self.are_needed = bool(self.thin.any())
        medium = problem.medium
        self._index, self._anisotropy = np.ravel(medium.index), np.ravel(medium.anisotropy)
        typical = problem.typical_length * medium.mean.index
        self.mark_spacing = typical / MARKS_A_PATH if self.are_needed else math.inf

    def lengths(self, walker: Walker, cells: Array) -> Array:
        """The geometric length that a mark in each cell stands for."""
        return walker.mark_spacing / self._index.take(cells, mode="clip")

    def forget_scores(self, walk: Walk) -> None:
        """Take the scores of the thin cells out of the trail."""
        if self.are_needed:
            records = walk.trail[1:]
            records["score"][self.thin[records["cell"]]] = 0

    def fork(
        self, walker: Walker, walk: Walk, masses: Array, key: np.uint64, with_marks: bool = False
    ) -> Iterator[tuple[Array, Walk, Array]]:
        """For the scattered ghosts and then the straight: their cells, walk and signed masses."""
        marks, random = walk.marks, np.random.default_rng(key)
        inside = np.flatnonzero(marks.ends.places < len(self.thin))
        candidates = inside[
            self.thin[marks.ends.places[inside]] & (marks.ends.survival[inside] > 0)
        ]
        if not len(candidates):
            return
        count = min(FORKS_A_PATH * len(masses), len(candidates))
        count += -count % WIDTH
        share = len(candidates) / count
        chosen = candidates[((np.arange(count) + random.random()) * share).astype(int)]
        turn_key, ghost_key = random.integers(2**64, size=2, dtype=np.uint64)
        points, straight, survival, delays, cells = (
            one.take(chosen, axis=-1) for one in marks.ends
        )
        g = self._anisotropy.take(cells, mode="clip").astype(float)
        scatter(self._world, turn_key, g, scattered := straight.copy())
        masses = masses[marks.owners[chosen]] * self.lengths(walker, cells) * share
        spacing = walker.mark_spacing if with_marks else math.inf
        plain = replace(walker, totals=np.zeros(0), mark_spacing=spacing, keeps_trail=False)
        for sign, directions in ((1, scattered), (-1, straight)):
            ghosts = Particles(points, directions, masses, delays)
            yield cells, plain.follow(ghosts, ghost_key, absorbed=-np.log(survival)), sign * masses
