"""P-DTO's tally of the steps and the collisions in each cell, made leg by leg.

A leg is a particle's straight run between two events. Legs wait in queues, sorted by how many
cells they cross, so that those that walk together end together.
"""

from typing import NamedTuple

import numpy as np

from rtegrad._kernels.compiling import called, inlined
from rtegrad._kernels.simd.lanes import (
    WIDTH,
    absolute,
    aligned,
    bits_of,
    broadcast,
    floor,
    lane_numbers,
    load,
    store,
    to_index,
    to_real,
)
from rtegrad._kernels.stepped.block import (
    BLOCK,
    EXIT,
    ORIGIN,
    PAYOFF,
    ROW,
    SINCE,
    STRIDE,
    Scratch,
    cells_along,
)
from rtegrad._kernels.stepped.walk import LEFT, LEGS, PACE, PLACE, QUEUE, WORTH, walk
from rtegrad._kernels.world import World, smaller
from rtegrad._model.arrays import Array

_QUEUES, _SORTED = 32, 128
# Up to this many collisions a particle, on average, a block's legs can all wait for its end: the
# chance that they overflow twice that room is below 1e-300.
FEW_COLLISIONS = 2
_ENDED = 2 * FEW_COLLISIONS * BLOCK
_FILLED = _QUEUES * QUEUE
# Offsets of the rows of the legs that have just ended. A vector takes three.
_APART = _ENDED + WIDTH
_FROM, _UNTIL, _LANE, _CLASS, _ORIGIN, _STRIDE = (
    _FILLED + _QUEUES + _APART * row for row in (0, 1, 2, 3, 4, 7)
)


class PathTally(NamedTuple):
    """The payoffs of the steps and of the collisions in each cell."""

    payoffs: Array  # of each particle in a replay, or else of a unit of mass in each place
    visits: Array  # (cells * COLUMNS,)
    collisions: Array
    reals: Array  # the queues, which `march` leaves empty
    bits: Array  # the same memory


def new_queues() -> tuple[Array, Array]:
    reals = aligned(_STRIDE + 3 * _APART)
    reals[:_FROM] = 0
    return reals, reals.view(np.uint64)


@inlined
def end_leg(
    world: World, scratch: Scratch, tally: PathTally, ended: int, lane: np.uint64, step: int
) -> int:
    """Note the leg that a collision ends. Takes and returns the number of legs noted."""
    bits = scratch.bits
    at = np.uint64(ended)
    tally.bits[np.uint64(_FROM) + at] = bits[np.uint64(SINCE) + lane]
    tally.bits[np.uint64(_UNTIL) + at] = bits[np.uint64(SINCE) + lane] = step
    tally.bits[np.uint64(_LANE) + at] = lane
    for axis in range(len(world.axes)):
        source, target = np.uint64(axis * ROW) + lane, np.uint64(axis * _APART) + at
        tally.bits[np.uint64(_ORIGIN) + target] = bits[np.uint64(ORIGIN) + source]
        tally.bits[np.uint64(_STRIDE) + target] = bits[np.uint64(STRIDE) + source]
    if ended + 1 < _ENDED:
        return ended + 1
    _sort(world.axes, world.cells, tally, scratch.reals, _ENDED, True)
    return 0


@inlined
def end_block(
    world: World, scratch: Scratch, tally: PathTally, ended: int, count: int, total: int
) -> None:
    """Queue the legs that were noted, and each particle's last."""
    bits, reals, _ = scratch
    _sort(world.axes, world.cells, tally, reals, ended, True)
    for first in range(0, count, _SORTED):
        size = min(_SORTED, count - first)
        for n in range(0, size, WIDTH):
            inside = smaller(-1 - floor(0 - load(reals, EXIT + first + n)), float(total))
            store(tally.bits, _FROM + n, load(bits, SINCE + first + n))
            store(tally.bits, _UNTIL + n, to_index(inside))
            store(tally.bits, _LANE + n, to_index(lane_numbers() + (first + n)))
            for axis in range(len(world.axes)):
                source, target = axis * ROW + first + n, axis * _APART + n
                store(tally.bits, _ORIGIN + target, load(bits, ORIGIN + source))
                store(tally.bits, _STRIDE + target, load(bits, STRIDE + source))
        _sort(world.axes, world.cells, tally, reals, size, False)


@inlined
def empty_queues(world: World, tally: PathTally) -> None:
    for queue in range(_QUEUES):
        if tally.bits[_FILLED + queue]:
            walk(world.axes, world.cells, tally.reals, tally.bits, tally.visits, queue * QUEUE)
            tally.bits[_FILLED + queue] = 0


@called
def _sort(
    axes: tuple[int, ...],
    cells: tuple[int, ...],
    tally: PathTally,
    block: Array,
    count: int,
    collided: bool,
) -> None:
    """Move ended legs to their queues. Their addresses come first, so that no store waits."""
    _, visits, collisions, reals, bits = tally
    for n in range(0, count, WIDTH):
        since, until = load(bits, _FROM + n), load(bits, _UNTIL + n)
        speed, cell = broadcast(0.0), cells_along(axes, cells, bits, _ORIGIN + n, _APART, until)
        for axis in range(len(axes)):
            row = axis * _APART + n
            origin, stride = load(bits, _ORIGIN + row), load(bits, _STRIDE + row)
            speed += absolute(to_real(stride)) * (cells[axis] * 2.0**-64)
            store(bits, _ORIGIN + row, origin + stride * (since + np.uint64(1)))
        left = to_real(until - since)
        # Four queues an octave of the cells visited.
        visited = smaller(1 + left * speed, 2.0 ** (_QUEUES // 4) - 1)
        store(bits, _CLASS + n, (bits_of(visited) >> np.uint64(50)) - np.uint64(4 * 1023))
        store(reals, _FROM + n, left)
        store(bits, _UNTIL + n, cell)
    for n in range(np.uint64(count)):
        worth = block[np.uint64(PAYOFF) + bits[np.uint64(_LANE) + n]]
        queue = bits[np.uint64(_CLASS) + n]
        if worth == 0:
            continue
        if collided:
            collisions[bits[np.uint64(_UNTIL) + n]] += worth
        start, filled = queue * np.uint64(QUEUE), bits[np.uint64(_FILLED) + queue]
        bits[np.uint64(_FILLED) + queue] = (filled + np.uint64(1)) % np.uint64(LEGS)
        at = start + filled
        reals[np.uint64(LEFT) + at] = reals[np.uint64(_FROM) + n]
        reals[np.uint64(WORTH) + at] = worth
        for axis in range(len(axes)):
            source, target = np.uint64(axis * _APART) + n, np.uint64(axis * LEGS) + at
            bits[np.uint64(PLACE) + target] = bits[np.uint64(_ORIGIN) + source]
            bits[np.uint64(PACE) + target] = bits[np.uint64(_STRIDE) + source]
        if filled == LEGS - 1:
            walk(axes, cells, reals, bits, visits, np.int64(start))
