"""The paper's Algorithm 1: move for one step, then scatter with probability 1 - exp(-sigma dt).

Nothing is drawn for the steps between collisions. Candidate steps come at geometric intervals,
at the probability of the densest cell, and each is accepted with its own cell's share of that;
the law is the same. A block of particles waits in a calendar, each under its next event's step.
"""

from typing import Any

import numpy as np

from rtegrad._kernels.compiling import inlined, kernel
from rtegrad._kernels.scattering import deflected, turn_at
from rtegrad._kernels.simd import lanes
from rtegrad._kernels.simd.lanes import WIDTH, Lanes, broadcast, to_index
from rtegrad._kernels.simd.memory import load, prefetch, store
from rtegrad._kernels.simd.streams import GAMMA, draw, exponential, uniform, uniform_pair
from rtegrad._kernels.stepped import blocks
from rtegrad._kernels.stepped.blocks import BLOCK, LEAVING, NOBODY, POOL, Record, Steps, pace
from rtegrad._kernels.world import Particles, World, in_cell_units, larger, load_vectors, smaller
from rtegrad._model.arrays import Array

_SILVER = np.uint64(0x6A09E667F3BCC909)  # 2^64 (sqrt(2) - 1)
# Of the box. It takes a beam's steps off the faces, where rounding would choose their cells.
_NUDGE = 2.0**-30
_TIE = 1 - 1e-7  # as wide as the nudge makes it: the first axis has a path that leaves by an edge


@kernel
def march(
    world: World,
    steps: Steps,
    particles: Particles,
    key: np.uint64,
    scratch: tuple[Array, Array],
    observer: Any,
) -> None:
    """Take each particle to its end. With the same key, a second call replays the first.

    The observer has the methods of `observers.Recorder`.
    """
    block, calendar = scratch[0][0], scratch[1]
    refills, used = 0, np.uint64(POOL)
    share = WIDTH * (1 + BLOCK // (WIDTH * steps.total))
    for first in range(0, len(particles.masses), BLOCK):
        inside = min(BLOCK, len(particles.masses) - first)
        block.first, block.count = first, inside
        _set_out(world, steps, particles, draw(key, -1), block)
        _schedule_first(world, steps, block, calendar)
        observer.start_block(block)
        fetched = 0
        for step in range(1, steps.total + 1):
            # Each step starts fetching its share of the next block.
            while fetched < min(step * share, BLOCK):
                for axis in range(len(world.axes)):
                    prefetch(particles.points[axis], first + BLOCK + fetched)
                    prefetch(particles.directions[axis], first + BLOCK + fetched)
                observer.fetch_ahead(world, first + fetched)
                fetched += WIDTH
            waiting, calendar[step] = calendar[step], NOBODY
            while waiting != NOBODY:
                lane = waiting % LEAVING
                leaving, waiting = waiting >= LEAVING, np.uint64(block.next[lane])
                if leaving:
                    inside -= 1
                    continue
                if used == POOL:
                    _draw_candidates(world, steps, draw(key, refills), block.pool)
                    refills, used = refills + 1, np.uint64(0)
                if world.uniform or _accepts(world, steps, block, lane, step, used):
                    observer.add_collision(world, block, lane, step, used)
                    _scatter(world, steps, block, lane, step, used)
                gap = np.int64(block.pool.gap[used])
                _schedule(world, steps, block, calendar, lane, step, gap)
                used += np.uint64(1)
            if inside == 0:
                break
            observer.end_step(world, steps, block, step)
        observer.end_block(world, steps, block)


@inlined
def _make_gaps(steps: Steps, row: Array, count: int) -> None:
    """Turn random bits into gaps. Short loops let the processor overlap more of their rounds."""
    for n in range(0, count, WIDTH):
        store(row, n, lanes.bits_of(exponential(uniform(load(row, n)))))
    for n in range(0, count, WIDTH):
        gaps = lanes.real_from_bits(load(row, n)) * (1 / steps.candidate_rate)
        store(row, n, to_index(smaller(gaps, float(steps.total)) + 1))


@inlined
def _set_out(
    world: World, steps: Steps, particles: Particles, shift: np.uint64, block: Record
) -> None:
    """First gaps are a Kronecker sequence under a random shift, like the launch directions."""
    first = block.first
    block.keeps_directions = world.anisotropy != 0 or not blocks.is_periodic(world)
    for n in range(0, block.count, WIDTH):
        position = in_cell_units(world, load_vectors(world, particles.points, first + n))
        for axis in range(len(world.axes)):
            fraction = larger(position[axis] * (1 / world.cells[axis]), 0.0) + _NUDGE
            top = np.inf if world.periodic[axis] else 1 - _NUDGE / 64
            direction = load(particles.directions[axis], first + n)
            store(block.origin[axis], n, blocks.to_fixed(smaller(fraction, top)))
            store(block.stride[axis], n, blocks.to_fixed(direction * pace(world, steps, axis)))
            store(block.direction[axis], n, direction)
        store(block.survival, n, broadcast(1.0))
        store(block.exit, n, broadcast(np.inf))
        numbers = to_index(lanes.lane_numbers()) + np.uint64(first + n)
        store(block.entry, n, numbers * _SILVER + shift)
    _make_gaps(steps, block.entry, block.count)


@inlined
def _schedule_first(world: World, steps: Steps, block: Record, calendar: Array) -> None:
    if blocks.is_periodic(world):  # a loop with no test for walls in it
        for lane in range(np.uint64(block.count)):
            due = min(block.entry[lane], np.uint64(steps.total + 1))
            block.next[lane], calendar[due] = calendar[due], lane
    else:
        for lane in range(np.uint64(block.count)):
            _schedule(world, steps, block, calendar, lane, 0, np.int64(block.entry[lane]))


@inlined
def _draw_candidates(world: World, steps: Steps, key: np.uint64, pool: Record) -> None:
    streams = key + to_index(lanes.lane_numbers()) * GAMMA
    for n in range(0, POOL, WIDTH):
        store(pool.gap, n, draw(streams, n))
        store(pool.turn_bits, n, draw(streams, POOL + n))
    _make_gaps(steps, pool.gap, POOL)
    for n in range(0, POOL, WIDTH):
        first, second = uniform_pair(load(pool.turn_bits, n))
        turn = turn_at(world, first, second)
        for axis in range(3):
            store(pool.turn[axis], n, turn[axis])
        for axis in range(len(world.axes)):
            store(pool.stride[axis], n, blocks.to_fixed(turn[axis] * pace(world, steps, axis)))
        if not world.uniform:
            store(pool.acceptance, n, uniform(draw(streams, 2 * POOL + n)))


@inlined
def _accepts(
    world: World, steps: Steps, block: Record, lane: np.uint64, step: int, drawn: np.uint64
) -> bool:
    """Whether a particle's cell makes a collision of the candidate."""
    cell = np.uint64(0)
    for axis in range(len(world.axes)):
        cell = blocks.narrowed(world.cells, cell, axis, blocks.position_at(block, axis, lane, step))
    return bool(block.pool.acceptance[drawn] < steps.acceptance[cell])


@inlined
def _column(rows: Array, n: np.uint64, size: int) -> tuple[Lanes, Lanes, Lanes]:
    """The first rows of a column, and zeros in place of the rest."""
    y, z = rows[1, n] if size > 1 else 0.0, rows[2, n] if size > 2 else 0.0
    return broadcast(rows[0, n]), broadcast(y), broadcast(z)


@inlined
def _scatter(
    world: World, steps: Steps, block: Record, lane: np.uint64, step: int, drawn: np.uint64
) -> None:
    pool = block.pool
    if world.anisotropy != 0:
        direction = _column(block.direction, lane, len(world.axes))
        turn = deflected(world, direction, _column(pool.turn, drawn, 3))
        for axis in range(len(world.axes)):
            pool.turn[axis, drawn] = component = lanes.pick(turn[axis], 0)
            pool.stride[axis, drawn] = blocks.to_fixed(component * pace(world, steps, axis))
    for axis in range(len(world.axes)):
        stride = pool.stride[axis, drawn]
        block.origin[axis, lane] += (block.stride[axis, lane] - stride) * np.uint64(step)
        block.stride[axis, lane] = stride
    if block.keeps_directions:
        for axis in range(len(world.axes)):
            block.direction[axis, lane] = pool.turn[axis, drawn]


@inlined
def _schedule(
    world: World, steps: Steps, block: Record, calendar: Array, lane: np.uint64, step: int, gap: int
) -> None:
    """Enter a particle under its next candidate, or the first step at which it is outside."""
    due, entry = min(step + gap, steps.total + 1), lane
    if not blocks.is_periodic(world):
        soonest, face = 1e18, -1
        for axis in range(len(world.axes)):
            move = block.direction[axis, lane] * pace(world, steps, axis)
            if not world.periodic[axis] and move != 0:
                fraction = blocks.to_fraction(blocks.position_at(block, axis, lane, step))
                after = ((move > 0) + _NUDGE - fraction) / move
                if after < soonest * _TIE:
                    soonest, face = after, 2 * axis + (move > 0)
        outside = step + max(int(np.ceil(soonest * _TIE)), 1)
        if outside <= min(due, steps.total):
            due, entry = outside, lane + LEAVING
            block.exit[lane] = min(max(step + soonest, outside - 1 + 2e-6), outside)
            block.face[lane] = face
    block.next[lane] = calendar[np.uint64(due)]
    calendar[np.uint64(due)] = entry
