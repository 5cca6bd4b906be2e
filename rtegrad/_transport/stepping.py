"""The paper's Algorithm 1: move for one step, then scatter with probability 1 - exp(-sigma dt).

Nothing is drawn for the steps between collisions. Candidate steps come at geometric intervals,
at the probability of the densest cell, and each is accepted with its own cell's share of that;
the law is the same. A block of particles waits in a calendar, each under its next event's step.

A particle is at origin + step * stride, in 64-bit fractions of the box. So a periodic axis
wraps by overflow, and a replay visits exactly the same cells.
"""

from typing import NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from rtegrad._model.arrays import Array
from rtegrad._transport.compiling import inlined, kernel
from rtegrad._transport.lanes import (
    WIDTH,
    Lanes,
    add_pair,
    aligned,
    floor,
    gather,
    lane_bits,
    lane_numbers,
    load,
    pick,
    prefetch,
    spread,
    store,
    to_index,
    to_real,
    where,
)
from rtegrad._transport.scattering import deflected, turn_at
from rtegrad._transport.streams import GAMMA, draw, exponential, uniform, uniform_pair
from rtegrad._transport.world import (
    Ends,
    Particles,
    Vector,
    World,
    in_cell_units,
    larger,
    load_vectors,
    record_ends,
    smaller,
)

VISIT_COLUMNS = 4  # neighbours tally in different ones, so that neither waits for the other
BLOCK = 1024
_ROW = BLOCK + WIDTH  # rows a power of two apart would share cache sets
# Offsets of the rows of Scratch.bits and Scratch.reals. A vector takes three.
_ORIGIN, _STRIDE, _NEXT, _BIN, _ENTRY = (_ROW * row for row in (0, 3, 6, 7, 8))
_CHANGED, _MOVERS = 9 * _ROW, 10 * _ROW
_DIRECTION, _SURVIVAL, _PAYOFF, _EXIT, _FACE, _MASS = (_ROW * row for row in (0, 3, 4, 5, 6, 7))
# Likewise for the candidates that are drawn ahead, many at a time.
_POOL = 256
_GAP, _NEW_STRIDE, _NEW_BIN = (11 * _ROW + _POOL * row for row in (0, 1, 4))
_TURN, _ACCEPTANCE = (8 * _ROW + _POOL * row for row in (0, 3))
_NOBODY, _LEAVING = np.uint64(BLOCK), np.uint64(2**32)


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


class PathTally(NamedTuple):
    """For P-DTO: the payoffs of the steps and of the collisions in each cell."""

    payoffs: Array
    visits: Array  # (cells * VISIT_COLUMNS,)
    collisions: Array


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


def new_scratch(steps: Steps) -> Scratch:
    bits, reals = aligned(_NEW_BIN + _POOL).view(np.uint64), aligned(_ACCEPTANCE + _POOL)
    reals[_DIRECTION:_SURVIVAL] = 0
    return Scratch(bits, reals, np.full(steps.total + 2, _NOBODY))


@kernel
def march(
    world: World,
    steps: Steps,
    particles: Particles,
    key: np.uint64,
    scratch: Scratch,
    ends: Ends | None,
    by_path: PathTally | None,
    by_bin: BinTally | None,
) -> None:
    """Take each particle to its end. With the same key, a second call replays the first."""
    bits, reals, calendar = scratch
    refills, used = 0, np.uint64(_POOL)
    for first in range(0, len(particles.masses), BLOCK):
        count = inside = min(BLOCK, len(particles.masses) - first)
        _set_out(world, steps, particles, draw(key, -1 - first), scratch, first, count)
        for n in range(0, count, WIDTH):
            if by_path is not None:
                store(reals, _PAYOFF + n, load(by_path.payoffs, first + n))
                store(bits, _ENTRY + n, _cells(world, bits, 0, n))
            if by_bin is not None:
                store(reals, _PAYOFF + n, load(by_bin.payoffs, first + n))
                store(bits, _BIN + n, load(by_bin.first_bins, first + n))
        if by_path is not None:
            for n in range(count):
                _close_stay(scratch, by_path, np.uint64(n), 1, -1.0)
        for step in range(1, steps.total + 1):
            waiting, calendar[step] = calendar[step], _NOBODY
            while waiting != _NOBODY:
                lane = waiting % _LEAVING
                leaving, waiting = waiting >= _LEAVING, bits[np.uint64(_NEXT) + lane]
                if leaving:
                    inside -= 1
                    if by_path is not None:
                        _close_stay(scratch, by_path, lane, step, 1.0)
                    reals[np.uint64(_PAYOFF) + lane] = 0.0
                    continue
                if used == _POOL:
                    _draw_ahead(world, steps, draw(key, refills), scratch, by_bin)
                    refills, used = refills + 1, np.uint64(0)
                _candidate(world, steps, scratch, lane, step, used, by_path, by_bin)
                _book(world, steps, scratch, lane, step, np.int64(bits[np.uint64(_GAP) + used]))
                used += np.uint64(1)
            if inside == 0:
                break
            if by_path is not None:
                _tally_paths(world, scratch, step, count, by_path)
                continue
            if world.absorbs:
                _absorb(world, steps, scratch, step, count)
            if by_bin is not None:
                slot = by_bin.table[(step - 1) * len(by_bin.table) // steps.total]
                _tally_bins(world, scratch, step, count, particles.masses[first:], slot)
        if by_path is not None and inside:
            for n in range(count):
                _close_stay(scratch, by_path, np.uint64(n), steps.total + 1, 1.0)
        if ends is not None:
            _record(world, steps, scratch, ends, first, count)


@inlined
def _fixed(fraction: Lanes) -> Lanes:
    """A fraction of the box, modulo 1."""
    return to_index((fraction - floor(fraction + 0.5)) * 2.0**63) * np.uint64(2)


@inlined
def _fraction(fixed: Lanes) -> Lanes:
    return to_real(fixed >> np.uint64(11)) * 2.0**-53


@inlined
def _pace(world: World, steps: Steps, axis: int) -> float:
    """The fraction of the box that a step along the axis covers."""
    return steps.length * world.cells_per_length[axis] / world.cells[axis]


@inlined
def _narrowed(world: World, cell: Lanes, axis: int, position: Lanes) -> Lanes:
    half, count = np.uint64(32), np.uint64(np.uint32(world.cells[axis]))
    index = ((position >> half) * count) >> half
    return index if axis == 0 else (cell & np.uint64(2**32 - 1)) * count + index


@inlined
def _cells(world: World, bits: Array, step: int, n: int) -> Lanes:
    cells = spread(np.uint64(0))
    for axis in range(len(world.axes)):
        origin, stride = (
            load(bits, _ORIGIN + axis * _ROW + n),
            load(bits, _STRIDE + axis * _ROW + n),
        )
        cells = _narrowed(world, cells, axis, origin + stride * np.uint64(step))
    return cells


@inlined
def _gaps(steps: Steps, bits: Lanes) -> Lanes:
    gaps = exponential(uniform(bits)) * (1 / steps.candidate_rate)
    return to_index(smaller(gaps, float(steps.total)) + 1)


@inlined
def _set_out(
    world: World,
    steps: Steps,
    particles: Particles,
    key: np.uint64,
    scratch: Scratch,
    first: int,
    count: int,
) -> None:
    bits, reals, _ = scratch
    streams = key + to_index(lane_numbers()) * GAMMA
    for n in range(0, count, WIDTH):
        position = in_cell_units(world, load_vectors(world, particles.points, first + n))
        direction = load_vectors(world, particles.directions, first + n)
        for axis in range(len(world.axes)):
            row = axis * _ROW + n
            fraction = smaller(larger(position[axis] * (1 / world.cells[axis]), 0.0), 1 - 2.0**-53)
            store(bits, _ORIGIN + row, _fixed(fraction))
            store(bits, _STRIDE + row, _fixed(direction[axis] * _pace(world, steps, axis)))
            store(reals, _DIRECTION + row, direction[axis])
        store(reals, _SURVIVAL + n, spread(1.0))
        store(reals, _EXIT + n, spread(np.inf))
        store(bits, _ENTRY + n, _gaps(steps, draw(streams, n)))
    for n in range(count):
        _book(world, steps, scratch, np.uint64(n), 0, np.int64(bits[_ENTRY + n]))


@inlined
def _draw_ahead(
    world: World, steps: Steps, key: np.uint64, scratch: Scratch, by_bin: BinTally | None
) -> None:
    bits, reals, _ = scratch
    streams = key + to_index(lane_numbers()) * GAMMA
    for n in range(0, _POOL, WIDTH):
        store(bits, _GAP + n, _gaps(steps, draw(streams, n)))
        first, second = uniform_pair(draw(streams, _POOL + n))
        turn = turn_at(world, first, second)
        for axis in range(3):
            store(reals, _TURN + axis * _POOL + n, turn[axis])
        for axis in range(len(world.axes)):
            stride = _fixed(turn[axis] * _pace(world, steps, axis))
            store(bits, _NEW_STRIDE + axis * _POOL + n, stride)
        store(reals, _ACCEPTANCE + n, uniform(draw(streams, 2 * _POOL + n)))
        if by_bin is not None:
            bands, sectors = by_bin.bin_shape
            new_bin = floor(first * bands) * sectors + floor(second * sectors)
            store(bits, _NEW_BIN + n, to_index(new_bin))


@inlined
def _place(bits: Array, lane: np.uint64, axis: int, step: int) -> np.uint64:
    row = np.uint64(axis * _ROW) + lane
    return bits[np.uint64(_ORIGIN) + row] + bits[np.uint64(_STRIDE) + row] * np.uint64(step)


@inlined
def _spread_row(reals: Array, start: np.uint64, apart: int) -> Vector:
    return (
        spread(reals[start]),
        spread(reals[start + np.uint64(apart)]),
        spread(reals[start + np.uint64(2 * apart)]),
    )


@inlined
def _candidate(
    world: World,
    steps: Steps,
    scratch: Scratch,
    lane: np.uint64,
    step: int,
    drawn: np.uint64,
    by_path: PathTally | None,
    by_bin: BinTally | None,
) -> None:
    """Scatter a particle, if its cell accepts the candidate."""
    bits, reals, _ = scratch
    cell = np.uint64(0)
    for axis in range(len(world.axes)):
        cell = _narrowed(world, cell, axis, _place(bits, lane, axis, step))
    if not world.uniform and reals[np.uint64(_ACCEPTANCE) + drawn] >= steps.acceptance[cell]:
        return
    if world.anisotropy != 0:
        direction = _spread_row(reals, np.uint64(_DIRECTION) + lane, _ROW)
        turn = deflected(world, direction, _spread_row(reals, np.uint64(_TURN) + drawn, _POOL))
        for axis in range(len(world.axes)):
            at = np.uint64(axis * _POOL) + drawn
            reals[np.uint64(_TURN) + at] = pick(turn[axis], 0)
            bits[np.uint64(_NEW_STRIDE) + at] = _fixed(
                pick(turn[axis], 0) * _pace(world, steps, axis)
            )
    for axis in range(len(world.axes)):
        row, at = np.uint64(axis * _ROW) + lane, np.uint64(axis * _POOL) + drawn
        stride = bits[np.uint64(_NEW_STRIDE) + at]
        bits[np.uint64(_ORIGIN) + row] += (bits[np.uint64(_STRIDE) + row] - stride) * np.uint64(
            step
        )
        bits[np.uint64(_STRIDE) + row] = stride
        reals[np.uint64(_DIRECTION) + row] = reals[np.uint64(_TURN) + at]
    if by_path is not None:
        by_path.collisions[cell] += reals[np.uint64(_PAYOFF) + lane]
    if by_bin is not None:
        bits[np.uint64(_BIN) + lane] = bits[np.uint64(_NEW_BIN) + drawn]


@inlined
def _book(
    world: World, steps: Steps, scratch: Scratch, lane: np.uint64, step: int, gap: int
) -> None:
    """Enter a particle under its next candidate, or the first step at which it is outside."""
    bits, reals, calendar = scratch
    due, entry = min(step + gap, steps.total + 1), lane
    if not (world.periodic[0] and world.periodic[1] and world.periodic[2]):
        soonest, face = 1e18, -1
        for axis in range(len(world.axes)):
            move = reals[np.uint64(_DIRECTION + axis * _ROW) + lane] * _pace(world, steps, axis)
            if not world.periodic[axis] and move != 0:
                after = ((move > 0) - _fraction(_place(bits, lane, axis, step))) / move
                if after < soonest:
                    soonest, face = after, 2 * axis + (move > 0)
        outside = step + max(int(np.ceil(soonest - 1e-9)), 1)
        if outside <= min(due, steps.total):
            due, entry = outside, lane + _LEAVING
            reals[np.uint64(_EXIT) + lane] = min(max(step + soonest, outside - 1 + 2e-6), outside)
            reals[np.uint64(_FACE) + lane] = face
    bits[np.uint64(_NEXT) + lane] = calendar[np.uint64(due)]
    calendar[np.uint64(due)] = entry


@inlined
def _absorb(world: World, steps: Steps, scratch: Scratch, step: int, count: int) -> None:
    bits, reals, _ = scratch
    for n in range(0, count, WIDTH):
        kept = gather(steps.survival, _cells(world, bits, step, n))
        kept = where(load(reals, _EXIT + n) > step, kept, 1.0)
        store(reals, _SURVIVAL + n, load(reals, _SURVIVAL + n) * kept)


@inlined
def _tally_paths(world: World, scratch: Scratch, step: int, count: int, tally: PathTally) -> None:
    """A stay in a cell is tallied as the step of leaving less the step of entering.

    So only the few particles that have just changed cells need any work of their own.
    """
    bits, reals, _ = scratch
    before, now = (_ENTRY, _BIN) if step % 2 else (_BIN, _ENTRY)
    for first in range(0, count, 64):
        word = 0
        for n in range(0, 64, WIDTH):
            cells = _cells(world, bits, step, first + n)
            word |= lane_bits(cells != load(bits, before + first + n)) << n
            store(bits, now + first + n, cells)
        bits[np.uint64(_CHANGED + first // 64)] = word
    found = np.uint64(_MOVERS)
    for first in range(0, count, 64):
        changed = bits[np.uint64(_CHANGED + first // 64)]
        if count - first < 64:
            changed &= np.uint64((1 << (count - first)) - 1)
        while True:
            for _ in range(WIDTH):  # a fixed count, because the true one cannot be predicted
                bits[found] = np.uint64(first) + trailing_zeros(changed)
                found += np.uint64(changed != 0)
                changed &= changed - np.uint64(1)
            if changed == 0:
                break
    for lane in bits[_MOVERS : np.int64(found)]:
        amount = reals[np.uint64(_PAYOFF) + lane] * step
        _add_visits(tally, bits[np.uint64(before) + lane], lane, amount)
        _add_visits(tally, bits[np.uint64(now) + lane], lane, -amount)


@inlined
def _add_visits(tally: PathTally, cell: np.uint64, lane: np.uint64, amount: float) -> None:
    columns = np.uint64(VISIT_COLUMNS)
    tally.visits[cell * columns + lane % columns] += amount


@inlined
def _close_stay(
    scratch: Scratch, tally: PathTally, lane: np.uint64, step: int, sign: float
) -> None:
    """Tally leaving (+1) or entering (-1), at `step`, the cell of the step before."""
    bits, reals, _ = scratch
    cell = bits[np.uint64(_ENTRY if step % 2 else _BIN) + lane]
    _add_visits(tally, cell, lane, sign * step * reals[np.uint64(_PAYOFF) + lane])


@inlined
def _tally_bins(
    world: World, scratch: Scratch, step: int, count: int, masses: Array, slot: Array
) -> None:
    bits, reals, _ = scratch
    size, low_half = np.uint64(np.uint32(len(world.sigma))), np.uint64(2**32 - 1)
    for n in range(0, count, WIDTH):
        entries = (load(bits, _BIN + n) & low_half) * size + _cells(world, bits, step, n)
        store(bits, _ENTRY + n, entries + entries)
        mass = load(masses, n) * load(reals, _SURVIVAL + n)
        store(reals, _MASS + n, where(load(reals, _EXIT + n) > step, mass, 0.0))
    for n in range(0, count, WIDTH):
        for lane in range(WIDTH):
            entry = bits[np.uint64(_ENTRY + n + lane)]
            mass, payoff = reals[np.uint64(_MASS + n + lane)], reals[np.uint64(_PAYOFF + n + lane)]
            add_pair(slot, entry, mass, payoff)
            # The next slot follows in memory, and the particle is likely to be in the same place.
            prefetch(slot, entry + np.uint64(slot.size))


@inlined
def _record(
    world: World, steps: Steps, scratch: Scratch, ends: Ends, first: int, count: int
) -> None:
    reals = scratch.reals
    for n in range(0, count, WIDTH):
        left = load(reals, _EXIT + n) <= steps.total
        when = smaller(load(reals, _EXIT + n), float(steps.total))
        last = where(left, larger(floor(when - 1e-6), 0.0), when)  # a step that is still inside
        direction = (
            load(reals, _DIRECTION + n),
            load(reals, _DIRECTION + _ROW + n),
            load(reals, _DIRECTION + 2 * _ROW + n),
        )
        position = (
            _end_coordinate(world, steps, scratch, 0, n, last, when),
            _end_coordinate(world, steps, scratch, 1, n, last, when),
            _end_coordinate(world, steps, scratch, 2, n, last, when),
        )
        survival, face = load(reals, _SURVIVAL + n), where(left, load(reals, _FACE + n), -1.0)
        record_ends(
            world, ends, first + n, position, direction, survival, when * steps.length, face
        )


@inlined
def _end_coordinate(
    world: World, steps: Steps, scratch: Scratch, axis: int, n: int, last: Lanes, when: Lanes
) -> Lanes:
    bits, reals, _ = scratch
    row = axis * _ROW + n
    fixed = load(bits, _ORIGIN + row) + load(bits, _STRIDE + row) * to_index(last)
    move = load(reals, _DIRECTION + row) * _pace(world, steps, axis)
    return (_fraction(fixed) + (when - last) * move) * world.cells[axis]
