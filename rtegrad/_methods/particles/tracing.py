"""Jacobians without bias: each detected path is traced back along its trail."""

from typing import NamedTuple

import numpy as np

from rtegrad._kernels.tissue import trail
from rtegrad._kernels.tissue.ends import Stops
from rtegrad._kernels.world import World
from rtegrad._measurements.readings import Readings
from rtegrad._methods.particles.ghosts import Ghosts
from rtegrad._methods.particles.walking import Walk, Walker
from rtegrad._model.arrays import Array

SIGMA, ABSORPTION = range(2)


class Trace(NamedTuple):
    """One channel's derivatives, as they are added up."""

    detector: int
    readings: Array  # the numbers of those that it holds
    rows: Array  # of each patch; the last row takes the patches that are left out
    totals: Array  # (rows, sigma and absorption, readings)


class Tracer(NamedTuple):
    world: World
    readings: Readings
    patches: Array  # of each cell
    ghosts: Ghosts | None  # for sigma in thin cells

    def add_scores(self, traces: list[Trace], walker: Walker, walk: Walk, masses: Array) -> None:
        """Add the derivatives by the collisions and the lengths of the walk's detected paths."""
        if self.ghosts:
            self.ghosts.forget_scores(walk)
        for trace, hits, amounts in self._hits(traces, walk.exits, masses):
            amounts *= walker.scene.unit
            records = walk.exits.records[hits]
            trail.score_hits(walk.trail, records, amounts, self.patches, trace.rows, trace.totals)

    def add(
        self, traces: list[Trace], walker: Walker, walk: Walk, masses: Array, key: np.uint64
    ) -> None:
        """Add all derivatives of the walk's detected paths, whose particles had these masses."""
        self.add_scores(traces, walker, walk, masses)
        if not (self.ghosts and self.ghosts.are_needed):
            return
        for cells, ghosts, signed in self.ghosts.fork(walker, walk, masses, key):
            for trace, hits, amounts in self._hits(traces, ghosts.exits, signed):
                rows = trace.rows[self.patches[cells[ghosts.exits.owners[hits]]]]
                np.add.at(trace.totals[:, SIGMA], rows, amounts)

    def _hits(
        self, traces: list[Trace], exits: Stops, masses: Array
    ) -> list[tuple[Trace, Array, Array]]:
        """For each channel that has any: the exits that it reads, and their amounts."""
        reached, found = self.readings.reached(self.world, exits.ends), []
        for trace in traces:
            if len(hits := np.flatnonzero(reached[trace.detector])):
                arrived = masses[exits.owners[hits]] * exits.ends.survival[hits]
                shares = self.readings.shares(exits.ends.lengths[hits]).take(trace.readings, axis=1)
                found.append((trace, hits, arrived[:, None] * shares))
        return found
