"""P-OTD (the paper's Algorithm 2), with velocity bins in place of its sort."""

import math
from functools import partial

import numpy as np

from rtegrad._kernels import tallies
from rtegrad._kernels.stepped.observers import BinTally
from rtegrad._kernels.world import World
from rtegrad._methods.estimate import Request
from rtegrad._methods.paper.stepped import Stepped, SteppedMethod
from rtegrad._methods.particles.runs import MakeEstimator
from rtegrad._model import velocity
from rtegrad._model.arrays import Array
from rtegrad._model.measurement import FINAL_STATE
from rtegrad._model.problem import Experiment, Problem
from rtegrad._model.settings import Solver
from rtegrad._sampling.chunks import Chunk, Sums

_TABLE_BYTES = 8 * 10**6  # of one replicate; beyond this, neighbouring steps share a time slot
_FEWEST_SLOTS = 8
_FEW_PARTICLES_A_BIN = 16


def table_shape(problem: Problem, particles: int) -> tuple[int, int, int, int]:
    """Time slots, velocity bins, cells, and the two sums.

    Wide bins blur the velocity, and narrow ones stay empty; either shrinks the gradient.
    """
    grid = problem.grid
    factor, least, most = ((2.2, 4, 64), (3.2, 8, 64), (6.4, 8, 200))[grid.dimension - 1]
    wanted = min(max(factor * (particles / grid.size) ** 0.25, least), most)
    bins = velocity.bin_count(grid.dimension, 2 * round(wanted / 2))
    # A slot stays shorter than the flight across two cells, so that it blurs little more than they.
    fewest = max(math.ceil(problem.path_length / (2 * grid.spacing.min())), _FEWEST_SLOTS)
    slots = min(problem.steps, max(_TABLE_BYTES // (16 * grid.size * bins), fewest))
    return slots, bins, grid.size, 2


class Potd(Stepped):
    """Pools all particles before the quadrature in velocity; a jackknife gives the error."""

    gradient_cost = 3.0
    most_replicates = 8  # each has a table
    parts = 4

    def __init__(
        self, problem: Problem, experiment: Experiment, world: World, particles: int
    ) -> None:
        super().__init__(problem, experiment, world)
        self.table_shape = table_shape(problem, particles)

    def differentiate(self, allocation: Array | None, table: Array, chunk: Chunk) -> Sums:
        sums = self.new_sums()
        slots, bins, cells, _ = self.table_shape
        binned = sums["table"] = np.zeros((slots, bins * cells, 2))
        bands, sectors = (*velocity.bin_shape(self.grid.dimension, bins), 1)[:2]
        for particles, key, _, payoffs in self.sweep(sums, table, chunk):
            first_bins = velocity.bin_index(particles.directions, bins)
            tally = BinTally(particles.masses, payoffs, first_bins, (bands, sectors), binned)
            self.march(particles, key, tally)
        return sums

    def gradient_replicates(self, sums: list[Sums], counts: Array) -> Array:
        """Replicates whose mean is the pooled estimate, and whose spread is the jackknife's."""
        slots, bins, cells, _ = self.table_shape
        tables = tuple(one["table"].reshape(slots, bins, -1) for one in sums)
        quadratures = np.zeros((len(tables) + 1, cells))
        scratch = np.empty((bins, 2 * cells)), np.empty((4, cells))
        tallies.velocity_quadratures(tables, *scratch, quadratures)
        pooled = quadratures[-1] / counts.sum()
        without = quadratures[:-1] / (counts.sum() - counts[:, None])
        gradients = [pooled - (len(tables) - 1) * (without - without.mean(axis=0))]
        if self.coefficients > 1:
            payoffs = np.array([table[..., 1::2].sum(axis=(0, 1)) for table in tables])
            gradients.append(-payoffs / counts[:, None])
        return np.stack(gradients, axis=1) * (self.steps.length / self.grid.cell_volume)

    def notes(self) -> list[str]:
        slots, bins, _, _ = self.table_shape
        note = f"potd averages over {bins} velocity bins"
        if slots < self.steps.total:
            note += f", and pools the {self.steps.total} steps in {slots} time slots to save memory"
        return [*super().notes(), f"{note}; the error bars leave out that bias too."]

    def warnings(self, samples: int) -> list[str]:
        found = super().warnings(samples)
        _, bins, cells, _ = self.table_shape
        if 0 < samples < _FEW_PARTICLES_A_BIN * cells * bins:
            found.append(
                f"With {samples / cells:.3g} particles a cell, many velocity bins are empty and "
                "potd is biased towards zero; more runs do not cure that. Use more particles, or "
                "the method coupled."
            )
        return found


class PotdMethod(SteppedMethod):
    memory_remedy = ", or the method coupled"

    def can(self, ability: str, gradient: bool) -> bool:
        return ability == FINAL_STATE if gradient else super().can(ability, gradient)

    def memory(self, problem: Problem, solver: Solver, gradient: bool, threads: int) -> int:
        tables = gradient * (Potd.most_replicates * (len(problem.experiments) + 2) + 3 * threads)
        table = 8 * math.prod(table_shape(problem, solver.particles))
        return super().memory(problem, solver, gradient, threads) + table * tables

    def estimator(self, problem: Problem, solver: Solver, request: Request) -> MakeEstimator:
        return partial(Potd, particles=solver.particles) if request.gradient else Stepped


METHOD = PotdMethod()
