"""One optode's light: sampling it, and the sums of its replicates."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from rtegrad._kernels.moments import packing
from rtegrad._kernels.simd.memory import aligned
from rtegrad._kernels.tallies import Batch
from rtegrad._kernels.tissue.ends import Stops
from rtegrad._kernels.tissue.scene import Scene
from rtegrad._kernels.tissue.steering import Guide
from rtegrad._kernels.tissue.tally import MOMENTS
from rtegrad._kernels.world import Particles, World
from rtegrad._measurements.readings import Readings
from rtegrad._methods.particles.ghosts import Ghosts
from rtegrad._methods.particles.patches import Patches
from rtegrad._methods.particles.tracing import Trace, Tracer
from rtegrad._methods.particles.walking import Clock, Walker
from rtegrad._model.arrays import Array
from rtegrad._sampling.chunks import Chunk, Sums

LARGEST_BATCH = 2**14
_PATHS_A_RAY = 16  # of unscattered light, which has little noise
# The parts of a source's readings: the mass and that times its optical length in the body.
SCATTERED, UNSCATTERED = 0, 2


@dataclass(frozen=True, eq=False)
class Stage:
    """What all optodes share."""

    world: World
    scene: Scene
    patches: Patches
    homes: Array  # each patch's block of the pilot
    clock: Clock
    growth: float  # importance rises as exp(growth * optical length), for the sake of late gates
    youths: Array  # in each block: the transport depths before a path may take the shortcut


class Retracing(NamedTuple):
    """What to trace back of one of a source's channels."""

    detector: int
    patches: Array
    readings: Array  # the numbers of those whose scattered light is retraced


@dataclass(frozen=True, eq=False)
class Optode:
    """A source, or an adjoint one. A misfit's launcher is None, as each replicate has its own."""

    launcher: Any
    unit: float  # the mass of a path, roughly; it is sampled as a weight of 1
    importance: Array  # of each block, and 1 where it starts
    kept: Array  # the patches whose moments it tallies
    readings: Readings | None = None  # what its paths are read by when they leave
    retracings: tuple[Retracing, ...] = ()
    ghosts: Ghosts | None = None
    has_unscattered: bool = False  # light that reaches a detector, and is sampled by itself
    batch: int = LARGEST_BATCH

    @property
    def retraced_bytes(self) -> int:
        """Of one replicate's retraced derivatives."""
        columns = math.prod(self.readings.shape[1:]) if self.readings else 0
        unscattered = columns * self.has_unscattered
        return sum(
            16 * len(one.patches) * (len(one.readings) + unscattered) for one in self.retracings
        )


def count_pieces(stage: Stage, optode: Optode, most: float, chunk: Chunk) -> Sums:
    """The pieces of a trial of steered paths, which is cut short after the `most`."""
    walker = Walker(stage.scene, _guide(stage, optode), keeps_exits=False, most_pieces=most)
    keys = chunk.shared_keys(3)
    particles = optode.launcher.launch(stage.world, keys, chunk.size).particles
    return {"pieces": np.array([walker.follow(particles, keys[2]).pieces])}


def sample(stage: Stage, optode: Optode, launcher: Any, chunk: Chunk) -> Sums:
    """A chunk's sums. The moments are scaled by the importance, so that float32 holds them."""
    kept, readings = optode.kept, optode.readings
    table = aligned((len(kept) + 1) * bool(len(kept)), stage.clock.columns, MOMENTS)
    table[:] = 0
    reader = None if readings is None else _Reader(stage, optode, readings)
    walker = Walker(
        stage.scene,
        _guide(stage, optode),
        table,
        stage.clock,
        mark_spacing=optode.ghosts.mark_spacing if optode.ghosts else math.inf,
        keeps_trail=any(len(one.readings) for one in optode.retracings),
        keeps_exits=reader is not None,
    )
    initial, unit = 0.0, (launcher and launcher.mass) or optode.unit
    for count, keys in chunk.batches(optode.batch) if reader or len(kept) else ():
        launch = (launcher or optode.launcher).launch(stage.world, keys, count)
        initial += launch.mass
        if reader is None:
            walker.follow(launch.particles, keys[2], unit)
        else:
            reader.follow(walker, launch.particles, count, keys)
    packed = np.empty((len(kept), stage.clock.columns, packing.KEPT), np.float32)
    shape = stage.patches.centroids[kept], stage.patches.sharpness[kept]
    scales = optode.importance[stage.homes[kept]] * (unit / optode.unit)
    packing.pack(table, *shape, scales, stage.scene.dimension, packed)
    sums = {"moments": packed, "count": np.array([chunk.size]), "initial": np.array([initial])}
    return sums | (reader.sums if reader else {})


def _guide(stage: Stage, optode: Optode) -> Guide:
    table = np.zeros((len(stage.patches), 3), stage.scene.table.dtype)
    table[:, 0] = np.log(optode.importance)[stage.homes]
    table[:, 1], table[:, 2] = stage.youths[stage.homes], len(optode.kept)
    table[optode.kept, 2] = np.arange(len(optode.kept))
    return Guide(stage.patches.of_cells, table, stage.growth * stage.scene.unit)


class _Reader:
    """A source's paths, as its detectors read them."""

    def __init__(self, stage: Stage, optode: Optode, readings: Readings) -> None:
        self._stage, self._optode, self._readings = stage, optode, readings
        self._tracer = Tracer(stage.world, readings, stage.patches.of_cells, optode.ghosts)
        self.sums, everything = readings.new_sums(4), np.arange(math.prod(readings.shape[1:]))
        self._scattered: list[Trace] = []
        self._unscattered: list[Trace] = []
        for detector, patches, retraced in optode.retracings:
            rows = np.full(len(stage.patches), len(patches))
            rows[patches] = np.arange(len(patches))
            for kind, traces, own in (
                (SCATTERED, self._scattered, retraced),
                (
                    UNSCATTERED,
                    self._unscattered,
                    everything[: len(everything) * optode.has_unscattered],
                ),
            ):
                if len(own):
                    totals = np.zeros((len(patches) + 1, 2, len(own)))
                    self.sums[trace_name(kind, detector)] = totals
                    traces.append(Trace(detector, own, rows, totals))

    def follow(self, walker: Walker, particles: Particles, count: int, keys: Array) -> None:
        world, optode = self._stage.world, self._optode
        walk = walker.follow(particles, keys[2], optode.unit)
        exits = walk.exits
        if optode.has_unscattered:
            exits.ends.survival[(exits.ages == 0) & (exits.ends.places >= len(world.sigma))] = 0
            self._follow_unscattered(count, keys)
        self._read(SCATTERED, exits, particles, 1.0)
        if self._scattered:
            self._tracer.add(self._scattered, walker, walk, particles.masses, keys[1])

    def _follow_unscattered(self, count: int, keys: Array) -> None:
        stage, keys, rays = self._stage, keys[::-1], -(-count // _PATHS_A_RAY)
        launch = self._optode.launcher.launch(stage.world, keys, rays)
        walker = Walker(stage.scene.without_scattering(), keeps_trail=bool(self._unscattered))
        walk = walker.follow(launch.particles, keys[2])
        masses = launch.particles.masses * (count / rays)
        self._read(UNSCATTERED, walk.exits, launch.particles, count / rays)
        if self._unscattered:
            self._tracer.add_scores(self._unscattered, walker, walk, masses)

    def _read(self, kind: int, exits: Stops, particles: Particles, scale: float) -> None:
        masses = particles.masses[exits.owners] * exits.ends.survival * scale
        delays = particles.delays[exits.owners] if len(particles.delays) else 0.0
        world, unit, unused = self._stage.world, self._optode.unit, np.zeros(0)
        uncounted = self.sums | {"reading_moments": np.zeros_like(self.sums["reading_moments"])}
        counted = self.sums if kind == SCATTERED else uncounted
        self._readings.tally(world, Batch(exits.ends, masses, unit, kind), unused, counted)
        timed = Batch(exits.ends, masses * (exits.ends.lengths - delays), unit, kind + 1)
        self._readings.tally(world, timed, unused, uncounted)


def trace_name(kind: int, detector: int) -> str:
    """Of a channel's retraced derivatives, in the sums."""
    return f"trace {kind} {detector}"


@dataclass(eq=False)
class Field:
    """An optode's sums so far, for each replicate."""

    optode: Optode
    moments: Array
    sums: list[Sums] = field(default_factory=list)

    @classmethod
    def empty(cls, optode: Optode, columns: int, replicates: int) -> "Field":
        moments = np.zeros((replicates, len(optode.kept), columns, packing.KEPT), np.float32)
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
