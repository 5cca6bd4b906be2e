"""A block of particles that move in the paper's steps: its layout and its positions.

A particle is at origin + step * stride, in 64-bit fractions of the box. So a periodic axis
wraps by overflow, and a replay visits exactly the same cells.
"""

import threading
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from rtegrad._kernels.compiling import inlined
from rtegrad._kernels.simd.lanes import WIDTH, Lanes, broadcast, floor, to_index, to_real
from rtegrad._kernels.simd.memory import aligned, load
from rtegrad._kernels.world import World
from rtegrad._model.arrays import Array

Record: TypeAlias = Any  # of a structured dtype, whose fields lie at offsets the compiler knows
Integers: TypeAlias = tuple[int, ...]
BLOCK, POOL = 1024, 256
NOBODY, LEAVING = np.uint64(BLOCK), np.uint64(2 * BLOCK)
_ROW = BLOCK + WIDTH  # rows a power of two apart would share cache sets
_this_thread = threading.local()


def layout(**fields: Any) -> np.dtype:
    return np.dtype(list(fields.items()), align=True)


def empty_records(dtype: np.dtype, count: int) -> Array:
    """Kernels take even one record in an array, since Numba is slow to unbox a bare one."""
    return aligned(count * dtype.itemsize // 8).view(dtype)


_CANDIDATES = layout(  # for collisions; they are drawn ahead, many at a time
    gap=(np.uint64, POOL),  # steps until the next one
    turn_bits=(np.uint64, POOL),  # the random bits behind the turn
    turn=(float, (3, POOL)),
    stride=(np.uint64, (3, POOL)),
    acceptance=(float, POOL),
)
_BLOCK = layout(
    origin=(np.uint64, (3, _ROW)),
    stride=(np.uint64, (3, _ROW)),
    direction=(float, (3, _ROW)),
    survival=(float, _ROW),
    exit=(float, _ROW),  # the step, with its fraction, at which a particle leaves the box
    face=(float, _ROW),
    next=(np.uint16, BLOCK),  # in the calendar's list; narrow, since each event waits for it
    entry=(np.uint64, _ROW),  # first gaps, and later places in P-OTD's table
    payoff=(float, _ROW),  # from here to `end`, the rows are for observers
    mass=(float, _ROW),
    bin=(np.uint64, _ROW),
    since=(np.uint64, _ROW),  # the step of the last collision
    end=(float, (3, WIDTH)),  # of eight paths, in cell units
    pool=_CANDIDATES,
    first=np.int64,  # of the batch's particles
    count=np.int64,
    keeps_directions=np.bool_,  # up to date; where nothing reads them, strides are enough
)


class Steps(NamedTuple):
    total: int
    length: float
    candidate_rate: float  # the largest sigma times the step's length
    acceptance: Array  # for each cell
    survival: Array  # of one step, in each cell


def build_steps(world: World, total: int) -> Steps:
    length = world.length / total
    rate = max(float(world.sigma.max()) * length, 1e-300)
    acceptance = np.expm1(-world.sigma * length) / np.expm1(-rate)
    return Steps(total, length, rate, acceptance, np.exp(-world.absorption * length))


def own_scratch(steps: Steps) -> tuple[Array, Array]:
    """This thread's block, and its calendar: the first particle of each step's list.

    A kernel leaves them ready for the next.
    """
    if len(getattr(_this_thread, "calendar", ())) != steps.total + 2:
        _this_thread.block = empty_records(_BLOCK, 1)
        _this_thread.block.view(float)[:] = 0  # stray bits in unused lanes slow the arithmetic
        _this_thread.calendar = np.full(steps.total + 2, NOBODY)
    return _this_thread.block, _this_thread.calendar


@inlined
def to_fixed(fraction: Lanes) -> Lanes:
    """A fraction of the box, modulo 1."""
    return to_index((fraction - floor(fraction + 0.5)) * 2.0**63) * np.uint64(2)


@inlined
def to_fraction(fixed: Lanes) -> Lanes:
    return to_real(fixed >> np.uint64(11)) * 2.0**-53


@inlined
def is_periodic(world: World) -> bool:
    return world.periodic[0] and world.periodic[1] and world.periodic[2]


@inlined
def pace(world: World, steps: Steps, axis: int) -> float:
    """The fraction of the box that a step along the axis covers."""
    return steps.length * world.cells_per_length[axis] / world.cells[axis]


@inlined
def position_at(lines: Record, axis: int, n: np.uint64, step: int) -> np.uint64:
    """One coordinate, from any record with an `origin` and a `stride`."""
    return lines.origin[axis, n] + lines.stride[axis, n] * np.uint64(step)


@inlined
def positions_at(lines: Record, axis: int, n: int, step: Lanes) -> Lanes:
    return load(lines.origin[axis], n) + load(lines.stride[axis], n) * step


@inlined
def narrowed(cells: Integers, cell: Lanes, axis: int, position: Lanes) -> Lanes:
    half, count = np.uint64(32), np.uint64(np.uint32(cells[axis]))
    index = ((position >> half) * count) >> half
    return index if axis == 0 else (cell & np.uint64(2**32 - 1)) * count + index


@inlined
def cells_at(axes: Integers, cells: Integers, lines: Record, n: int, step: Lanes) -> Lanes:
    cell = broadcast(np.uint64(0))
    for axis in range(len(axes)):
        cell = narrowed(cells, cell, axis, positions_at(lines, axis, n, step))
    return cell
