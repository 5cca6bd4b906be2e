"""What the particle methods share: launching particles, and scoring where their paths end."""

from collections.abc import Callable, Iterator

import numpy as np

from rtegrad._kernels import tallies
from rtegrad._kernels.continuous import paths
from rtegrad._kernels.launching import build_launcher
from rtegrad._kernels.world import Ends, Particles, World
from rtegrad._model.arrays import Array
from rtegrad._model.problem import Experiment, Problem
from rtegrad._model.surface import Surface
from rtegrad._sampling.carriers import SIZES
from rtegrad._sampling.chunks import Chunk, Sums

LARGEST_BATCH = 192000  # paths; no power of two, so that rows do not share cache sets
BATCH_SECONDS = 0.05
NO_PAYOFFS = np.zeros(0)  # the table of a pass that only measures


class Estimator:
    """One experiment's sampling. It never changes, and is sent whole to each worker.

    By itself it is the forward problem in continuous time. Subclasses add a gradient. A payoff
    `table` holds the adjoint source, and an `allocation` says which cells to sample more.
    """

    parts = 1  # forward tallies of a replicate that are kept apart, as further replicates
    most_replicates = 32
    measures_too = True  # the gradient's particles also measure the forward solution
    misfit_paths = 1.0  # of the misfit's pass, for each of the budget, where no pilot decides
    gradient_cost = 2.0  # of one sample, in forward paths
    chunk_seconds = 0.0  # the least modelled cost that makes a chunk worth its tallies

    def __init__(self, problem: Problem, experiment: Experiment, world: World) -> None:
        self.grid, self.is_steady = problem.grid, problem.is_steady
        self.world = world
        self.experiment, self.measurement = experiment, experiment.measurement
        self.coefficients = len(problem.medium.coefficients)
        self.launcher = build_launcher(experiment.source, Surface(problem.grid, problem.medium))
        self.path_seconds = modelled_path_seconds(problem)
        self.batch = int(min(max(BATCH_SECONDS / self.path_seconds, 64), LARGEST_BATCH))
        # Steady light has no final density, so one place stands for all cells.
        self.cells_kept = 1 if problem.is_steady else problem.grid.size
        self.scored_parts = self.measurement.end_parts._replace(survival=world.absorbs)

    def propagate(self, particles: Particles, key: np.uint64) -> Ends:
        return paths.propagate(self.world, particles, key)

    def worthwhile_paths(self, count: int) -> int:
        """How many paths a replicate should measure with, when its share is `count`."""
        return count

    def measure(self, allocation: Array | None, chunk: Chunk) -> Sums:
        """Sums that, divided by their `count`, estimate the forward solution."""
        sums = self.new_sums()
        for _ in self.sweep(sums, NO_PAYOFFS, chunk):
            pass
        return sums

    def differentiate(self, allocation: Array | None, table: Array, chunk: Chunk) -> Sums:
        """Sums for the gradient of the objective whose payoff table this is."""
        raise TypeError("the forward estimator has no gradient")

    def gradient_replicates(self, sums: list[Sums], counts: Array) -> Array:
        """Each replicate's gradients, shaped (replicates, coefficients, cells)."""
        return np.array([one["gradient"] / count for one, count in zip(sums, counts, strict=True)])

    def notes(self) -> list[str]:
        """What a user should know about how the gradient was made."""
        return []

    def warnings(self, samples: int) -> list[str]:
        """Reasons to distrust the gradient, beyond its error bars."""
        return []

    def new_sums(self) -> Sums:
        places = self.cells_kept + 2 * self.grid.dimension + 1
        return self.measurement.new_sums(self.parts) | {
            "count": np.zeros(self.parts),
            "initial": np.zeros(1),
            "absorbed": np.zeros(1),
            "specular": np.zeros(1),
            "places": np.zeros((self.parts, places)),
            "measured_sizes": np.zeros(SIZES, np.int64),
        }

    def gradient_sizes(self, sums: Sums) -> Array:
        """Counts of the sizes of what paths add: by their differences, and by their payoffs."""
        return sums.setdefault("gradient_sizes", np.zeros((2, SIZES), np.int64))

    def sweep(
        self,
        sums: Sums,
        table: Array,
        chunk: Chunk,
        batch: int | None = None,
        propagate: Callable[[Particles, np.uint64], Ends] | None = None,
    ) -> Iterator[tuple[Particles, np.uint64, Ends, Array]]:
        """Launch a chunk's particles and tally their ends into `sums`, batch by batch.

        Yields each batch with its key, its ends, and what each path adds to the objective.
        """
        for number, (count, keys) in enumerate(chunk.batches(batch or self.batch, self.parts)):
            part = number % self.parts
            particles, initial, specular, missed = self.launcher.launch(self.world, keys, count)
            ends = (propagate or self.propagate)(particles, keys[2])
            masses = particles.masses
            sums["count"][part] += count
            sums["initial"][0] += initial
            if specular or missed:
                sums["specular"][0] += specular
                sums["places"][part, -1] += missed
            if self.world.absorbs:
                masses = masses * ends.survival
                sums["absorbed"][0] += (particles.masses - masses).sum()
            merged = self.grid.size - self.cells_kept
            places = np.maximum(ends.places - merged, 0) if merged else ends.places
            tallies.deposit(places, masses, sums["places"][part])
            arrived = tallies.Batch(ends, masses, initial / count or 1.0, part)
            yield particles, keys[2], ends, self.score(arrived, table, sums)

    def score(self, arrived: tallies.Batch, table: Array, sums: Sums) -> Array:
        payoffs = self.measurement.tally(self.world, arrived, table, sums)
        if table.size > 1:  # otherwise the measurement's own count says the same
            tallies.count_sizes(payoffs, self.gradient_sizes(sums)[1])
        return payoffs


def modelled_path_seconds(problem: Problem) -> float:
    """A guess at one path's cost. Work is divided by this, never by the clock, so bits repeat."""
    medium = problem.medium
    per_length = 20e-9 * max(medium.mean.sigma, float(medium.sigma.max()) / 64)
    per_length += 2e-9 / problem.grid.spacing.min()
    return 30e-9 + float(per_length * problem.typical_length)
