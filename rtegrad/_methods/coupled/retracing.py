"""The Jacobian of `coupled`: detected paths are retraced, and score lengths and collisions."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from rtegrad._kernels.continuous import paths
from rtegrad._kernels.continuous.observers import SCORE, Scores
from rtegrad._kernels.world import Ends
from rtegrad._methods.coupled.from_source import FromSource
from rtegrad._methods.estimate import Estimate
from rtegrad._methods.particles.estimator import NO_PAYOFFS
from rtegrad._methods.particles.large_fields import RunningField
from rtegrad._methods.particles.sampler import Deliver, Sampler, Tick
from rtegrad._methods.path_lengths import path_lengths, tissue_numbers
from rtegrad._methods.replicated import ReplicatedSensitivity
from rtegrad._model.arrays import Array
from rtegrad._model.problem import Problem
from rtegrad._model.statistics import Measured
from rtegrad._sampling.chunks import Chunk, Sums


class Retracing(FromSource):
    def __init__(
        self, problem: Problem, number: int, world: Any, forked: Array, coarsen: int
    ) -> None:
        super().__init__(problem, problem.experiments[number], world, forked)
        assert self.measurement.detectors is not None
        self.problem, self.number = problem, number
        self.channels = np.flatnonzero(self.measurement.detectors.in_use)
        self.columns = math.prod(self.measurement.shape[1:])
        self.blocks = problem.grid.coarse_numbers(coarsen)
        self.shape = (len(self.channels), 2, self.columns, int(self.blocks[-1]) + 1)
        labels = np.ones(1) if problem.medium.labels is None else problem.medium.labels.ravel()
        tissues, self.tissue_count = tissue_numbers(problem, labels)
        self.tissues = np.broadcast_to(tissues, self.blocks.shape)
        self.path_seconds *= 1 + self.forks
        self.cells_kept = 1

    def measure(self, allocation: Array | None, chunk: Chunk) -> Sums:
        sums, world, size = self.new_sums(), self.world, self.grid.size
        tallies = np.zeros((len(self.channels), self.columns, size), SCORE)
        changes = np.zeros(tallies.shape if self.forks else (*tallies.shape[:2], 1))
        for particles, key, ends, _ in self.sweep(
            sums, NO_PAYOFFS, chunk, max(self.batch // max(self.forks // 2, 1), 1)
        ):
            ghosts = self.ghosts(particles, key, ends) if self.forks else None
            masses, detected, read = particles.masses, *self._detected(ends)
            seen = self._detected(ghosts[1]) if ghosts else None
            for channel, column in np.ndindex(tallies.shape[:2]):
                table, payoffs = (
                    np.zeros((self.measurement.shape[0], self.columns)),
                    np.zeros(len(masses)),
                )
                table[self.channels[channel], column] = 1
                payoffs[detected] = self.measurement.payoffs(world, read, table) * masses[detected]
                observer = Scores(
                    tallies[channel, column], payoffs, np.zeros(0, np.int64), math.inf
                )
                paths.follow(world, particles, key, np.flatnonzero(payoffs), observer)
                if ghosts and seen:
                    scores = np.zeros(ghosts[0].shape)
                    scores.flat[seen[0]] = self.measurement.payoffs(world, seen[1], table)
                    self.score_ghosts(
                        particles, ends, payoffs, ghosts[0], scores, changes[channel, column]
                    )
        jacobian = np.zeros(self.shape)
        by_tissue = np.zeros((*tallies.shape[:2], 2, self.tissue_count))
        for channel, column in np.ndindex(tallies.shape[:2]):
            lengths, collisions = (
                tallies[channel, column][name] for name in ("length", "collisions")
            )
            scored = collisions / np.where(world.sigma > 0, world.sigma, 1) - lengths
            sigma = np.where(self.forked, changes[channel, column] * self.wanted, scored)
            jacobian[channel, :, column] = [
                np.bincount(self.blocks, one) for one in (sigma, -lengths)
            ]
            by_tissue[channel, column] = [
                np.bincount(self.tissues, one, self.tissue_count + 1)[:-1]
                for one in (sigma, -lengths)
            ]
        return sums | {"jacobian": jacobian, "by_tissue": by_tissue}

    def _detected(self, ends: Ends) -> tuple[Array, Ends]:
        """The few ends that any detector reads, so that each reading need look at no others."""
        table = np.ones((self.measurement.shape[0], self.columns))
        table[:, 1::2] = math.e  # no phase makes the two parts cancel
        found = np.flatnonzero(self.measurement.payoffs(self.world, ends, table))
        return found, Ends(*(part.take(found, axis=-1) if part.size else part for part in ends))


class RetracingSampler(Sampler):
    estimator: Retracing

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._jacobian = RunningField(math.prod(self.estimator.shape))

    def _take(self, budget: int, tick: Tick, deliver: Deliver) -> None:
        def keep(replicate: int, sums: Sums) -> None:
            self._jacobian.add(sums.pop("jacobian").reshape(1, -1), sums["count"])
            deliver(replicate, sums)

        super()._take(budget, tick, keep)

    def estimate(self) -> Estimate:
        estimator, found, replicates = self.estimator, self._jacobian.measured(), self.replicates()
        found = Measured(
            found.value.reshape(estimator.shape), found.stderr.reshape(estimator.shape)
        )
        readings = np.array([one for one, _ in replicates])
        sums = np.array([one["by_tissue"] / one["count"][0] for _, one in replicates])
        cells, channels = np.arange(estimator.shape[-1]), []
        for row, detector in enumerate(estimator.channels.tolist()):
            own = readings[:, detector].reshape(len(readings), -1)
            lengths = path_lengths(estimator.problem, sums[:, row, :, 1], own)
            maps = (estimator.number, detector, cells, found[row][0], found[row][1], lengths)
            channels.append(ReplicatedSensitivity(*maps, own, own, sums[:, row]))
        return replace(super().estimate(), jacobian=tuple(channels))
