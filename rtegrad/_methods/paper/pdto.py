"""P-DTO (the paper's Algorithm 3)."""

import numpy as np

from rtegrad._kernels.stepped import visits
from rtegrad._kernels.world import Ends, Particles
from rtegrad._methods.estimate import Request
from rtegrad._methods.paper.stepped import Stepped, SteppedMethod
from rtegrad._methods.particles.estimator import NO_PAYOFFS
from rtegrad._methods.particles.runs import MakeEstimator
from rtegrad._model.arrays import Array
from rtegrad._model.problem import Problem
from rtegrad._model.settings import Solver
from rtegrad._sampling.chunks import Chunk, Sums


class Pdto(Stepped):
    """Scores the derivative of each path's log-probability, times its payoff."""

    most_replicates = 16  # its paths are so cheap that each replicate's overhead shows
    misfit_paths = 0.25  # the score's own noise far outweighs the misfit's

    def differentiate(self, allocation: Array | None, table: Array, chunk: Chunk) -> Sums:
        sums, tally = self.new_sums(), visits.new_tally(self.grid.size, NO_PAYOFFS)

        def in_one_pass(particles: Particles, key: np.uint64) -> Ends:
            recorder = self.new_recorder(particles)
            own = tally._replace(payoffs=particles.masses)
            self.march(particles, key, visits.OnePass(own, recorder, table))
            return recorder.ends

        thin = self.steps.candidate_rate * self.steps.total <= visits.FEW_COLLISIONS
        if thin and self.measurement.is_density:
            # The kernel can look the payoffs up itself, which saves the replay.
            for _ in self.sweep(sums, NO_PAYOFFS, chunk, propagate=in_one_pass):
                pass
        else:
            for particles, key, _, payoffs in self.sweep(sums, table, chunk):
                self.march(particles, key, tally._replace(payoffs=payoffs))
        return sums | {"visits": tally.visits, "collisions": tally.collisions}

    def gradient_replicates(self, sums: list[Sums], counts: Array) -> Array:
        columns = np.array([one["visits"] for one in sums]).reshape(len(sums), self.grid.size, -1)
        losses, gains = np.einsum("ijk->ij", columns), np.array([one["collisions"] for one in sums])
        # A step scores -1, or alpha / (1 - alpha) = 1 / (1 - alpha) - 1 on a collision.
        chance = -np.expm1(-self.world.sigma * self.steps.length)
        np.divide(gains, chance, out=gains, where=gains != 0)
        gradients = np.stack([gains - losses, -losses][: self.coefficients], axis=1)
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


class PdtoMethod(SteppedMethod):
    def estimator(self, problem: Problem, solver: Solver, request: Request) -> MakeEstimator:
        return Pdto if request.gradient else Stepped


METHOD = PdtoMethod()
