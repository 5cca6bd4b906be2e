"""The form of `coupled` that tallies the fluence, and differentiates what is measured along paths.

Marks, evenly spread along each path, sample its payoff. A collision or a length then scores the
payoffs of the marks after it. In cells too thin for that, ghosts scatter off some of the marks.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rtegrad._kernels import tallies
from rtegrad._kernels.continuous import paths
from rtegrad._kernels.continuous.backlog import empty_backlog
from rtegrad._kernels.continuous.observers import (
    SCORE,
    Arrivals,
    Modulated,
    Scores,
    Tracks,
    Unmodulated,
    deposits_into,
)
from rtegrad._kernels.simd.lanes import WIDTH
from rtegrad._kernels.world import Ends, Particles, World
from rtegrad._methods.particles.estimator import NO_PAYOFFS, Estimator
from rtegrad._model.arrays import Array
from rtegrad._model.measurement import ALONG_PATHS, EndParts
from rtegrad._model.problem import Experiment, Problem
from rtegrad._sampling.chunks import Chunk, Sums

_MARKS_A_PATH = (4, 1024)  # of typical length: the fewest and the most
_PIECES_A_MARK = 4  # so that marks cost about as much as the flights
_MARKS_A_BATCH = 2**16
_FORKS_A_PATH = 2
_CHUNK_SECONDS_A_CELL = 2e-6  # of modelled cost: each chunk clears and adds whole grids


class _Marks(NamedTuple):
    states: Ends
    owners: Array
    masses: Array  # at the start of the path, times the geometric length that a mark stands for


class AlongPaths(Estimator):
    def __init__(
        self, problem: Problem, experiment: Experiment, world: World, thin: Array | None = None
    ) -> None:
        super().__init__(problem, experiment, world)
        self.thin = np.zeros(0, bool) if thin is None else thin.ravel()
        self.wavenumbers, self.index = problem.wavenumbers, np.ravel(problem.medium.index)
        self.light = Modulated(self.wavenumbers) if problem.frequencies else Unmodulated()
        mean, typical = problem.medium.mean, problem.typical_length
        pieces = typical * (mean.sigma + 1 / float(self.grid.spacing.min()))
        self.marks_a_path = float(np.clip(pieces / _PIECES_A_MARK, *_MARKS_A_PATH))
        self.spacing = typical * mean.index / self.marks_a_path
        self.chunk_seconds = _CHUNK_SECONDS_A_CELL * self.grid.size
        self.gradient_cost = 3.0 + 2 * _FORKS_A_PATH * bool(self.thin.any())

    def new_sums(self) -> Sums:
        columns = max(2 * len(self.wavenumbers), 1)
        return super().new_sums() | {"fluence": np.zeros((1, self.grid.size * columns))}

    def score(self, arrived: tallies.Batch, table: Array, sums: Sums) -> Array:
        if self.measurement.needs != ALONG_PATHS:
            return super().score(arrived, table, sums)
        if self.measurement.weight is None:
            self.measurement.tally(self.world, arrived, table, sums)
            arrived.count_carriers(np.ones(len(arrived.masses)), sums)  # each path adds fluence
        return arrived.masses

    def measure(self, allocation: Array | None, chunk: Chunk) -> Sums:
        sums, weighs = self.new_sums(), self.measurement.weight is not None
        spacing = self.spacing if weighs and self.measurement.needs == ALONG_PATHS else math.inf
        for _ in self._marked_batches(sums, chunk, spacing):
            pass
        return sums

    def differentiate(self, allocation: Array | None, table: Array, chunk: Chunk) -> Sums:
        sums, sigma = self.new_sums(), self.world.sigma
        tally, changes = np.zeros(self.grid.size, SCORE), np.zeros(self.grid.size)
        for particles, key, marks in self._marked_batches(sums, chunk, self.spacing):
            order, count = np.argsort(marks.owners, kind="stable"), len(particles.masses)
            first_legs = np.searchsorted(marks.owners[order], np.arange(count + 1))
            payoffs = self._payoffs(marks, table)
            to_come = np.empty(len(order))
            tallies.sum_backwards(payoffs[order], first_legs, to_come)
            sizes = np.bincount(marks.owners, np.abs(payoffs), count)[:count]
            tallies.count_sizes(sizes, self.gradient_sizes(sums)[1])
            observer = Scores(tally, to_come, first_legs, self.spacing)
            paths.follow(self.world, particles, key, np.flatnonzero(sizes), observer)
            if self.thin.any():
                cells, scores = self._fork(marks, table, key, _FORKS_A_PATH * count)
                tallies.deposit(cells, scores, changes)
                tallies.count_sizes(scores, self.gradient_sizes(sums)[0])
        scored = tally["collisions"] / np.where(sigma > 0, sigma, 1) - tally["length"]
        absorption = self.measurement.absorption_term(table, sums) - tally["length"]
        gradients = [np.where(self.thin, changes, scored), absorption][: self.coefficients]
        return sums | {"gradient": np.stack(gradients) / self.grid.cell_volume}

    def notes(self) -> list[str]:
        if not self.thin.size:
            return []
        thin = f", with ghosts in {self.thin.sum()} thin cells" if self.thin.any() else ""
        return [f"coupled used its score form along paths{thin}, which is unbiased."]

    def _marked_batches(
        self, sums: Sums, chunk: Chunk, spacing: float
    ) -> Iterator[tuple[Particles, np.uint64, _Marks]]:
        found: list[_Marks] = []

        def propagate(particles: Particles, key: np.uint64) -> Ends:
            ends, marks = self._follow(particles, key, spacing, sums["fluence"][0])
            found.append(marks)
            return ends

        marked = min(self.batch, max(int(_MARKS_A_BATCH / self.marks_a_path), 256))
        batch = self.batch if math.isinf(spacing) else marked
        for particles, key, _, _ in self.sweep(sums, NO_PAYOFFS, chunk, batch, propagate):
            marks = found.pop()
            if self.measurement.weight is not None and math.isfinite(spacing):
                values = np.bincount(marks.owners, self._payoffs(marks, np.ones(1)))
                sums["measured"] += values.sum()
                tallies.count_sizes(values, sums["measured_sizes"])
            yield particles, key, marks

    def _follow(
        self, particles: Particles, key: np.uint64, spacing: float, fluence: Array
    ) -> tuple[Ends, _Marks]:
        """An empty `fluence` is not tallied."""
        count, dimension = len(particles.masses), self.grid.dimension
        room = int(2 * count * self.marks_a_path) if math.isfinite(spacing) else 0
        ends = Ends.empty(dimension, count, EndParts())
        while True:
            room += -room % WIDTH
            states, owners = Ends.empty(dimension, room, EndParts()), np.empty(room, np.int64)
            marked = (spacing, Arrivals(*states), owners, passed := np.zeros(1, np.int64))
            tally, backlog = deposits_into(fluence), empty_backlog()
            observer = Tracks(
                tally, backlog, self.light, particles.masses, Arrivals(*ends), *marked
            )
            paths.follow(self.world, particles, key, np.arange(count), observer)
            if passed[0] <= room:
                break
            room, fluence = int(passed[0]), np.zeros(0)  # it is tallied already
        paths.finish(self.world, observer.ends, ends)
        # Copies of the first mark, with no mass, fill the last lanes.
        kept = np.arange(passed[0] + -passed[0] % WIDTH)
        is_real, kept = kept < passed[0], np.where(kept < passed[0], kept, 0)
        states = Ends(*(part.take(kept, axis=-1) for part in states))
        paths.finish(self.world, Arrivals(*states), states)
        lengths = np.where(is_real, spacing, 0) / self.index.take(states.places, mode="wrap")
        masses = particles.masses[owners[kept]] * lengths
        return ends, _Marks(states, np.where(is_real, owners[kept], count), masses)

    def _payoffs(self, marks: _Marks, table: Array) -> Array:
        return self.measurement.payoffs(self.world, marks.states, table) * marks.masses

    def _fork(self, marks: _Marks, table: Array, key: np.uint64, most: int) -> tuple[Array, Array]:
        """Some marks' thin cells, and what scattering there changes.

        Two ghosts go on from each with the same random numbers, and one of them scatters first.
        """
        states, random = marks.states, np.random.default_rng(key)
        candidates = np.flatnonzero(self.thin[states.places] & (marks.masses > 0))
        count = min(most, len(candidates) + -len(candidates) % WIDTH)
        share = len(candidates) / max(count, 1)
        chosen = candidates[((np.arange(count) + random.random()) * share).astype(int)]
        turn_key, ghost_key = random.integers(2**64, size=2, dtype=np.uint64)
        cells, straight = states.places[chosen], states.directions.take(chosen, axis=1)
        paths.scatter(self.world, turn_key, cells, turned := straight.copy())
        masses = marks.masses[chosen] * states.survival[chosen] * share
        points, scores = states.points.take(chosen, axis=1), np.zeros(count)
        for sign, directions in ((1, turned), (-1, straight)):
            ghosts = Particles(points, directions, masses, states.lengths[chosen])
            _, seen = self._follow(ghosts, ghost_key, self.spacing, np.zeros(0))
            scores += sign * np.bincount(seen.owners, self._payoffs(seen, table), count)[:count]
        return cells, scores
