"""The forms of `coupled` that follow particles from the source: branching, and the score."""

import numpy as np

from rtegrad._kernels import tallies
from rtegrad._kernels.continuous import paths
from rtegrad._kernels.continuous.observers import SCORE, Scores
from rtegrad._kernels.world import Ends, Particles, World
from rtegrad._methods.particles.estimator import Estimator
from rtegrad._model.arrays import Array
from rtegrad._model.problem import Experiment, Problem
from rtegrad._sampling.chunks import Chunk, Sums


class FromSource(Estimator):
    """In the cells marked `forked`, compares each path with ghosts that scatter there.

    In the others it scores collisions / sigma - length, which needs sigma well above zero.
    """

    def __init__(
        self, problem: Problem, experiment: Experiment, world: World, forked: Array
    ) -> None:
        super().__init__(problem, experiment, world)
        self.forked = np.array(forked.ravel(), dtype=bool)
        self.wanted = self.forked * 1.0
        self.forks = paths.FORKS if self.forked.any() else 0
        self.retraces = self.coefficients > 1 or bool(np.any(~self.forked & (world.sigma > 0)))
        self.gradient_cost = 1.0 + self.retraces + self.forks

    def differentiate(self, allocation: Array | None, table: Array, chunk: Chunk) -> Sums:
        sums, size = self.new_sums(), self.grid.size
        tally, changes = np.zeros(size, SCORE), np.zeros(size)
        batch = max(self.batch // max(self.forks // 2, 1), 1)
        for particles, key, ends, payoffs in self.sweep(sums, table, chunk, batch):
            if self.retraces:
                paying = np.flatnonzero(payoffs)
                paths.follow(self.world, particles, key, paying, Scores(tally, payoffs))
            if self.forks:
                cells, ghosts = self.ghosts(particles, key, ends)
                scores = self.measurement.payoffs(self.world, ghosts, table).reshape(cells.shape)
                scores = self.score_ghosts(particles, ends, payoffs, cells, scores, changes)
                tallies.count_sizes(scores, self.gradient_sizes(sums)[0])
        if not self.retraces:  # the payoffs then make no part of a gradient by themselves
            self.gradient_sizes(sums)[1] = 0
        gains = tally["collisions"] / np.where(self.world.sigma > 0, self.world.sigma, 1)
        sigma = np.where(self.forked, changes, gains - tally["length"])
        gradients = np.stack([sigma, -tally["length"]][: self.coefficients])
        sums["gradient"] = gradients / self.grid.cell_volume
        return sums

    def ghosts(self, particles: Particles, key: np.uint64, ends: Ends) -> tuple[Array, Ends]:
        """The cells where they fork, shaped (paths, forks), and their ends."""
        cells = np.empty((len(particles.masses), self.forks), np.int64)
        ghosts = Ends.empty(self.grid.dimension, cells.size, self.scored_parts)
        paths.branch(self.world, particles, key, ends.lengths, self.wanted, cells, ghosts)
        return cells, ghosts

    def score_ghosts(
        self,
        particles: Particles,
        ends: Ends,
        payoffs: Array,
        cells: Array,
        scores: Array,
        changes: Array,
    ) -> Array:
        """Turn the ghosts' payoffs into `scores`, and add those to their cells' changes.

        Returns the size of each path's scores.
        """
        scores *= particles.masses[:, None]
        scores -= payoffs[:, None]
        lengths = ends.lengths - particles.delays if len(particles.delays) else ends.lengths
        scores *= np.maximum(lengths, 0)[:, None] / self.forks
        tallies.deposit(cells.ravel(), scores.ravel(), changes)
        return np.einsum("ij->i", np.abs(scores) * self.wanted[cells])

    def notes(self) -> list[str]:
        if not np.any(~self.forked & (self.world.sigma > 0)):
            return ["coupled used its branching form, which is unbiased."]
        thin = f", branching in {self.forked.sum()} thin cells" if self.forks else ""
        return [f"coupled used its score form{thin}, which is unbiased."]
