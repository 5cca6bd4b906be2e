"""Paths from the source, in continuous time. Each has its own stream, so it can be retraced."""

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from rtegrad._kernels.compiling import inlined, kernel
from rtegrad._kernels.continuous.flight import (
    COLLIDED,
    FLYING,
    TIME_UP,
    Paths,
    fly,
    record,
    starting,
)
from rtegrad._kernels.scattering import turn_at, turned
from rtegrad._kernels.simd.lanes import (
    WIDTH,
    Lanes,
    broadcast,
    gather,
    lane_bits,
    lane_numbers,
    load,
    pick,
    store,
    to_index,
    to_real,
    where,
)
from rtegrad._kernels.simd.streams import GAMMA, draw, exponential, uniform, uniform_pair
from rtegrad._kernels.world import (
    Ends,
    Particles,
    Vector,
    World,
    cell_at,
    choose,
    face_margin,
    in_cell_units,
    load_vectors,
)
from rtegrad._model.arrays import Array

FORKS = WIDTH
_TWO_DRAWS = np.uint64(2 * int(GAMMA) % 2**64)


@inlined
def _column(world: World, rows: Array, index: int) -> Vector:
    dimension, at = len(world.axes), np.uint64(index)
    return (
        broadcast(rows[0, at]),
        broadcast(rows[1, at] if dimension > 1 else 0.0),
        broadcast(rows[2, at] if dimension > 2 else 0.0),
    )


@inlined
def _begin(world: World, particles: Particles, index: int) -> tuple[Vector, Vector]:
    position = in_cell_units(world, _column(world, particles.points, index))
    return position, _column(world, particles.directions, index)


@inlined
def _next_depth(streams: Lanes) -> Lanes:
    return exponential(uniform(draw(streams, 0)))


@inlined
def _scatter(world: World, paths: Paths, streams: Lanes) -> tuple[Paths, Lanes]:
    """Turn the paths that have collided, and set them flying again."""
    position, direction, depth, length, absorbed, outcome = paths
    collided = outcome == COLLIDED
    first, second = uniform_pair(draw(streams, 1))
    direction = choose(collided, turned(world, direction, turn_at(world, first, second)), direction)
    later = streams + _TWO_DRAWS
    depth, outcome = where(collided, _next_depth(later), depth), where(collided, FLYING, outcome)
    paths = Paths(position, direction, depth, length, absorbed, outcome)
    return paths, where(collided, later, streams)


@kernel
def follow(
    world: World,
    particles: Particles,
    key: np.uint64,
    order: Array,
    ends: Ends,
    payoffs: Array,
    tally: Array | None,
) -> None:
    """Take the particles listed in `order` to their ends; a lane that ends takes the next.

    With a tally, add their lengths and collisions to it, times their payoffs. Without, store
    their ends, which `finish` must then complete.
    """
    zero = broadcast(0.0)
    paths = Paths((zero, zero, zero), (zero, zero, zero), zero, zero, zero, broadcast(TIME_UP))
    streams, owners, worth = broadcast(key), broadcast(-1.0), zero
    until, started, busy = broadcast(world.length), 0, 2**WIDTH - 1
    while busy:
        position, direction, depth, length, absorbed, outcome = paths
        ended = lane_bits(outcome > FLYING) & busy
        if ended:
            fresh = broadcast(False)
            while ended:
                lane = np.uint64(trailing_zeros(ended))
                ended &= ended - 1
                if tally is None and pick(owners, lane) >= 0:
                    _park(world, paths, lane, ends, np.uint64(pick(owners, lane)))
                if started == len(order):
                    busy &= ~(1 << np.int64(lane))
                    continue
                index, here = order[started], lane_numbers() == lane
                started += 1
                start, heading = _begin(world, particles, index)
                position, direction = (
                    choose(here, start, position),
                    choose(here, heading, direction),
                )
                streams, owners = where(here, draw(key, index), streams), where(here, index, owners)
                if tally is not None:
                    worth = where(here, payoffs[index], worth)
                fresh = fresh | here
            depth, outcome = (
                where(fresh, _next_depth(streams), depth),
                where(fresh, FLYING, outcome),
            )
            length, absorbed = where(fresh, 0.0, length), where(fresh, 0.0, absorbed)
        paths = Paths(position, direction, depth, length, absorbed, outcome)
        paths, streams = _scatter(
            world, fly(world, paths, until, tally, worth, world.dense), streams
        )


@inlined
def _park(world: World, paths: Paths, lane: np.uint64, ends: Ends, at: np.uint64) -> None:
    for axis in range(len(world.axes)):
        ends.points[axis, at] = pick(paths.position[axis], lane)
        ends.directions[axis, at] = pick(paths.direction[axis], lane)
    ends.survival[at], ends.lengths[at] = pick(paths.absorbed, lane), pick(paths.length, lane)
    ends.places[at] = pick(paths.outcome, lane)


@kernel
def finish(world: World, ends: Ends) -> None:
    """Turn the raw states that `follow` left in the ends into points, survivals and places."""
    for first in range(0, len(ends.places), WIDTH):
        position = load_vectors(world, ends.points, first)
        direction = load_vectors(world, ends.directions, first)
        length, absorbed = load(ends.lengths, first), load(ends.survival, first)
        outcome = to_real(load(ends.places, first))
        for axis in range(len(world.axes)):
            if not world.periodic[axis]:  # a path that reaches a wall at the final time has left
                forward = direction[axis] > 0
                to_wall = where(forward, world.cells[axis] - position[axis], position[axis])
                arrived = (to_wall < face_margin(position[axis])) & (outcome == TIME_UP)
                face = where(forward, 2.0 * axis + 1, 2.0 * axis)
                outcome = where(arrived & (forward | (direction[axis] < 0)), face, outcome)
        record(world, Paths(position, direction, length, length, absorbed, outcome), ends, first)


@kernel
def branch(
    world: World,
    particles: Particles,
    key: np.uint64,
    lengths: Array,
    wanted: Array,
    fork_cells: Array,
    ghosts: Ends,
) -> None:
    """Repeat the paths of `follow`, and fork FORKS ghosts at evenly spread places on each.

    A ghost scatters at its fork, and then shares the particle's later collisions. One that
    forks in a cell where `wanted` is 0 goes no further.
    """
    for index in range(len(lengths)):
        streams = broadcast(draw(key, index))
        position, direction = _begin(world, particles, index)
        paths = starting(position, direction, _next_depth(streams))
        fork_bits = draw(streams - to_index(lane_numbers()) * GAMMA, -2)
        offset = pick(uniform(draw(streams, -2 - FORKS)), 0)
        until = (lane_numbers() + offset) * (lengths[index] / FORKS)
        for leg in range(2):
            while lane_bits(paths.outcome == FLYING):
                paths, streams = _scatter(
                    world, fly(world, paths, until, None, until, world.dense), streams
                )
            if leg == 0:
                position, direction, depth, length, absorbed, outcome = paths
                cells = to_index(cell_at(world, position))
                store(fork_cells, index * FORKS, cells)
                first, second = uniform_pair(fork_bits)
                direction = turned(world, direction, turn_at(world, first, second))
                outcome = where((gather(wanted, cells) > 0) & (outcome < 0), FLYING, outcome)
                paths = Paths(position, direction, depth, length, absorbed, outcome)
                until = broadcast(world.length)
        record(world, paths, ghosts, index * FORKS)
