"""What befalls a stepping particle: setting out, colliding, and leaving the box."""

import numpy as np

from rtegrad._kernels.compiling import inlined
from rtegrad._kernels.scattering import deflected, turn_at
from rtegrad._kernels.simd.lanes import (
    WIDTH,
    Lanes,
    broadcast,
    floor,
    lane_numbers,
    pick,
    store,
    to_index,
)
from rtegrad._kernels.simd.streams import GAMMA, draw, exponential, uniform, uniform_pair
from rtegrad._kernels.stepped.block import (
    ACCEPTANCE,
    BIN,
    DIRECTION,
    ENTRY,
    EXIT,
    FACE,
    GAP,
    LEAVING,
    NEW_BIN,
    NEW_STRIDE,
    NEXT,
    ORIGIN,
    POOL,
    ROW,
    STRIDE,
    SURVIVAL,
    TURN,
    BinTally,
    Scratch,
    Steps,
    narrowed,
    pace,
    place_at,
    to_fixed,
    to_fraction,
)
from rtegrad._kernels.world import (
    Particles,
    Vector,
    World,
    in_cell_units,
    larger,
    load_vectors,
    smaller,
)
from rtegrad._model.arrays import Array

_SILVER = np.uint64(0x6A09E667F3BCC909)  # 2^64 (sqrt(2) - 1)
# Of the box. It takes a beam's steps off the faces, where rounding would choose their cells.
_NUDGE = 2.0**-30
_TIE = 1 - 1e-7  # as wide as the nudge makes it: the first axis has a path that leaves by an edge


@inlined
def _gaps(steps: Steps, bits: Lanes) -> Lanes:
    gaps = exponential(uniform(bits)) * (1 / steps.candidate_rate)
    return to_index(smaller(gaps, float(steps.total)) + 1)


@inlined
def set_out(
    world: World,
    steps: Steps,
    particles: Particles,
    shift: np.uint64,
    scratch: Scratch,
    first: int,
    count: int,
) -> None:
    """First gaps are a Kronecker sequence under a random shift, like the launch directions."""
    bits, reals, _ = scratch
    for n in range(0, count, WIDTH):
        position = in_cell_units(world, load_vectors(world, particles.points, first + n))
        direction = load_vectors(world, particles.directions, first + n)
        for axis in range(len(world.axes)):
            row = axis * ROW + n
            fraction = larger(position[axis] * (1 / world.cells[axis]), 0.0) + _NUDGE
            if not world.periodic[axis]:
                fraction = smaller(fraction, 1 - _NUDGE / 64)
            store(bits, ORIGIN + row, to_fixed(fraction))
            store(bits, STRIDE + row, to_fixed(direction[axis] * pace(world, steps, axis)))
        for axis in range(3):
            store(reals, DIRECTION + axis * ROW + n, direction[axis])
        store(reals, SURVIVAL + n, broadcast(1.0))
        store(reals, EXIT + n, broadcast(np.inf))
    for n in range(0, count, WIDTH):
        numbers = to_index(lane_numbers() + (first + n))
        store(bits, ENTRY + n, _gaps(steps, numbers * _SILVER + shift))
    for n in range(count):
        schedule(world, steps, scratch, np.uint64(n), 0, np.int64(bits[ENTRY + n]))


@inlined
def draw_ahead(
    world: World, steps: Steps, key: np.uint64, scratch: Scratch, by_bin: BinTally | None
) -> None:
    bits, reals, _ = scratch
    streams = key + to_index(lane_numbers()) * GAMMA
    for n in range(0, POOL, WIDTH):
        store(bits, GAP + n, _gaps(steps, draw(streams, n)))
        first, second = uniform_pair(draw(streams, POOL + n))
        turn = turn_at(world, first, second)
        for axis in range(3):
            store(reals, TURN + axis * POOL + n, turn[axis])
        for axis in range(len(world.axes)):
            stride = to_fixed(turn[axis] * pace(world, steps, axis))
            store(bits, NEW_STRIDE + axis * POOL + n, stride)
        if not world.uniform:
            store(reals, ACCEPTANCE + n, uniform(draw(streams, 2 * POOL + n)))
        if by_bin is not None:
            bands, sectors = by_bin.bin_shape
            new_bin = floor(first * bands) * sectors + floor(second * sectors)
            store(bits, NEW_BIN + n, to_index(new_bin))


@inlined
def _broadcast_row(reals: Array, start: np.uint64, apart: int) -> Vector:
    return (
        broadcast(reals[start]),
        broadcast(reals[start + np.uint64(apart)]),
        broadcast(reals[start + np.uint64(2 * apart)]),
    )


@inlined
def accepts(
    world: World, steps: Steps, scratch: Scratch, lane: np.uint64, step: int, drawn: np.uint64
) -> bool:
    """Whether a particle's cell makes a collision of the candidate."""
    if world.uniform:
        return True
    cell = np.uint64(0)
    for axis in range(len(world.axes)):
        cell = narrowed(world.cells, cell, axis, place_at(scratch.bits, lane, axis, step))
    return bool(scratch.reals[np.uint64(ACCEPTANCE) + drawn] < steps.acceptance[cell])


@inlined
def scatter(
    world: World,
    steps: Steps,
    scratch: Scratch,
    lane: np.uint64,
    step: int,
    drawn: np.uint64,
    by_bin: BinTally | None,
) -> None:
    bits, reals, _ = scratch
    if world.anisotropy != 0:
        direction = _broadcast_row(reals, np.uint64(DIRECTION) + lane, ROW)
        turn = deflected(world, direction, _broadcast_row(reals, np.uint64(TURN) + drawn, POOL))
        for axis in range(len(world.axes)):
            at = np.uint64(axis * POOL) + drawn
            reals[np.uint64(TURN) + at] = pick(turn[axis], 0)
            bits[np.uint64(NEW_STRIDE) + at] = to_fixed(
                pick(turn[axis], 0) * pace(world, steps, axis)
            )
    for axis in range(len(world.axes)):
        row, at = np.uint64(axis * ROW) + lane, np.uint64(axis * POOL) + drawn
        stride = bits[np.uint64(NEW_STRIDE) + at]
        bits[np.uint64(ORIGIN) + row] += (bits[np.uint64(STRIDE) + row] - stride) * np.uint64(step)
        bits[np.uint64(STRIDE) + row] = stride
        reals[np.uint64(DIRECTION) + row] = reals[np.uint64(TURN) + at]
    if by_bin is not None:
        bits[np.uint64(BIN) + lane] = bits[np.uint64(NEW_BIN) + drawn]


@inlined
def schedule(
    world: World, steps: Steps, scratch: Scratch, lane: np.uint64, step: int, gap: int
) -> None:
    """Enter a particle under its next candidate, or the first step at which it is outside."""
    bits, reals, calendar = scratch
    due, entry = min(step + gap, steps.total + 1), lane
    if not (world.periodic[0] and world.periodic[1] and world.periodic[2]):
        soonest, face = 1e18, -1
        for axis in range(len(world.axes)):
            move = reals[np.uint64(DIRECTION + axis * ROW) + lane] * pace(world, steps, axis)
            if not world.periodic[axis] and move != 0:
                after = ((move > 0) + _NUDGE - to_fraction(place_at(bits, lane, axis, step))) / move
                if after < soonest * _TIE:
                    soonest, face = after, 2 * axis + (move > 0)
        outside = step + max(int(np.ceil(soonest * _TIE)), 1)
        if outside <= min(due, steps.total):
            due, entry = outside, lane + LEAVING
            reals[np.uint64(EXIT) + lane] = min(max(step + soonest, outside - 1 + 2e-6), outside)
            reals[np.uint64(FACE) + lane] = face
    bits[np.uint64(NEXT) + lane] = calendar[np.uint64(due)]
    calendar[np.uint64(due)] = entry
