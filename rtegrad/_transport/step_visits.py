"""P-DTO's tally of the steps spent in each cell, made a stay at a time and not a step at a time.

A leg is a particle's straight run between two events. Legs wait in queues, sorted by how many
cells they cross, so that those that walk together end together.
"""

from typing import NamedTuple

import numpy as np

from rtegrad._model.arrays import Array
from rtegrad._transport.compiling import called, inlined
from rtegrad._transport.lanes import (
    WIDTH,
    aligned,
    bits_of,
    floor,
    lane_bits,
    load,
    spread,
    store,
    to_index,
    to_real,
    where,
)
from rtegrad._transport.step_block import PAYOFF, ROW, SINCE, STRIDE, Scratch, place_at
from rtegrad._transport.world import World, larger, smaller

COLUMNS = 2  # neighbours tally in different ones, so that neither waits for the other
_QUEUES, _LEGS = 32, 32
# Offsets of the rows of a queue, and of the walk's own. A vector takes three.
_LEFT, _WORTH, _PLACE, _STRIDE = (_LEGS * row for row in (0, 1, 2, 5))
_QUEUE = 8 * _LEGS + WIDTH
_CELL, _AMOUNT, _PACE, _FLIP = (_QUEUES * _QUEUE + _LEGS * row for row in (0, 1, 2, 5))
_FILLED = _FLIP + 3 * _LEGS
_HALF, _LOW_HALF = np.uint64(32), np.uint64(2**32 - 1)


class PathTally(NamedTuple):
    """The payoffs of the steps and of the collisions in each cell."""

    payoffs: Array
    visits: Array  # (cells * COLUMNS,)
    collisions: Array
    reals: Array  # the queues, which `march` leaves empty
    bits: Array  # the same memory


def new_queues() -> tuple[Array, Array]:
    reals = aligned(_FILLED + _QUEUES)
    reals[:] = 0
    return reals, reals.view(np.uint64)


@inlined
def end_leg(world: World, scratch: Scratch, tally: PathTally, lane: np.uint64, step: int) -> None:
    """Queue a particle's steps since its last leg, up to and including `step`."""
    bits, reals, _ = scratch
    since, worth = np.int64(bits[np.uint64(SINCE) + lane]), reals[np.uint64(PAYOFF) + lane]
    bits[np.uint64(SINCE) + lane] = step
    if worth == 0:
        return
    speed = 0
    for axis in range(len(world.axes)):
        stride = int(np.int64(bits[np.uint64(STRIDE + axis * ROW) + lane]))
        speed += abs(stride >> 32) * world.cells[axis]
    # Four queues an octave of the cells visited.
    cells = 1 + (step - since) * 2.0**-32 * speed
    queue = min((bits_of(cells) >> np.uint64(50)) - np.uint64(4 * 1023), np.uint64(_QUEUES - 1))
    start, filled = queue * np.uint64(_QUEUE), tally.bits[np.uint64(_FILLED) + queue]
    at = start + filled
    tally.reals[np.uint64(_LEFT) + at], tally.reals[np.uint64(_WORTH) + at] = step - since, worth
    for axis in range(len(world.axes)):
        row = np.uint64(axis * _LEGS) + at
        tally.bits[np.uint64(_PLACE) + row] = place_at(bits, lane, axis, since + 1)
        tally.bits[np.uint64(_STRIDE) + row] = bits[np.uint64(STRIDE + axis * ROW) + lane]
    tally.bits[np.uint64(_FILLED) + queue] = (filled + np.uint64(1)) % np.uint64(_LEGS)
    if filled == _LEGS - 1:
        _walk(world.axes, world.cells, tally.reals, tally.bits, tally.visits, np.int64(start))


@inlined
def empty_queues(world: World, tally: PathTally) -> None:
    for queue in range(_QUEUES):
        if tally.bits[_FILLED + queue]:
            _walk(world.axes, world.cells, tally.reals, tally.bits, tally.visits, queue * _QUEUE)
            tally.bits[_FILLED + queue] = 0


@called
def _walk(
    axes: tuple[int, ...], cells: tuple[int, ...], reals: Array, bits: Array, visits: Array, at: int
) -> None:
    """Tally a queue's legs, cell by cell. A leg with no steps left adds nothing.

    A stay is never counted too long, and one counted too short goes on in the next turn. So the
    cells are exactly those that the collisions saw, even for a beam whose steps land on faces.
    """
    for n in range(0, _LEGS, WIDTH):
        for axis in range(len(axes)):
            row = axis * _LEGS + n
            speed = to_real(load(bits, at + _STRIDE + row)) * (cells[axis] * 2.0**-32)
            store(reals, _PACE + row, (1 - 1e-12) / larger(larger(speed, 0 - speed), 1e-100))
            store(bits, _FLIP + row, where(speed < 0, spread(np.uint64(0)), _LOW_HALF))
    walking = 1
    while walking:
        walking = 0
        for n in range(0, _LEGS, WIDTH):
            left = more = load(reals, at + _LEFT + n)
            cell = spread(np.uint64(0))
            for axis in range(len(axes)):
                row, count = axis * _LEGS + n, np.uint64(np.uint32(cells[axis]))
                scaled = (load(bits, at + _PLACE + row) >> _HALF) * count
                cell = (cell & _LOW_HALF) * count + (scaled >> _HALF)
                room = to_real((scaled ^ load(bits, _FLIP + row)) & _LOW_HALF) - cells[axis]
                more = smaller(room * load(reals, _PACE + row), more)
            stay = smaller(floor(larger(more, 0.0)) + 1, left)
            for axis in range(len(axes)):
                row = at + axis * _LEGS + n
                moved = load(bits, _PLACE + row) + load(bits, _STRIDE + row) * to_index(stay)
                store(bits, _PLACE + row, moved)
            store(reals, at + _LEFT + n, left - stay)
            store(bits, _CELL + n, cell * np.uint64(COLUMNS))
            store(reals, _AMOUNT + n, stay * load(reals, at + _WORTH + n))
            walking |= lane_bits(stay < left)
        for n in range(_LEGS):
            visits[bits[_CELL + n] + np.uint64(n % COLUMNS)] += reals[_AMOUNT + n]
