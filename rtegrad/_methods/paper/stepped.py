"""The paper's forward solver (Algorithm 1), and P-DTO (Algorithm 3)."""

from functools import partial

import numpy as np

from rtegrad._kernels.stepped import block as step_block
from rtegrad._kernels.stepped import stepping
from rtegrad._kernels.stepped import visits as step_visits
from rtegrad._kernels.stepped import walk as step_walk
from rtegrad._kernels.world import Ends, Particles, World
from rtegrad._methods.particles.estimator import BATCH_SECONDS, LARGEST_BATCH, Estimator
from rtegrad._model.arrays import Array
from rtegrad._model.objectives import Density
from rtegrad._model.problem import Experiment, Problem
from rtegrad._sampling.chunks import Chunk, Sums

_COARSE_STEP_DEPTH = 0.2


class Stepped(Estimator):
    def __init__(self, problem: Problem, experiment: Experiment, world: World) -> None:
        super().__init__(problem, experiment, world)
        self.steps = step_block.build_steps(world, problem.steps)
        candidates = problem.steps * min(self.steps.candidate_rate, 1.0)
        self.path_seconds = 25e-9 + 8e-9 * candidates + 0.3e-9 * problem.steps
        self.batch = int(min(max(BATCH_SECONDS / self.path_seconds, 4), LARGEST_BATCH))

    def propagate(
        self, particles: Particles, key: np.uint64, tally: step_visits.PathTally | None = None
    ) -> Ends:
        ends = Ends.empty(self.grid.dimension, len(particles.masses), self.scored_parts)
        scratch = step_block.own_scratch(self.steps)
        stepping.march(self.world, self.steps, particles, key, scratch, ends, tally, None)
        return ends

    def notes(self) -> list[str]:
        return ["Time is stepped: the error bars leave out a bias of first order in time.step."]

    def warnings(self, samples: int) -> list[str]:
        found = []
        if self.steps.candidate_rate > _COARSE_STEP_DEPTH:
            found.append(
                f"One step spans up to {self.steps.candidate_rate:.3g} mean free paths, so the "
                "result is biased. Shorten time.step, or use the method coupled."
            )
        if self.steps.length > 1.001 * self.grid.spacing.min():
            found.append(
                "One step is longer than a cell, so particles skip cells and the result is "
                "biased. Shorten time.step, or use the method coupled."
            )
        return found


class Pdto(Stepped):
    """Scores the derivative of each path's log-probability, times its payoff."""

    most_replicates = 16  # its paths are so cheap that each replicate's overhead shows
    misfit_paths = 0.25  # the score's own noise far outweighs the misfit's

    def differentiate(self, allocation: Array | None, worth: Array, chunk: Chunk) -> Sums:
        sums, size, scratch = self.new_sums(), self.grid.size, step_block.own_scratch(self.steps)
        visits, collisions = np.zeros(size * step_walk.COLUMNS), np.zeros(size)
        queues = step_visits.new_queues()
        thin = self.steps.candidate_rate * self.steps.total <= step_visits.FEW_COLLISIONS
        if thin and isinstance(self.objective, Density):
            # The kernel can look the payoffs up itself, which saves the replay.
            tally = step_visits.PathTally(self.payoff_table(worth), visits, collisions, *queues)
            for _ in self.sweep(sums, None, chunk, propagate=partial(self.propagate, tally=tally)):
                pass
        else:
            for particles, key, _, payoffs in self.sweep(sums, worth, chunk):
                tally = step_visits.PathTally(payoffs, visits, collisions, *queues)
                stepping.march(self.world, self.steps, particles, key, scratch, None, tally, None)
        return sums | {"visits": visits, "collisions": collisions}

    def gradient_replicates(self, sums: list[Sums], counts: Array) -> Array:
        columns = np.array([one["visits"] for one in sums]).reshape(len(sums), self.grid.size, -1)
        visits, gains = np.einsum("ijk->ij", columns), np.array([one["collisions"] for one in sums])
        # A step scores -1, or alpha / (1 - alpha) = 1 / (1 - alpha) - 1 on a collision.
        chance = -np.expm1(-self.world.sigma * self.steps.length)
        np.divide(gains, chance, out=gains, where=gains != 0)
        gradients = np.stack([gains - visits, -visits][: self.coefficients], axis=1)
        return gradients * (self.steps.length / self.grid.cell_volume / counts[:, None, None])

    def warnings(self, samples: int) -> list[str]:
        depths = self.world.sigma * self.world.length
        blind = np.count_nonzero((depths * samples / self.grid.size < 1) & (depths < 0.05))
        found = super().warnings(samples)
        if blind and samples:
            found.append(
                f"sigma is zero or nearly so in {blind} of {self.grid.size} cells. pdto sees no "
                "collisions there, so its gradient is biased and cannot be trusted. Use the "
                "method coupled."
            )
        return found
