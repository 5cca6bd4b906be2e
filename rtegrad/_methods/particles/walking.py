"""Takes a batch of particles through tissue, and gathers what the walk's kernel writes."""

import math
import weakref
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from rtegrad._kernels.tissue import walk as kernel
from rtegrad._kernels.tissue.bank import Bank
from rtegrad._kernels.tissue.ends import Stops
from rtegrad._kernels.tissue.rooms import Strides
from rtegrad._kernels.tissue.scene import Scene, build_scene
from rtegrad._kernels.tissue.steering import Guide
from rtegrad._kernels.tissue.tally import MOST_CHANGE, Tally
from rtegrad._kernels.tissue.trail import RECORD
from rtegrad._kernels.world import Particles
from rtegrad._model.arrays import Array
from rtegrad._model.problem import Problem
from rtegrad._sampling.chunks import stop_if_cancelled

RECORDS_A_BATCH = 2**19  # to aim for; a trail has room for twice as many, and then grows
_LEAPING_DEPTH = 0.5  # of a cell; in a thinner one, a leap's few points would be too sparse
_NOTHING = np.zeros(0)
_scenes: weakref.WeakKeyDictionary[Problem, Scene] = weakref.WeakKeyDictionary()


def scene_of(problem: Problem) -> Scene:
    """The problem's scene, which its experiments share."""
    if problem not in _scenes:
        _scenes[problem] = build_scene(problem)
    return _scenes[problem]


class Clock(NamedTuple):
    """The columns of a tally: one, two for each wavenumber, or nodes in time."""

    columns: int = 1
    wavenumbers: Array = _NOTHING
    node_rate: float = 0.0  # nodes to an optical length
    piece_rate: float = 0.0  # the fewest pieces to an optical length


class Walk(NamedTuple):
    exits: Stops  # every particle's end; or if they are steered, the exits and the marks
    marks: Stops  # if they are steered, among the exits
    trail: Array
    pieces: int


@dataclass(frozen=True, eq=False)
class Walker:
    """How paths are followed. Lengths are the problem's, except in the guide and the trail."""

    scene: Scene
    guide: Guide | None = None
    totals: Array = field(default_factory=lambda: _NOTHING)  # of the fluence, or of steered moments
    clock: Clock = field(default_factory=Clock)
    points: int = 1  # at which each piece is tallied
    mark_spacing: float = math.inf
    is_steady: bool = False
    keeps_trail: bool = False
    keeps_exits: bool = True
    most_pieces: float = math.inf  # after which a trial is cut short

    def follow(
        self,
        particles: Particles,
        key: np.uint64,
        unit_mass: float = 0.0,
        absorbed: Array = _NOTHING,
    ) -> Walk:
        """Moments are tallied in the `unit_mass`. Paths may start with an `absorbed` depth."""
        scene, count, is_steered = self.scene, len(particles.masses), self.guide is not None
        unit_mass = unit_mass or float(np.abs(particles.masses).max(initial=0)) or 1.0
        sees = math.isfinite(self.mark_spacing) or (is_steered and self.keeps_exits)
        batch = kernel.Batch(
            particles,
            absorbed,
            unit_mass,
            key,
            self._strides(),
            self.mark_spacing / scene.unit,
            Stops.empty(scene.dimension, count * (not is_steered)),
            Stops.empty(scene.dimension, (4 * count + kernel.ROOM) * sees),
            np.empty(2 * RECORDS_A_BATCH * self.keeps_trail, RECORD),
        )
        guide = self.guide or Guide(np.zeros(0, np.int32), scene.table[:0], 0.0)
        tally, bank = self._tally(unit_mass), Bank.empty(scene.table.dtype, key, is_steered)
        progress = np.zeros(5, np.int64)
        progress[kernel.RECORDS] = 1
        while progress[kernel.LIVE] or progress[kernel.STARTED] < count:
            stop_if_cancelled()
            kernel.walk(scene, guide, tally, batch, bank, progress)
            if progress[kernel.PIECES] > self.most_pieces:
                break
            batch = _with_room(batch, progress)
        seen = _resized(batch.sightings, int(progress[kernel.SIGHTINGS]))
        trail = batch.trail[: progress[kernel.RECORDS]]
        return Walk(seen if is_steered else batch.ends, seen, trail, int(progress[kernel.PIECES]))

    def fold_fluence(self) -> None:
        """Move what the cut cells of label 0 have tallied into their hosts."""
        guests, hosts = self.scene.guests
        for column in self.totals.reshape(-1, self.clock.columns).T if len(self.totals) else ():
            np.add.at(column, hosts, column[guests])
            column[guests] = 0

    def _strides(self) -> Strides:
        # Steady paths are cut alike with a tally or without, so that a seed gives one reading.
        scene, tallies = self.scene, len(self.totals) > 0 or self.is_steady
        leaping_sigma = tallies * _LEAPING_DEPTH / max(scene.sides[: scene.dimension])
        # Trails and guides are by cells. In a thin medium, exact tallies have far less noise.
        if self.keeps_trail or self.guide or (tallies and not scene.is_thick):
            leaping_sigma = math.inf
        turning = float(self.clock.wavenumbers.max(initial=0)) / MOST_CHANGE
        optical_rate = max(turning, self.clock.piece_rate) * scene.unit
        return Strides(leaping_sigma, tallies / MOST_CHANGE, tallies * optical_rate)

    def _tally(self, unit_mass: float) -> Tally:
        clock, unit, is_steered = self.clock, self.scene.unit, self.guide is not None
        return Tally(
            self.totals.reshape(-1),
            is_steered,
            clock.columns,
            clock.wavenumbers * unit,
            clock.node_rate * unit,
            self.points * (len(self.totals) > 0),
            unit_mass * unit,
        )


def _with_room(batch: kernel.Batch, progress: Array) -> kernel.Batch:
    """The batch, with more room for whichever result is full."""
    if 0 < (size := len(batch.sightings.owners)) < progress[kernel.SIGHTINGS] + kernel.ROOM:
        batch = batch._replace(sightings=_resized(batch.sightings, 2 * size))
    if 0 < (size := len(batch.trail)) < progress[kernel.RECORDS] + kernel.ROOM:
        trail = np.empty(2 * size, RECORD)
        trail.view(np.uint8)[: batch.trail.nbytes] = batch.trail.view(np.uint8)
        batch = batch._replace(trail=trail)
    return batch


def _resized(stops: Stops, size: int) -> Stops:
    new, kept = Stops.empty(len(stops.ends.points), size), min(size, len(stops.owners))
    for target, source in zip((*new.ends, *new[1:]), (*stops.ends, *stops[1:]), strict=True):
        target[..., :kept] = source[..., :kept]
    return new
