"""The Jacobian of `coupled`: plain paths, of which the detected ones are traced back."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from rtegrad._kernels.world import World
from rtegrad._measurements.readings import Readings
from rtegrad._methods.coupled.in_tissue import InTissue
from rtegrad._methods.estimate import Estimate
from rtegrad._methods.particles.estimator import NO_PAYOFFS
from rtegrad._methods.particles.ghosts import thin_cells
from rtegrad._methods.particles.large_fields import RunningField
from rtegrad._methods.particles.patches import Patches
from rtegrad._methods.particles.sampler import Deliver, Sampler, Tick
from rtegrad._methods.particles.tracing import ABSORPTION, SIGMA, Trace, Tracer
from rtegrad._methods.path_lengths import path_lengths, tissue_numbers
from rtegrad._methods.replicated import ReplicatedSensitivity
from rtegrad._model.arrays import Array
from rtegrad._model.problem import Experiment, Problem
from rtegrad._model.statistics import Measured
from rtegrad._sampling.chunks import Chunk, Sums


class Retracing(InTissue):
    def __init__(
        self, patches: Patches, problem: Problem, experiment: Experiment, world: World
    ) -> None:
        super().__init__(problem, experiment, world, thin_cells(problem))
        assert isinstance(self.measurement, Readings)
        self.problem, self.number = problem, problem.experiments.index(experiment)
        self.tracer = Tracer(world, self.measurement, patches.of_cells, self.ghosts)
        self.channels = np.flatnonzero(self.measurement.detectors.in_use)
        self.cells, self.first_patches = np.unique(patches.coarse_cells, return_index=True)
        self.tissues, self.tissue_count = tissue_numbers(problem, patches.labels)
        self.shape = (len(self.channels), len(self.cells), 2, math.prod(self.measurement.shape[1:]))
        self.path_seconds *= self.gradient_cost - 1
        self.cells_kept = 1

    def measure(self, allocation: Array | None, chunk: Chunk) -> Sums:
        sums, rows = self.new_sums(), np.arange(len(self.tissues))
        totals = np.zeros((len(self.channels), len(rows), *self.shape[2:]))
        readings = np.arange(self.shape[-1])
        traces = [
            Trace(int(n), readings, rows, own) for n, own in zip(self.channels, totals, strict=True)
        ]
        walker = replace(self.walker, mark_spacing=self.mark_spacing, keeps_trail=True)
        for masses, key, walk, _ in self.walks(walker, sums, NO_PAYOFFS, chunk, self.trail_batch):
            self.tracer.add(traces, walker, walk, masses, key)
        by_tissue = [totals[:, self.tissues == n].sum(axis=1) for n in range(self.tissue_count)]
        if len(self.cells) < len(rows):
            totals = np.add.reduceat(totals, self.first_patches, axis=1)
        return sums | {"jacobian": totals, "by_tissue": np.stack(by_tissue, axis=-1).swapaxes(1, 2)}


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
        value, stderr = (
            np.moveaxis(one.reshape(estimator.shape), 1, -1) for one in (found.value, found.stderr)
        )
        readings = np.array([one for one, _ in replicates])
        sums = np.array([one["by_tissue"] / one["count"][0] for _, one in replicates])
        channels = []
        for row, detector in enumerate(estimator.channels.tolist()):
            own = readings[:, detector].reshape(len(readings), -1)
            maps = Measured(value[row], stderr[row])
            channels.append(
                ReplicatedSensitivity(
                    source=estimator.number,
                    detector=detector,
                    cells=estimator.cells,
                    sigma=maps[SIGMA],
                    absorption=maps[ABSORPTION],
                    sums=Measured.mean_of(sums[:, row].sum(axis=-1)),
                    path_lengths=path_lengths(estimator.problem, sums[:, row, :, ABSORPTION], own),
                    readings=own,
                    divisors=own,
                    by_tissue=sums[:, row],
                )
            )
        return replace(super().estimate(), jacobian=tuple(channels))
