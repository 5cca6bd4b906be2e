"""One optode's field: sampling it, and the sums of its replicates."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rtegrad._kernels.moments import bank, tally, walk
from rtegrad._kernels.simd.memory import aligned
from rtegrad._kernels.tallies import Batch
from rtegrad._kernels.world import Ends, World
from rtegrad._methods.reciprocal.patches import Patches
from rtegrad._model.arrays import Array
from rtegrad._model.measurement import EndParts, Measurement
from rtegrad._sampling.chunks import Chunk, Sums, stop_if_cancelled

_BATCH, _EXITS = 2**14, 2**13


@dataclass(frozen=True, eq=False)
class Stage:
    """What all optodes share."""

    world: World
    patches: Patches
    homes: Array  # each patch's block of the pilot
    clock: tally.Clock
    youths: Array  # in each block: the transport depths before a path may take the shortcut


@dataclass(frozen=True, eq=False)
class Optode:
    """A source, or an adjoint one. A misfit's launcher is None, as each replicate has its own."""

    launcher: Any
    unit: float  # the mass of a path, roughly; it is sampled as a weight of 1
    importance: Array  # of each block, and 1 where it starts
    kept: Array  # the patches that it tallies
    readings: Measurement | None = None  # what its paths are read by when they leave


def sample(stage: Stage, optode: Optode, launcher: Any, most_pieces: float, chunk: Chunk) -> Sums:
    """The moments are in units of the optode's, times the importance, so that float32 holds them.

    Only a pilot may set `most_pieces`, which cuts the sample short.
    """
    world, patches, kept, readings = stage.world, stage.patches, optode.kept, optode.readings
    steering = np.zeros((len(patches) + 1, 4))
    steering[:, 0], steering[:-1, 1] = len(kept), optode.importance[stage.homes]
    steering[kept, 0] = np.arange(len(kept))
    steering[:-1, 2] = stage.youths[stage.homes]
    guide = walk.Guide(patches.of_cells, steering)
    table = aligned(len(kept) + 1, stage.clock.columns, tally.MOMENTS)
    table[:] = 0
    dimension, stack, progress = len(world.axes), bank.Bank.empty(), np.zeros(5, np.int64)
    exits = Ends.empty(dimension, _EXITS * (readings is not None), EndParts())
    sums = {} if readings is None else readings.new_sums(2)
    sums["initial"], unit = np.zeros(1), (launcher and launcher.mass) or optode.unit
    for count, keys in chunk.batches(_BATCH):
        launch = (launcher or optode.launcher).launch(world, keys, count)
        starts = aligned(bank.ROWS, len(launch.particles.masses))
        bank.set_out(world, launch.particles, starts)
        starts[bank.WEIGHT] /= unit
        sums["initial"] += launch.mass
        progress[: walk.PIECES] = 0
        while progress[walk.LIVE] or progress[walk.STARTED] < starts.shape[1]:
            stop_if_cancelled()
            walk.walk(world, guide, stage.clock, starts, keys[2], stack, table, exits, progress)
            if readings is not None:
                _read(world, readings, exits, int(progress[walk.EXITS]), unit, sums)
            if progress[walk.PIECES] > most_pieces:
                break
    packed = np.empty((len(kept), stage.clock.columns, tally.KEPT), np.float32)
    shape = patches.centroids[kept], patches.sharpness[kept]
    scales = steering[kept, 1] * (unit / optode.unit / world.spacing[0])
    tally.pack(table, *shape, scales, dimension, packed)
    return sums | {
        "moments": packed,
        "count": np.array([chunk.size]),
        "pieces": progress[[walk.PIECES]],
    }


def _read(
    world: World, readings: Measurement, exits: Ends, count: int, unit: float, sums: Sums
) -> None:
    """The sums' first part gets the masses, and the second those times the optical lengths."""
    masses, unused = exits.survival[:count] * unit, np.zeros(0)
    readings.tally(world, Batch(exits, masses, unit, 0), unused, sums)
    uncounted = sums | {"reading_moments": np.zeros_like(sums["reading_moments"])}
    readings.tally(world, Batch(exits, masses * exits.lengths[:count], unit, 1), unused, uncounted)


@dataclass(eq=False)
class Field:
    """An optode's sums so far, for each replicate."""

    optode: Optode
    moments: Array
    sums: list[Sums] = field(default_factory=list)

    @classmethod
    def empty(cls, optode: Optode, columns: int, replicates: int) -> "Field":
        moments = np.zeros((replicates, len(optode.kept), columns, tally.KEPT), np.float32)
        return cls(optode, moments, [{} for _ in range(replicates)])

    def add(self, replicate: int, fresh: Sums) -> None:
        moments, old = fresh.pop("moments"), self.sums[replicate]
        totals = {name: values + old.get(name, 0) for name, values in fresh.items()}
        try:
            self.moments[replicate] += moments
        finally:  # so that an interruption never parts the moments from their count
            self.sums[replicate] = totals

    def each(self, name: str) -> Array:
        """Each replicate's sums, for one path."""
        return np.array([sums[name] / sums["count"][0] for sums in self.sums])
