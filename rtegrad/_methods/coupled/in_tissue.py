"""The form of `coupled` for light in tissue.

A path's payoff is at its end, or is sampled at marks that are spread evenly along it. Each
collision and length before a payoff then scores it, except in thin cells, which have ghosts.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rtegrad._kernels import tallies
from rtegrad._kernels.tissue import trail
from rtegrad._kernels.tissue.ends import Stops
from rtegrad._kernels.world import Ends, Particles, World
from rtegrad._methods.particles.estimator import NO_PAYOFFS, Estimator
from rtegrad._methods.particles.ghosts import FORKS_A_PATH, Ghosts
from rtegrad._methods.particles.walking import RECORDS_A_BATCH, Clock, Walk, Walker, scene_of
from rtegrad._model.arrays import Array
from rtegrad._model.measurement import ALONG_PATHS
from rtegrad._model.problem import Experiment, Problem
from rtegrad._sampling.chunks import Chunk, Sums

_MARKS_A_PATH = (4, 1024)  # of typical length: the fewest and the most
_PIECES_A_MARK = 4  # so that marks cost about as much as the flights
_MARKS_A_BATCH = 2**16
_BATCH_SECONDS = 4.0  # of modelled cost; the walk itself looks up often enough to be stopped
_FEWEST_PATHS = 256  # of a batch, whose last paths leave lanes idle
_CHUNK_SECONDS_A_CELL = 6e-6  # of modelled cost: each chunk clears and adds whole grids


class InTissue(Estimator):
    """It has a gradient if it is given the `thin` cells."""

    def __init__(
        self, problem: Problem, experiment: Experiment, world: World, thin: Array | None = None
    ) -> None:
        super().__init__(problem, experiment, world)
        # Lanes idle while a batch's longest path ends, so a batch must hold many.
        self.batch = max(self.batch, int(np.clip(_BATCH_SECONDS / self.path_seconds, 64, 2**14)))
        self.ghosts = Ghosts(problem, world, np.zeros(0, bool) if thin is None else thin)
        self.pays_along_paths = self.measurement.needs == ALONG_PATHS
        self.tallies_fluence = problem.wants_fluence or self.pays_along_paths
        mean, typical, cell = problem.medium.mean, problem.typical_length, self.grid.spacing.min()
        clock = Clock(max(2 * len(problem.frequencies), 1), problem.wavenumbers)
        scene = scene_of(problem)
        points = _points(mean.sigma * cell) if scene.is_thick else 1
        self.walker = Walker(scene, clock=clock, points=points, is_steady=problem.is_steady)
        marks = float(np.clip(typical * (mean.sigma + 1 / cell) / _PIECES_A_MARK, *_MARKS_A_PATH))
        self.mark_spacing = self.ghosts.mark_spacing
        self.trail_batch = RECORDS_A_BATCH / (1 + self.grid.dimension / 2 * typical / cell)
        if self.pays_along_paths:
            self.mark_spacing = typical * mean.index / marks
            self.trail_batch = min(self.trail_batch, _MARKS_A_BATCH / marks)
        self.trail_batch = min(self.batch, max(int(self.trail_batch), _FEWEST_PATHS))
        self.chunk_seconds = (
            _CHUNK_SECONDS_A_CELL * self.grid.size * (self.tallies_fluence or not self.is_steady)
        )
        self.gradient_cost = 2.0 + self.pays_along_paths + 2 * FORKS_A_PATH * self.ghosts.are_needed

    def new_sums(self) -> Sums:
        sums = super().new_sums()
        if self.tallies_fluence:
            sums["fluence"] = np.zeros((1, self.grid.size * self.walker.clock.columns))
        return sums

    def score(self, arrived: tallies.Batch, table: Array, sums: Sums) -> Array:
        if not self.pays_along_paths:
            return super().score(arrived, table, sums)
        if self.measurement.weight is None:
            self.measurement.tally(self.world, arrived, table, sums)
            arrived.count_carriers(np.ones(len(arrived.masses)), sums)  # each path adds fluence
        return arrived.masses

    def measure(self, allocation: Array | None, chunk: Chunk) -> Sums:
        sums, walker, batch = self.new_sums(), self.walker, self.batch
        if self.pays_along_paths and self.measurement.weight is not None:
            walker, batch = replace(walker, mark_spacing=self.mark_spacing), self.trail_batch
        for _ in self.walks(walker, sums, NO_PAYOFFS, chunk, batch):
            pass
        return sums

    def differentiate(self, allocation: Array | None, table: Array, chunk: Chunk) -> Sums:
        sums, derivatives = self.new_sums(), np.zeros((self.grid.size, 2))
        walker = replace(self.walker, mark_spacing=self.mark_spacing, keeps_trail=True)
        for masses, key, walk, payoffs in self.walks(walker, sums, table, chunk, self.trail_batch):
            stops = walk.exits
            if self.pays_along_paths:
                stops, payoffs = self._payoffs(walker, walk, masses, table)
                sizes = np.bincount(stops.owners, np.abs(payoffs))
                tallies.count_sizes(sizes, self.gradient_sizes(sums)[1])
            self.ghosts.forget_scores(walk)
            by_record = np.bincount(stops.records, payoffs * walker.scene.unit, len(walk.trail))
            trail.score_all(walk.trail, by_record.astype(float), derivatives)
            if self.ghosts.are_needed:
                cells, changes = self._changes(walker, walk, masses, table, key)
                np.add.at(derivatives[:, 0], cells, changes)
                tallies.count_sizes(changes, self.gradient_sizes(sums)[0])
        derivatives[:, 1] += self.measurement.absorption_term(table, sums)
        return sums | {"gradient": derivatives.T[: self.coefficients] / self.grid.cell_volume}

    def notes(self) -> list[str]:
        if not (thin := self.ghosts.thin).size:
            return []
        along = " along paths" * self.pays_along_paths
        ghosts = f", with ghosts in {thin.sum()} thin cells" * self.ghosts.are_needed
        return [f"coupled used its score form{along}{ghosts}, which is unbiased."]

    def walks(
        self, walker: Walker, sums: Sums, table: Array, chunk: Chunk, batch: int
    ) -> Iterator[tuple[Array, np.uint64, Walk, Array]]:
        """As `sweep`. Yields each batch's masses, key and walk, and the payoffs of its ends."""
        if self.tallies_fluence:
            walker = replace(walker, totals=sums["fluence"][0])
        latest: list[Walk] = []

        def propagate(particles: Particles, key: np.uint64) -> Ends:
            latest.append(walker.follow(particles, key))
            if self.pays_along_paths:  # the measurement reads the fluence after each batch
                walker.fold_fluence()
            return latest[-1].exits.ends

        for particles, key, _, payoffs in self.sweep(sums, table, chunk, batch, propagate):
            walk = latest.pop()
            if self.pays_along_paths and self.measurement.weight is not None:
                marks, values = self._payoffs(walker, walk, particles.masses, np.ones(1))
                sums["measured"] += values.sum()
                tallies.count_sizes(np.bincount(marks.owners, values), sums["measured_sizes"])
            yield particles.masses, key, walk, payoffs
        walker.fold_fluence()

    def _payoffs(
        self, walker: Walker, walk: Walk, masses: Array, table: Array
    ) -> tuple[Stops, Array]:
        """The stops that pay, and what each adds to the objective."""
        stops = walk.marks if self.pays_along_paths else walk.exits
        payoffs = self.measurement.payoffs(self.world, stops.ends, table) * masses[stops.owners]
        if self.pays_along_paths:
            payoffs *= self.ghosts.lengths(walker, stops.ends.places)
        return stops, payoffs

    def _changes(
        self, walker: Walker, walk: Walk, masses: Array, table: Array, key: np.uint64
    ) -> tuple[Array, Array]:
        """The thin cells of some marks, and what scattering there changes."""
        cells, changes = np.zeros(0, int), []
        forks = self.ghosts.fork(walker, walk, masses, key, self.pays_along_paths)
        for cells, ghosts, signed in forks:
            stops, payoffs = self._payoffs(walker, ghosts, signed, table)
            changes.append(np.bincount(stops.owners, payoffs, len(cells)))
        return cells, sum(changes, np.zeros(len(cells)))


def _points(cell_depth: float) -> int:
    """At how many points to tally a piece, for the least noise in a given time.

    The steps were measured on cube60b, skin and colin27; a point more or less changes 15% at most.
    """
    return 3 if cell_depth < 1.5 else 2 if cell_depth < 4 else 1
