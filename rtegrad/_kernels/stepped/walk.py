"""Counting the steps that straight legs spend in each cell, a stay at a time."""

from typing import NamedTuple

import numpy as np

from rtegrad._kernels.compiling import called, inlined
from rtegrad._kernels.simd.lanes import (
    WIDTH,
    Lanes,
    absolute,
    broadcast,
    floor,
    lane_bits,
    load,
    store,
    to_index,
    to_real,
    where,
)
from rtegrad._kernels.stepped.block import cells_along
from rtegrad._kernels.world import larger, smaller
from rtegrad._model.arrays import Array

COLUMNS = 2  # neighbours tally in different ones, so that neither waits for the other
LEGS = 32
# Offsets of the rows of a queue of legs. A vector takes three.
LEFT, WORTH, PLACE, PACE, _CELL = (LEGS * row for row in (0, 1, 2, 5, 8))
_AMOUNT = _CELL + WIDTH
QUEUE = _AMOUNT + 2 * WIDTH  # an odd number of cache lines


class _Line(NamedTuple):
    """The legs' progress along one axis. Cells are given as their share of the tally's index."""

    due: Lanes  # the step, with its fraction, at which the next face is crossed
    cell: Lanes
    interval: Lanes  # steps from one face to the next
    onward: Lanes
    last: Lanes  # the cell after which the axis wraps
    first: Lanes


@called
def walk(
    axes: tuple[int, ...], cells: tuple[int, ...], reals: Array, bits: Array, visits: Array, at: int
) -> None:
    """Tally the queue at an offset, and leave its legs with no steps."""
    for n in range(at, at + LEGS, WIDTH):
        left, worth, done = load(reals, LEFT + n), load(reals, WORTH + n), broadcast(0.0)
        store(reals, LEFT + n, done)
        x = _line(cells, bits, n, 0, COLUMNS * cells[2] * cells[1])
        y = _line(cells, bits, n, 1, COLUMNS * cells[2]) if len(axes) > 1 else x
        z = _line(cells, bits, n, 2, COLUMNS) if len(axes) > 2 else y
        if lane_bits((x.interval < 1) | (y.interval < 1) | (z.interval < 1)):
            # Faces come faster than steps, so count the steps.
            while lane_bits(done < left):
                cell = cells_along(axes, cells, bits, PLACE + n, LEGS, to_index(done))
                entries = cell * np.uint64(COLUMNS)
                _add(reals, bits, visits, at, entries, where(done < left, worth, 0.0))
                done += 1
        while lane_bits(done < left):
            due, index = x.due, x.cell
            if len(axes) > 1:
                due, index = smaller(due, y.due), index + y.cell
            if len(axes) > 2:
                due, index = smaller(due, z.due), index + z.cell
            until = smaller(floor(due) + 1, left)
            _add(reals, bits, visits, at, to_index(index), (until - done) * worth)
            x, y, z, done = _crossed(x, due), _crossed(y, due), _crossed(z, due), until


@inlined
def _line(cells: tuple[int, ...], bits: Array, n: int, axis: int, apart: int) -> _Line:
    count = cells[axis]
    speed = to_real(load(bits, PACE + axis * LEGS + n)) * (count * 2.0**-64)
    place = to_real(load(bits, PLACE + axis * LEGS + n) >> np.uint64(32)) * (count * 2.0**-32)
    cell, backward, top = floor(place), speed < 0, float((count - 1) * apart)
    interval = 1 / larger(absolute(speed), 1e-100)
    return _Line(
        where(backward, place - cell, cell + 1 - place) * interval,
        cell * apart,
        interval,
        where(backward, -float(apart), float(apart)),
        where(backward, 0.0, top),
        where(backward, top, 0.0),
    )


@inlined
def _crossed(line: _Line, now: Lanes) -> _Line:
    due, cell, interval, onward, last, first = line
    crosses, beyond = due <= now, where(cell == last, first, cell + onward)
    due, cell = where(crosses, due + interval, due), where(crosses, beyond, cell)
    return _Line(due, cell, interval, onward, last, first)


@inlined
def _add(reals: Array, bits: Array, visits: Array, at: int, cells: Lanes, amounts: Lanes) -> None:
    store(bits, at + _CELL, cells)
    store(reals, at + _AMOUNT, amounts)
    for lane in range(WIDTH):
        entry = bits[np.uint64(at + _CELL + lane)] + np.uint64(lane % COLUMNS)
        visits[entry] += reals[np.uint64(at + _AMOUNT + lane)]
