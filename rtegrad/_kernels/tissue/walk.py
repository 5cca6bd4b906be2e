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
from rtegrad._kernels.simd.memory import WIDE, align_stack
from rtegrad._kernels.tissue import bank as rows
from rtegrad._kernels.tissue import flight, steering, tally, trail
from rtegrad._kernels.tissue.bank import ACTIVE, GROUP, Bank, get
from rtegrad._kernels.tissue.collisions import collide
from rtegrad._kernels.tissue.ends import Stops, start, survives_roulette, write_down
from rtegrad._kernels.tissue.rooms import STAYS, Strides, cross, enter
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
def _is_due(guide: steering.Guide, bank: Bank, first: int) -> Lanes:
    reals = bank.reals
    is_due = get(reals, rows.LENGTH, first) >= get(reals, rows.UNTIL, first)
    if len(guide.patches):
        return is_due | steering.outside_window(guide, bank, first)
    return is_due | (get(reals, rows.ABSORBED, first) > get(reals, rows.DEEPEST, first))


@inlined
def _flag(guide: steering.Guide, bank: Bank, low: int, live: int, at_walls: bool) -> int:
    """List the paths that are at walls, or else those that are due. Returns their number."""
    count = 0
    for group in range(low, live, 64):
        bits, size = 0, min(live - group, 64)
        for first in range(group, group + size, WIDE):
            if at_walls:
                flags = get(bank.reals, rows.ENDING, first) > flight.INSIDE
            else:
                flags = _is_due(guide, bank, first)
            bits |= lane_bits(flags) << first - group
        bits &= (2 << size - 1) - 1
        while bits:
            bank.flagged[count] = group + np.int64(trailing_zeros(bits))
            bits, count = bits & bits - 1, count + 1
    return count


@inlined
def _record(batch: Batch, bank: Bank, path: np.uint64, progress: Array) -> None:
    if len(batch.trail):
        trail.write_record(batch.trail, progress[RECORDS], bank, path)
        progress[RECORDS] += 1


@inlined
def _attend(
    scene: Scene, guide: steering.Guide, batch: Batch, bank: Bank, path: np.uint64, progress: Array
) -> None:
    """Deal with a path that has left, has reached its mark or its end, or has too little weight."""
    reals, face, is_mark = bank.reals, STAYS, False
    until = reals[rows.UNTIL, path]
    if until == -math.inf:
        face = int(reals[rows.ENDING, path])
    elif reals[rows.LENGTH, path] >= until:
        reals[rows.UNTIL, path] = min(until + batch.mark_spacing, scene.end)
        is_mark = reals[rows.UNTIL, path] > until
    elif len(guide.patches):
        progress[LIVE] = steering.apply_window(guide, bank, path, progress[LIVE])
        return
    elif survives_roulette(scene, bank, path, batch.key):
        return

    if len(batch.ends.owners) and not is_mark:
        write_down(scene, bank, path, face, batch.ends, np.uint64(bank.words[rows.OWNER, path]))
    elif len(batch.sightings.owners) and (is_mark or face != STAYS):
        write_down(scene, bank, path, face, batch.sightings, np.uint64(progress[SIGHTINGS]))
        progress[SIGHTINGS] += 1
    if not is_mark:
        progress[LIVE] = rows.remove(bank, path, progress[LIVE])


@inlined
def _refill(scene: Scene, batch: Batch, bank: Bank, progress: Array) -> None:
    particles = batch.particles
    while progress[LIVE] < ACTIVE and progress[STARTED] < len(particles.masses):
        path, number = np.uint64(progress[LIVE]), np.uint64(progress[STARTED])
        progress[STARTED] += 1
        marks, mass = batch.mark_spacing, batch.unit_mass
        is_inside = start(scene, bank, path, particles, number, batch.key, marks, mass)
        if is_inside and particles.masses[number] != 0:
            if len(batch.absorbed):
                bank.reals[rows.ABSORBED, path] = batch.absorbed[number]
            enter(scene, batch.strides, bank, path)
            progress[LIVE] += 1
            continue
        if len(batch.ends.owners):
            write_down(scene, bank, path, 2 * scene.dimension, batch.ends, number)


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
    while progress[PIECES] < last_piece:
        if 0 < len(batch.sightings.owners) < progress[SIGHTINGS] + ROOM:
            return
        if 0 < len(batch.trail) < progress[RECORDS] + ROOM:
            return
        _refill(scene, batch, bank, progress)
        live = progress[LIVE]
        if live == 0:
            return
        low, high = max(live - ACTIVE, 0) // GROUP * GROUP, (live + WIDE - 1) // WIDE * WIDE
        progress[PIECES] += live - low

        if len(scene.planes):
            flight.find_planes(scene, bank, low, high)
        if is_steered:
            steering.choose_rates(scene, bank, low, high)
        flight.measure(scene, bank, low, high, sigma_row)
        for point in range(totals.points):
            tally.choose_points(scene, totals, bank, low, high, point, leaping_sigma)
            if is_steered:
                steering.look_up(guide, bank, low, high)
            if len(totals.totals):
                tally.add_points(totals, bank, low, high, leaping_sigma)
        if len(batch.trail):
            trail.count_pieces(bank, low, high, sigma_row)
        flight.move(scene, bank, low, high)
        collide(scene, bank, low, high, is_steered)

        for number in range(_flag(guide, bank, low, live, True)):
            path = bank.flagged[number]
            _record(batch, bank, path, progress)
            face = cross(scene, batch.strides, bank, path)
            if face != STAYS:
                bank.reals[rows.UNTIL, path], bank.reals[rows.ENDING, path] = -math.inf, face
        # From the top down, since the top fills the gaps.
        for number in range(_flag(guide, bank, low, live, False) - 1, -1, -1):
            _record(batch, bank, bank.flagged[number], progress)
            _attend(scene, guide, batch, bank, bank.flagged[number], progress)
