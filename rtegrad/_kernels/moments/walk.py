"""Steered paths through tissue, in 2D and 3D.

Each sweep moves every active particle by one piece: to a face, or to a collision. The pieces of
different particles wait for nothing, so the processor overlaps them. What is rare (surfaces,
splitting and roulette) is collected, and dealt with after the sweep.

An old path may take the similarity shortcut. It then turns by one fixed angle, at the rate that
keeps sigma (1 - g) and sigma (1 - g^2). So harmonics up to degree 2 decay as they should, with
seven times fewer collisions at g = 0.9.
"""

from typing import NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from rtegrad._kernels.compiling import inlined, kernel
from rtegrad._kernels.continuous.state import Local, Paths
from rtegrad._kernels.continuous.surfaces import cross
from rtegrad._kernels.moments.bank import (
    ACTIVE,
    AGE,
    AT_SURFACE,
    DIRECTION,
    HIGHEST,
    INDEX,
    LENGTH,
    LOWEST,
    POSITION,
    STANDING,
    WEIGHT,
    Bank,
    apply_window,
    copy,
    entries,
    vectors,
)
from rtegrad._kernels.moments.tally import Clock, add_moments
from rtegrad._kernels.scattering import deflected, deflection_for
from rtegrad._kernels.simd.lanes import (
    WIDTH,
    Lanes,
    absolute,
    broadcast,
    floor,
    lane_bits,
    lane_numbers,
    pick,
    sqrt,
    to_index,
    where,
    whole_to_index,
)
from rtegrad._kernels.simd.memory import align_stack, gather, gather_rows, load, store
from rtegrad._kernels.simd.streams import (
    GAMMA,
    draw,
    exponential,
    on_circle,
    series,
    transmittance,
    uniform,
    uniform_pair,
)
from rtegrad._kernels.world import Ends, Vector, World, choose, face_margin, smaller
from rtegrad._model.arrays import Array

LIVE, STARTED, DRAWS, PIECES, EXITS = range(5)  # the entries of a walk's progress
LEAST_ANISOTROPY = 0.6  # below it the shortcut would save little
_DEEPEST_PIECE = 0.1  # an absorbing depth up to which the series is good to 2e-9
_MEAN_SURVIVAL_SERIES = (1 / 120, -1 / 24, 1 / 6, -1 / 2, 1.0)
_PIECES_A_CALL = 2**22  # so that the caller can stop


class Guide(NamedTuple):
    patches: Array  # each cell's
    # For each patch: its row of the tally, its importance, the age in transport depths from which
    # a path may take the shortcut there, and an unused entry.
    steering: Array


@inlined
def _ahead(world: World, axis: int, coordinate: Lanes, along: Lanes) -> tuple[Lanes, ...]:
    """On one axis: the coordinate, its cell, the gap to the next face, and the speed in cells."""
    count, backward, nudge = float(world.cells[axis]), along < 0, face_margin(coordinate)
    cell = floor(coordinate + where(backward, 0 - nudge, nudge))
    gap = where(backward, coordinate - cell, cell + 1 - coordinate)
    if world.periodic[axis]:
        turn = where(cell < 0, count, where(cell >= count, -count, 0.0))
        coordinate, cell = coordinate + turn, cell + turn
    cell = where(along == 0, smaller(cell, count - 1), cell)
    return coordinate, cell, gap, along * world.cells_per_length[axis]


@inlined
def _turned(
    world: World, direction: Vector, g: Lanes, cosine: Lanes, old: Lanes, bits: Lanes
) -> Vector:
    first, second = uniform_pair(bits)
    sine, (cos, sin) = sqrt(1 - cosine * cosine), on_circle(second)
    deflection = (cosine, sine * cos, sine * sin)
    if len(world.axes) == 2:
        deflection = (cosine, where(second < 0.5, sine, 0 - sine), broadcast(0.0))
    if lane_bits(old) != 2**WIDTH - 1:
        deflection = choose(old, deflection, deflection_for(world, g, first, second))
    return deflected(world, direction, deflection)


@inlined
def _step(
    world: World,
    guide: Guide,
    clock: Clock,
    table: Array,
    states: Array,
    first: int,
    live: int,
    key: Lanes,
) -> int:
    """Fly and tally one piece of eight particles. Returns the bits of those to attend to."""
    dimension, alive = len(world.axes), lane_numbers() < live - first
    position, direction = (
        vectors(world, states, POSITION, first),
        vectors(world, states, DIRECTION, first),
    )
    axes = (
        _ahead(world, 0, position[0], direction[0]),
        _ahead(world, 1, position[1], direction[1]),
        _ahead(world, 2, position[2], direction[2]),
    )
    flat, meeting = broadcast(0.0), broadcast(False)
    for axis in range(dimension):
        count, cell = float(world.cells[axis]), axes[axis][1]
        meeting = meeting | (cell < 0) | (cell >= count)
        flat = flat * count + cell
    cells = whole_to_index(where(meeting, 0.0, where(alive, flat, 0.0)))
    sigma, absorption, found, g = world.optics.properties(world, cells)
    rows, importance, youth, _ = gather_rows(guide.steering, guide.patches, cells)
    own, age = entries(states, INDEX, first), entries(states, AGE, first)
    meeting = meeting | (absolute(found - own) > 0)

    # The piece is the least of several ratios, which are compared without dividing.
    reduced, old = sigma * (1 - g), (age > youth) & (g > LEAST_ANISOTROPY)
    cosine = (2 * g - 1) * (1 / 3) if dimension == 3 else (g - 1) * 0.5
    top, bottom = broadcast(1.0), absorption * (1 / _DEEPEST_PIECE) + own * clock.piece_rate
    for axis in range(dimension):
        gap, speed = axes[axis][2], absolute(axes[axis][3])
        sooner = gap * bottom < top * speed
        top, bottom = where(sooner, gap, top), where(sooner, speed, bottom)
    depth = exponential(uniform(draw(key, 0))) * where(old, 1 - cosine, 1.0)
    rate = where(old, reduced, sigma)
    collides = depth * bottom < top * rate
    piece = where(collides, depth, top) / where(collides, rate, bottom)
    piece = where(meeting, 0.0, where(alive, piece, 0.0))

    weight, length = entries(states, WEIGHT, first), entries(states, LENGTH, first)
    loss, half = piece * absorption, piece * 0.5
    mean = series(_MEAN_SURVIVAL_SERIES, loss)
    x, y, z = axes
    middle = (x[0] + x[3] * half, y[0] + y[3] * half, z[0] + z[3] * half)
    add_moments(clock, table, rows, weight * piece * mean, length + half * own, middle, direction)

    weight, length = weight * (1 - loss * mean), length + piece * own
    standing = where(length < clock.end, absolute(weight) * importance, 0.0)
    if clock.growth:
        standing *= transmittance(length * -clock.growth)
    standing = where(meeting, AT_SURFACE, standing)
    turned = _turned(world, direction, g, cosine, old, draw(key, WIDTH))
    direction, stride = choose(collides & (piece > 0), turned, direction), states.shape[1]
    for axis in range(dimension):
        store(states, (POSITION + axis) * stride + first, axes[axis][0] + axes[axis][3] * piece)
        store(states, (DIRECTION + axis) * stride + first, direction[axis])
    store(states, WEIGHT * stride + first, weight)
    store(states, LENGTH * stride + first, length)
    store(states, AGE * stride + first, age + piece * reduced)
    store(states, STANDING * stride + first, standing)
    return lane_bits(alive & ((standing < LOWEST) | (standing > HIGHEST)))


@inlined
def _cross_surfaces(
    world: World, bank: Bank, first: int, count: int, chance: Lanes, exits: Ends, left: int
) -> int:
    """Reflect or refract up to eight of the meeting particles. Returns the exits so far."""
    states, stride, zero = bank.states, bank.states.shape[1], broadcast(0.0)
    meeting, at = lane_numbers() < count - first, load(bank.meeting, first)
    position = (gather(states, at), gather(states, at + stride), gather(states, at + 2 * stride))
    at += DIRECTION * stride
    direction = (gather(states, at), gather(states, at + stride), gather(states, at + 2 * stride))
    local = Local(gather(states, at + (INDEX - DIRECTION) * stride), zero, zero, zero)
    paths = cross(world, Paths(position, direction, zero, zero, zero, zero, local), meeting, chance)
    for lane in range(min(count - first, WIDTH)):
        particle, face = np.uint64(bank.meeting[first + lane]), pick(paths.outcome, lane)
        for axis in range(len(world.axes)):
            states[DIRECTION + axis, particle] = pick(paths.direction[axis], lane)
        states[INDEX, particle] = pick(paths.local.refractive_index, lane)
        states[STANDING, particle] = 1.0 if face < 0 else 0.0
        if face >= 0 and len(exits.places):
            for axis in range(len(world.axes)):
                inside = pick(paths.position[axis], lane) * world.spacing[axis]
                exits.points[axis, left] = world.low[axis] + inside
                exits.directions[axis, left] = states[DIRECTION + axis, particle]
            exits.survival[left], exits.lengths[left] = (
                states[WEIGHT, particle],
                states[LENGTH, particle],
            )
            exits.places[left] = len(world.sigma) + int(face)
            left += 1
    return left


@kernel
def walk(
    world: World,
    guide: Guide,
    clock: Clock,
    starts: Array,
    key: np.uint64,
    bank: Bank,
    table: Array,
    exits: Ends,
    progress: Array,
) -> None:
    """Go on from `progress` for a while, or until the paths end or the `exits` are full.

    The exits get their weights as survivals. If they have no room at all, none are kept.
    """
    align_stack()
    live, started, draws = progress[LIVE], progress[STARTED], progress[DRAWS]
    states, streams = bank.states, key + to_index(lane_numbers()) * GAMMA
    pieces, left, room = 0, 0, len(exits.places) - ACTIVE - WIDTH if len(exits.places) else 1
    while pieces < _PIECES_A_CALL and left < room:
        while live < ACTIVE and started < starts.shape[1]:
            copy(starts, started, states, live)
            live, started = live + (starts[WEIGHT, started] != 0), started + 1
        if live == 0:
            break
        bottom, flagged, meeting = max(live - ACTIVE, 0) // WIDTH * WIDTH, 0, 0
        for group in range(bottom, live, 64):
            bits = 0
            for first in range(group, min(group + 64, live), WIDTH):
                own = streams + np.uint64(draws) * GAMMA
                bits |= _step(world, guide, clock, table, states, first, live, own) << first - group
                draws += 2 * WIDTH
            while bits:
                particle = group + np.int64(trailing_zeros(bits))
                bits &= bits - 1
                bank.flagged[flagged] = bank.meeting[meeting] = particle
                flagged, meeting = flagged + 1, meeting + (states[STANDING, particle] < 0)
        pieces += live - bottom
        for first in range(0, meeting, WIDTH):
            chance = uniform(draw(streams, draws))
            left = _cross_surfaces(world, bank, first, meeting, chance, exits, left)
            draws += WIDTH
        for number in range(flagged - 1, -1, -1):  # from the top, which fills the gaps
            live = apply_window(states, bank.flagged[number], live, uniform(draw(key, draws)))
            draws += 1
    progress[LIVE], progress[STARTED], progress[DRAWS], progress[EXITS] = live, started, draws, left
    progress[PIECES] += pieces
