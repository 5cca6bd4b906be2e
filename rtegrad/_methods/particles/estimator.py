"""What the particle methods share: launching particles, and scoring where their paths end."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from rtegrad._kernels import tallies
from rtegrad._kernels.continuous import paths
from rtegrad._kernels.launching import build_launcher
from rtegrad._kernels.world import EndParts, Ends, Particles, World
from rtegrad._model import velocity
from rtegrad._model.arrays import Array
from rtegrad._model.objectives import (
    Detectors,
    Linear,
    Objective,
    PhaseSpace,
    measurement_per_mass,
    measurement_shape,
)
from rtegrad._model.problem import Experiment, Problem
from rtegrad._sampling.carriers import SIZES
from rtegrad._sampling.chunks import Chunk, Sums

LARGEST_BATCH = 192000  # paths; no power of two, so that rows do not share cache sets
BATCH_SECONDS = 0.05


class Estimator:
    """One experiment's sampling. It never changes, and is sent whole to each worker.

    By itself it is the forward problem in continuous time. Subclasses add a gradient. `worth` is
    dJ/d(measurement), and a `allocation` says which cells to sample more.
    """

    parts = 1  # forward tallies of a replicate that are kept apart, as further replicates
    most_replicates = 32
    measures_too = True  # the gradient's particles also measure the forward solution
    balances = False  # its budget covers the misfit's pass too, and a pilot divides it
    misfit_paths = 1.0  # otherwise, that pass has this many paths for each of the budget
    gradient_cost = 2.0  # of one sample, in forward paths

    def __init__(self, problem: Problem, experiment: Experiment, world: World) -> None:
        self.grid = problem.grid
        self.world = world
        self.objective = experiment.objective
        self.coefficients = len(problem.medium.coefficients)
        self.launcher = build_launcher(experiment.source, problem.grid)
        self.path_seconds = modelled_path_seconds(problem)
        self.batch = int(min(max(BATCH_SECONDS / self.path_seconds, 64), LARGEST_BATCH))
        self.shape = measurement_shape(self.objective, self.grid)
        self.scored_parts = _scored_parts(self.objective, world)
        if isinstance(self.objective, Linear):
            self.weight = self.objective.weight.for_sampling()
        if isinstance(self.objective, Detectors):
            detectors = self.objective
            arrays = (detectors.positions, detectors.radii, detectors.gates * problem.medium.speed)
            self.sensors = tallies.Sensors(*(np.array(array, dtype=float) for array in arrays))

    def propagate(self, particles: Particles, key: np.uint64) -> Ends:
        ends = Ends.empty(self.grid.dimension, len(particles.masses), EndParts())
        everyone = np.arange(len(particles.masses))
        paths.follow(self.world, particles, key, everyone, ends, particles.masses, None)
        paths.finish(self.world, ends)
        return ends

    def worthwhile_paths(self, count: int) -> int:
        """How many paths a replicate should measure with, when its share is `count`."""
        return count

    def measure(self, allocation: Array | None, chunk: Chunk) -> Sums:
        """Sums that, divided by their `count`, estimate the forward solution."""
        sums = self.new_sums()
        for _ in self.sweep(sums, None, chunk):
            pass
        return sums

    def differentiate(self, allocation: Array | None, worth: Array, chunk: Chunk) -> Sums:
        """Sums for the gradient of sum(worth * measurement)."""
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
        places = self.grid.size + 2 * self.grid.dimension
        sums = {
            "count": np.zeros(self.parts),
            "initial": np.zeros(1),
            "absorbed": np.zeros(1),
            "places": np.zeros((self.parts, places)),
        }
        if isinstance(self.objective, Linear | PhaseSpace | Detectors):
            sums["measured"] = np.zeros((self.parts, math.prod(self.shape)))
        if isinstance(self.objective, Detectors):
            return sums | {"reading_moments": np.zeros((*self.shape, 4))}
        return sums | {"measured_sizes": np.zeros(SIZES, np.int64)}

    def gradient_sizes(self, sums: Sums) -> Array:
        """Counts of the sizes of what paths add: by their differences, and by their payoffs."""
        return sums.setdefault("gradient_sizes", np.zeros((2, SIZES), np.int64))

    def sweep(
        self,
        sums: Sums,
        worth: Array | None,
        chunk: Chunk,
        batch: int | None = None,
        propagate: Callable[[Particles, np.uint64], Ends] | None = None,
    ) -> Iterator[tuple[Particles, np.uint64, Ends, Array]]:
        """Launch a chunk's particles and tally their ends into `sums`, batch by batch.

        Yields each batch with its key, its ends, and what each path adds to the objective.
        """
        table = None if worth is None else self.payoff_table(worth)
        for number, (count, keys) in enumerate(chunk.batches(batch or self.batch, self.parts)):
            part = number % self.parts
            particles, initial = self.launcher.launch(self.world, keys, count)
            ends = (propagate or self.propagate)(particles, keys[2])
            masses = particles.masses
            sums["count"][part] += count
            sums["initial"] += initial
            if self.world.absorbs:
                masses = masses * ends.survival
                sums["absorbed"] += (particles.masses - masses).sum()
            tallies.deposit(ends.places, masses, sums["places"][part])
            measured = sums["measured"][part] if "measured" in sums else None
            moments = sums.get("reading_moments")
            payoffs = self._score(ends, masses, table, measured, moments, initial / count)
            if isinstance(self.objective, Linear):  # these count for the gradient too
                tallies.count_sizes(payoffs, sums["measured_sizes"])
            else:
                if moments is None:
                    tallies.count_sizes(self.inside(ends, masses), sums["measured_sizes"])
                if table is not None:
                    tallies.count_sizes(payoffs, self.gradient_sizes(sums)[1])
            yield particles, keys[2], ends, payoffs

    def payoff_table(self, worth: Array) -> Array:
        """The payoff of a unit of mass in each entry of the measurement, then 0 for escapes."""
        if isinstance(self.objective, Linear | Detectors):
            return np.array(worth, dtype=float)
        table = np.zeros(worth.size + 2 * self.grid.dimension * (worth.size // self.grid.size))
        table[: worth.size] = worth.ravel() * measurement_per_mass(self.objective, self.grid)
        return table

    def payoffs(self, ends: Ends, table: Array) -> Array:
        """What a unit of mass at the start of each path adds to the objective."""
        return self._score(ends, ends.survival if self.world.absorbs else None, table, None)

    def _score(
        self,
        ends: Ends,
        masses: Array | None,
        table: Array | None,
        measured: Array | None,
        moments: Array | None = None,
        unit: float = 1.0,
    ) -> Array:
        """Add the masses to `measured`; return their payoffs, which need a `table` to be valid.

        Without masses, each is 1.
        """
        objective = self.objective
        if isinstance(objective, Linear):
            payoffs = self.weight(ends.points, ends.directions)
            if (weights := self.inside(ends, masses)) is not None:
                total = tallies.weigh(payoffs, weights)
                if measured is not None:
                    measured += total
            return payoffs
        payoffs = np.empty(len(ends.places))
        if isinstance(objective, Detectors):
            masses = np.ones(len(payoffs)) if masses is None else masses
            readings = np.zeros(self.shape) if measured is None else measured.reshape(self.shape)
            worth = np.zeros(self.shape) if table is None else table
            moments = np.zeros((*self.shape, 4)) if moments is None else moments
            tallied = (readings, moments, unit or 1.0)
            tallies.detect(self.world, self.sensors, ends, masses, worth, *tallied, payoffs)
            return payoffs * masses
        entries = ends.places
        if isinstance(objective, PhaseSpace):
            entries = entries * objective.bins + velocity.bin_index(ends.directions, objective.bins)
            if measured is not None:
                kept = np.minimum(entries, len(measured) - 1)
                tallies.deposit(kept, self.inside(ends, masses), measured)
        if table is not None:
            tallies.look_up(table, entries, masses, payoffs)
        return payoffs

    def inside(self, ends: Ends, masses: Array | None) -> Array | None:
        """The masses, with those of paths that left the box set to zero."""
        if all(self.grid.periodic):
            return masses
        return (ends.places < self.grid.size) * (1.0 if masses is None else masses)


def _scored_parts(objective: Objective | None, world: World) -> EndParts:
    weighs_velocity = isinstance(objective, Linear) and objective.weight.uses_velocity
    return EndParts(
        points=isinstance(objective, Linear | Detectors),
        directions=weighs_velocity or isinstance(objective, PhaseSpace),
        survival=world.absorbs,
        lengths=isinstance(objective, Detectors),
    )


def typical_path_length(problem: Problem) -> float:
    """Roughly how far a particle flies before time is up or it leaves the box."""
    grid = problem.grid
    widths = grid.extent[~np.array(grid.periodic)]
    if widths.size == 0:
        return problem.path_length
    transport = float(problem.medium.sigma.mean()) * (1 - problem.medium.anisotropy)
    return min(problem.path_length, widths.min() * (2 + transport * widths.min() / 8))


def modelled_path_seconds(problem: Problem) -> float:
    """A guess at one path's cost. Work is divided by this, never by the clock, so bits repeat."""
    sigma = problem.medium.sigma
    per_length = 20e-9 * max(float(sigma.mean()), float(sigma.max()) / 64)
    per_length += 2e-9 / problem.grid.spacing.min()
    return 30e-9 + float(per_length * typical_path_length(problem))
