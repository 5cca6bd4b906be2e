"""Flights through a uniform medium that wait to be cut at the faces of cells.

Eight flights cut side by side would all wait for the longest. Here each pass cuts one piece off
every flight and closes the gaps that the finished ones leave, so no lane idles.
"""

from typing import Any, NamedTuple

import numpy as np

from rtegrad._kernels.compiling import inlined, with_methods
from rtegrad._kernels.continuous.state import Piece
from rtegrad._kernels.simd.lanes import (
    WIDTH,
    Lanes,
    absolute,
    broadcast,
    floor,
    lane_bits,
    permuted,
    where,
    whole_to_index,
)
from rtegrad._kernels.simd.memory import aligned, load, store
from rtegrad._kernels.world import Vector, World, face_margin, larger, smaller
from rtegrad._model.arrays import Array

_FULL = 192  # flights, which then fit in the first-level cache
_ROW = _FULL + 3 * WIDTH
_POSITION, _VELOCITY, _LEFT, _AMOUNT, _DELAY, _END = (_ROW * row for row in (0, 3, 6, 7, 8, 9))
_IS_SET = np.arange(2**WIDTH)[:, None] >> np.arange(WIDTH) & 1
# For each mask, its true lanes first, and their number.
_TRUE_FIRST, _TRUE_COUNT = np.argsort(1 - _IS_SET, kind="stable").ravel(), _IS_SET.sum(axis=1)


class Flights(NamedTuple):
    position: Vector  # in cell units
    velocity: Vector
    left: Lanes  # the geometric length still to be cut
    amounts: Lanes
    delay: Lanes  # the optical length so far


@with_methods
class Backlog(NamedTuple):
    rows: Array
    waiting: Array

    def postpone(self, world: World, flights: Flights, observer: Any) -> None:
        _store(world, self.rows, self.waiting[0], flights)
        self.waiting[0] += WIDTH
        if self.waiting[0] >= _FULL:
            self.work_down(world, _FULL * 3 // 4, observer)

    def work_down(self, world: World, most: int, observer: Any) -> None:
        """Show pieces to the observer, until at most so many flights wait."""
        count = self.waiting[0]
        while count > most:
            store(self.rows, _LEFT + count, broadcast(0.0))
            for first in range(0, count, WIDTH):
                flights = _after_piece(world, _load(world, self.rows, first), observer)
                _store(world, self.rows, first, flights)
            # A loop of its own, as loads may wait for every earlier store's address.
            kept = 0
            for first in range(0, count, WIDTH):
                flights = _load(world, self.rows, first)
                going = lane_bits(flights.left > 0)
                _store(world, self.rows, kept, _in_order(flights, load(_TRUE_FIRST, going * WIDTH)))
                kept += _TRUE_COUNT[np.uint64(going)]
            count = kept
        self.waiting[0] = count


def empty_backlog() -> Backlog:
    rows = aligned(_END)
    rows[:] = 0  # idle lanes are multiplied by a length of 0, so they must be finite
    return Backlog(rows, np.zeros(1, np.int64))


@inlined
def _vector(world: World, rows: Array, at: int) -> Vector:
    dimension, zero = len(world.axes), broadcast(0.0)
    return (
        load(rows, at),
        load(rows, at + _ROW) if dimension > 1 else zero,
        load(rows, at + 2 * _ROW) if dimension > 2 else zero,
    )


@inlined
def _load(world: World, rows: Array, at: int) -> Flights:
    position, velocity = _vector(world, rows, _POSITION + at), _vector(world, rows, _VELOCITY + at)
    left, amounts = load(rows, _LEFT + at), load(rows, _AMOUNT + at)
    return Flights(position, velocity, left, amounts, load(rows, _DELAY + at))


@inlined
def _store(world: World, rows: Array, at: int, flights: Flights) -> None:
    for axis in range(len(world.axes)):
        store(rows, _POSITION + axis * _ROW + at, flights.position[axis])
        store(rows, _VELOCITY + axis * _ROW + at, flights.velocity[axis])
    store(rows, _LEFT + at, flights.left)
    store(rows, _AMOUNT + at, flights.amounts)
    store(rows, _DELAY + at, flights.delay)


@inlined
def _in_order(flights: Flights, order: Lanes) -> Flights:
    (x, y, z), (u, v, w), left, amounts, delay = flights
    return Flights(
        (permuted(x, order), permuted(y, order), permuted(z, order)),
        (permuted(u, order), permuted(v, order), permuted(w, order)),
        permuted(left, order),
        permuted(amounts, order),
        permuted(delay, order),
    )


@inlined
def _after_piece(world: World, flights: Flights, observer: Any) -> Flights:
    position, velocity, left, amounts, delay = flights
    cell, piece = broadcast(0.0), left
    for axis in range(len(world.axes)):
        start, backward, count = position[axis], velocity[axis] < 0, float(world.cells[axis])
        nudge = face_margin(absolute(start))  # one that is on a face is in the cell ahead
        index = floor(where(backward, start - nudge, start + nudge))
        to_exit = where(backward, index, index + 1) - start
        piece = smaller(absolute(to_exit / velocity[axis]), piece)
        if world.periodic[axis]:
            index -= count * floor((index + 0.5) * (1 / count))
        cell = cell * count + smaller(larger(index, 0.0), count - 1)
    absorption, own = broadcast(world.absorption[0]), broadcast(world.optics.first_index())
    seen = Piece(whole_to_index(cell), piece, broadcast(False), absorption, delay, own)
    position = (
        position[0] + velocity[0] * piece,
        position[1] + velocity[1] * piece,
        position[2] + velocity[2] * piece,
    )
    amounts = observer.add_pieces(seen, amounts)
    return Flights(position, velocity, left - piece, amounts, delay + piece * own)
