"""A block of particles that move in the paper's steps: its layout, its positions and its ends.

A particle is at origin + step * stride, in 64-bit fractions of the box. So a periodic axis
wraps by overflow, and a replay visits exactly the same cells.
"""

import threading
from typing import NamedTuple

import numpy as np

from rtegrad._kernels.compiling import inlined
from rtegrad._kernels.simd.lanes import (
    WIDTH,
    Lanes,
    aligned,
    broadcast,
    floor,
    load,
    to_index,
    to_real,
    where,
)
from rtegrad._kernels.world import Ends, World, larger, record_ends, smaller
from rtegrad._model.arrays import Array

BLOCK = 1024
ROW = BLOCK + WIDTH  # rows a power of two apart would share cache sets
# Offsets of the rows of Scratch.bits and Scratch.reals. A vector takes three.
ORIGIN, STRIDE, NEXT, BIN, ENTRY, SINCE = (ROW * row for row in (0, 3, 6, 7, 8, 9))
DIRECTION, SURVIVAL, PAYOFF, EXIT, FACE, MASS = (ROW * row for row in (0, 3, 4, 5, 6, 7))
# Likewise for the candidates that are drawn ahead, many at a time.
POOL = 256
GAP, NEW_STRIDE, NEW_BIN = (10 * ROW + POOL * row for row in (0, 1, 4))
TURN, ACCEPTANCE = (8 * ROW + POOL * row for row in (0, 3))
NOBODY, LEAVING = np.uint64(BLOCK), np.uint64(2**32)

_this_thread = threading.local()


class Steps(NamedTuple):
    total: int
    length: float
    candidate_rate: float  # the largest sigma times the step's length
    acceptance: Array  # for each cell
    survival: Array  # of one step, in each cell


class Scratch(NamedTuple):
    bits: Array
    reals: Array
    calendar: Array  # the first particle of each step's list


class BinTally(NamedTuple):
    """For P-OTD: the mass and the payoff in each time slot, velocity bin and cell."""

    payoffs: Array
    first_bins: Array
    bin_shape: tuple[int, int]
    table: Array  # (slots, bins * cells, 2)


def build_steps(world: World, total: int) -> Steps:
    length = world.length / total
    rate = max(float(world.sigma.max()) * length, 1e-300)
    acceptance = np.expm1(-world.sigma * length) / np.expm1(-rate)
    return Steps(total, length, rate, acceptance, np.exp(-world.absorption * length))


def own_scratch(steps: Steps) -> Scratch:
    """This thread's scratch. A kernel leaves it ready for the next."""
    scratch: Scratch | None = getattr(_this_thread, "scratch", None)
    if scratch is None or len(scratch.calendar) != steps.total + 2:
        bits, reals = aligned(NEW_BIN + POOL).view(np.uint64), aligned(ACCEPTANCE + POOL)
        reals[:] = 0
        scratch = _this_thread.scratch = Scratch(bits, reals, np.full(steps.total + 2, NOBODY))
    return scratch


@inlined
def to_fixed(fraction: Lanes) -> Lanes:
    """A fraction of the box, modulo 1."""
    return to_index((fraction - floor(fraction + 0.5)) * 2.0**63) * np.uint64(2)


@inlined
def to_fraction(fixed: Lanes) -> Lanes:
    return to_real(fixed >> np.uint64(11)) * 2.0**-53


@inlined
def pace(world: World, steps: Steps, axis: int) -> float:
    """The fraction of the box that a step along the axis covers."""
    return steps.length * world.cells_per_length[axis] / world.cells[axis]


@inlined
def narrowed(cells: tuple[int, ...], cell: Lanes, axis: int, position: Lanes) -> Lanes:
    half, count = np.uint64(32), np.uint64(np.uint32(cells[axis]))
    index = ((position >> half) * count) >> half
    return index if axis == 0 else (cell & np.uint64(2**32 - 1)) * count + index


@inlined
def cells_along(
    axes: tuple[int, ...], cells: tuple[int, ...], bits: Array, at: int, apart: int, step: Lanes
) -> Lanes:
    """Eight paths' cells at a step. From `at`, three rows of origins precede those of strides."""
    cell = broadcast(np.uint64(0))
    for axis in range(len(axes)):
        origin, stride = load(bits, at + axis * apart), load(bits, at + (3 + axis) * apart)
        cell = narrowed(cells, cell, axis, origin + stride * step)
    return cell


@inlined
def cells_at(world: World, bits: Array, step: int, n: int) -> Lanes:
    return cells_along(world.axes, world.cells, bits, ORIGIN + n, ROW, np.uint64(step))


@inlined
def place_at(bits: Array, lane: np.uint64, axis: int, step: int) -> np.uint64:
    row = np.uint64(axis * ROW) + lane
    return bits[np.uint64(ORIGIN) + row] + bits[np.uint64(STRIDE) + row] * np.uint64(step)


@inlined
def record_block(
    world: World, steps: Steps, scratch: Scratch, ends: Ends, first: int, count: int
) -> None:
    reals = scratch.reals
    for n in range(0, count, WIDTH):
        left = load(reals, EXIT + n) <= steps.total
        when = smaller(load(reals, EXIT + n), float(steps.total))
        last = where(left, larger(floor(when - 1e-6), 0.0), when)  # a step that is still inside
        direction = (
            load(reals, DIRECTION + n),
            load(reals, DIRECTION + ROW + n),
            load(reals, DIRECTION + 2 * ROW + n),
        )
        position = (
            _end_coordinate(world, steps, scratch, 0, n, last, when),
            _end_coordinate(world, steps, scratch, 1, n, last, when),
            _end_coordinate(world, steps, scratch, 2, n, last, when),
        )
        survival, face = load(reals, SURVIVAL + n), where(left, load(reals, FACE + n), -1.0)
        record_ends(
            world, ends, first + n, position, direction, survival, when * steps.length, face
        )


@inlined
def _end_coordinate(
    world: World, steps: Steps, scratch: Scratch, axis: int, n: int, last: Lanes, when: Lanes
) -> Lanes:
    bits, reals, _ = scratch
    row = axis * ROW + n
    fixed = load(bits, ORIGIN + row) + load(bits, STRIDE + row) * to_index(last)
    move = load(reals, DIRECTION + row) * pace(world, steps, axis)
    return (to_fraction(fixed) + (when - last) * move) * world.cells[axis]
