"""The walk's one kernel.

Each sweep moves every active path by one piece. What is rare (surfaces, marks, splitting, roulette
and ends) is flagged, and dealt with path by path after the sweep. What to tally and how to steer
are decided as it runs, so it is compiled once for each precision.
"""

import math
from typing import NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from rtegrad._kernels.compiling import inlined, kernel
from rtegrad._kernels.simd.lanes import Lanes, lane_bits
from rtegrad._kernels.simd.memory import WIDE, align_stack, prefetch
from rtegrad._kernels.tissue import bank as rows
from rtegrad._kernels.tissue import flight, steering, tally, trail
from rtegrad._kernels.tissue.bank import ACTIVE, GROUP, Bank, get
from rtegrad._kernels.tissue.collisions import collide
from rtegrad._kernels.tissue.ends import Stops, start, survives_roulette, write_down
from rtegrad._kernels.tissue.rooms import (
    LEFT,
    Strides,
    enter,
    index_in,
    material_in,
    meet,
)
from rtegrad._kernels.tissue.scene import Scene
from rtegrad._kernels.world import Particles
from rtegrad._model.arrays import Array

LIVE, STARTED, PIECES, SIGHTINGS, RECORDS = range(5)  # the entries of a walk's progress
ROOM = 2 * (ACTIVE + GROUP)  # the sightings and the records that one sweep may need
_PIECES_A_CALL = 2**22  # so that the caller can stop


class Batch(NamedTuple):
    """The paths to follow, and where their results go. Each result may be empty."""

    particles: Particles
    absorbed: Array  # the absorbing depth that each starts with, if any
    unit_mass: float
    key: np.uint64
    strides: Strides
    mark_spacing: float  # an optical length, or infinite
    ends: Stops  # one for each particle
    sightings: Stops  # the marks, and the exits of steered paths
    trail: Array


@inlined
def _is_due(scene: Scene, guide: steering.Guide, bank: Bank, first: int) -> Lanes:
    reals = bank.reals
    is_due = get(reals, rows.LENGTH, first) >= get(reals, rows.UNTIL, first)
    if len(guide.patches):
        return is_due | steering.outside_window(guide, bank, first)
    usual = get(reals, rows.LENGTH, first) * scene.usual_fading
    return is_due | (get(reals, rows.ABSORBED, first) - usual > get(reals, rows.DEEPEST, first))


@inlined
def _flag(
    scene: Scene, guide: steering.Guide, bank: Bank, low: int, live: int, at_walls: bool
) -> int:
    """List the paths that are at walls, or else those that are due. Returns their number."""
    count = 0
    for group in range(low, live, 64):
        bits, size = 0, min(live - group, 64)
        for first in range(group, group + size, WIDE):
            if at_walls:
                flags = get(bank.reals, rows.ENDING, first) > flight.INSIDE
            else:
                flags = _is_due(scene, guide, bank, first)
            bits |= lane_bits(flags) << first - group
        bits &= (2 << size - 1) - 1
        while bits:
            bank.lists[0, count] = group + np.int64(trailing_zeros(bits))
            bits, count = bits & bits - 1, count + 1
    return count


@inlined
def _record(records: Array, bank: Bank, path: np.uint64, progress: Array) -> None:
    if len(records):
        trail.write_record(records, progress[RECORDS], bank, path)
        progress[RECORDS] += 1


@inlined
def _set_apart(
    listed: Array, count: np.uint64, marked: Array, apart: Array
) -> tuple[np.uint64, np.uint64]:
    """Move the marked entries to another list. Returns how many that has, and how many stay."""
    moved = kept = np.uint64(0)
    for number in range(count):
        apart[moved] = listed[kept] = listed[number]
        moved, kept = moved + marked[number], kept + np.uint64(1) - marked[number]
    return moved, kept


@inlined
def _cross_walls(
    scene: Scene,
    guide: steering.Guide,
    totals: tally.Tally,
    strides: Strides,
    bank: Bank,
    count: int,
) -> None:
    """Take the listed paths into their next cells, or turn them back.

    Where a store goes never waits for a slow result here, as later loads may wait for that.
    """
    listed, marked, sliding, meeting = bank.lists[0], bank.lists[1], bank.lists[2], bank.lists[3]
    slides, entries, is_steered = np.uint64(0), np.uint64(count), len(guide.patches) > 0
    if strides.leaping_sigma == math.inf:
        for number in range(entries):
            material = material_in(scene, bank.words[rows.NEXT_CELL, listed[number]])
            marked[number] = material == bank.words[rows.MATERIAL, listed[number]]
        slides, entries = _set_apart(listed, entries, marked, sliding)
        for number in range(slides):
            bank.words[rows.CELL, sliding[number]] = bank.words[rows.NEXT_CELL, sliding[number]]
            if is_steered:
                steering.look_up(guide, bank, sliding[number])
        for number in range(slides if is_steered else np.uint64(0)):
            tally.fetch_moments(totals, bank, sliding[number])
    for number in range(entries):
        beyond = index_in(scene, bank.words[rows.NEXT_CELL, listed[number]])
        marked[number] = beyond != bank.reals[rows.INDEX, listed[number]]
    meetings, entries = _set_apart(listed, entries, marked, meeting)
    for number in range(meetings):
        marked[number] = meet(scene, bank, meeting[number])
    for number in range(meetings):
        listed[entries] = meeting[number]
        entries += marked[number]
    for number in range(entries):
        enter(scene, strides, bank, listed[number])
        if is_steered:
            steering.look_up(guide, bank, listed[number])


@inlined
def _goes_on(
    scene: Scene, guide: steering.Guide, batch: Batch, bank: Bank, path: np.uint64, progress: Array
) -> bool:
    """Deal with a path that has left, has reached its mark or its end, or has the wrong weight."""
    reals, face, is_mark = bank.reals, -1, False
    until = reals[rows.UNTIL, path]
    _record(batch.trail, bank, path, progress)
    if until == LEFT:
        face = int(reals[rows.ENDING, path])
    elif reals[rows.LENGTH, path] >= until:
        reals[rows.UNTIL, path] = min(until + batch.mark_spacing, scene.end)
        is_mark = reals[rows.UNTIL, path] > until
    elif len(guide.patches):
        copies = steering.apply_window(guide, bank, path, progress[LIVE])
        progress[LIVE] += max(copies - 1, 0)
        return copies > 0
    elif survives_roulette(scene, bank, path, batch.key):
        return True

    if len(batch.ends.owners) and not is_mark:
        write_down(scene, bank, path, face, batch.ends, np.uint64(bank.words[rows.OWNER, path]))
    elif len(batch.sightings.owners) and (is_mark or face >= 0):
        write_down(scene, bank, path, face, batch.sightings, np.uint64(progress[SIGHTINGS]))
        progress[SIGHTINGS] += 1
    return is_mark


@inlined
def _replace(
    scene: Scene, guide: steering.Guide, batch: Batch, bank: Bank, path: np.uint64, progress: Array
) -> None:
    """Start the next particle in an ended path's column, or else fill that from the top."""
    particles, marks, mass = batch.particles, batch.mark_spacing, batch.unit_mass
    while progress[LIVE] <= ACTIVE and progress[STARTED] < len(particles.masses):
        number = np.uint64(progress[STARTED])
        progress[STARTED] += 1
        is_inside = start(scene, bank, path, particles, number, batch.key, marks, mass)
        if is_inside and particles.masses[number] != 0:
            if len(batch.absorbed):
                bank.reals[rows.ABSORBED, path] = batch.absorbed[number]
            enter(scene, batch.strides, bank, path)
            if len(guide.patches):
                steering.look_up(guide, bank, path)
            return
        if len(batch.ends.owners):
            write_down(scene, bank, path, 2 * scene.dimension, batch.ends, number)
    progress[LIVE] = rows.remove(bank, path, progress[LIVE])


@kernel
def walk(
    scene: Scene,
    guide: steering.Guide,
    totals: tally.Tally,
    batch: Batch,
    bank: Bank,
    progress: Array,
) -> None:
    """Go on from `progress` for a while, or until the paths end, or until a result is full."""
    align_stack()
    is_steered, last_piece = len(guide.patches) > 0, progress[PIECES] + _PIECES_A_CALL
    sigma_row, leaping_sigma = rows.RATE if is_steered else rows.SIGMA, batch.strides.leaping_sigma
    ended, count = bank.lists[1], 0
    if progress[STARTED] == 0:
        progress[LIVE] = count = ACTIVE
        for number in range(ACTIVE):
            ended[number] = ACTIVE - 1 - number
    while True:
        for number in range(count):
            _replace(scene, guide, batch, bank, ended[number], progress)
        live = progress[LIVE]
        if live == 0 or progress[PIECES] >= last_piece:
            return
        if 0 < len(batch.sightings.owners) < progress[SIGHTINGS] + ROOM:
            return
        if 0 < len(batch.trail) < progress[RECORDS] + ROOM:
            return
        low, high = max(live - ACTIVE, 0) // GROUP * GROUP, (live + WIDE - 1) // WIDE * WIDE
        progress[PIECES] += live - low

        if leaping_sigma == math.inf:
            flight.keep_to_cells(bank, low, high)
        if len(scene.planes):
            flight.find_planes(scene, bank, low, high)
        if is_steered:
            steering.choose_rates(scene, bank, low, high)
        flight.measure(scene, bank, low, high, sigma_row)
        tally.add_pieces(scene, totals, bank, low, high, leaping_sigma)
        if len(batch.trail):
            trail.count_pieces(bank, low, high, sigma_row)
        flight.move(scene, bank, low, high)
        count = _flag(scene, guide, bank, low, live, np.True_)
        for number in range(count):
            _record(batch.trail, bank, bank.lists[0, number], progress)
            prefetch(scene.words, np.uint64(bank.words[rows.NEXT_CELL, bank.lists[0, number]]))
        collide(scene, bank, low, high, is_steered)  # meanwhile the next cells are fetched
        _cross_walls(scene, guide, totals, batch.strides, bank, count)
        count = 0
        # From the top down, since the top fills the gaps.
        for number in range(_flag(scene, guide, bank, low, live, np.False_) - 1, -1, -1):
            ended[count] = path = bank.lists[0, number]
            count += not _goes_on(scene, guide, batch, bank, path, progress)
