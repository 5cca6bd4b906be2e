"""Paths from the source, in continuous time. Each has its own stream, so it can be retraced."""

from typing import Any

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from rtegrad._kernels.compiling import inlined, kernel
from rtegrad._kernels.continuous.flight import fly
from rtegrad._kernels.continuous.observers import UNSEEN, Arrivals
from rtegrad._kernels.continuous.state import (
    COLLIDED,
    FLYING,
    TIME_UP,
    TWO_DRAWS,
    Paths,
    record,
    starting,
)
from rtegrad._kernels.scattering import turn_at, turned
from rtegrad._kernels.simd.lanes import (
    WIDTH,
    Lanes,
    broadcast,
    lane_bits,
    lane_numbers,
    pick,
    to_index,
    to_real,
    where,
)
from rtegrad._kernels.simd.memory import gather, load, store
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
from rtegrad._model.measurement import EndParts

FORKS = WIDTH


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
def _delay(particles: Particles, index: int) -> float:
    return particles.delays[index] if len(particles.delays) else 0.0


@inlined
def _turned(world: World, direction: Vector, bits: Lanes) -> Vector:
    first, second = uniform_pair(bits)
    return turned(world, direction, turn_at(world, first, second))


@inlined
def _advance(
    world: World, paths: Paths, streams: Lanes, until: Lanes, observer: Any, amounts: Lanes
) -> tuple[Paths, Lanes]:
    """Fly, and then set flying again the paths that have collided."""
    paths = fly(world, paths, until, observer, amounts, world.dense)
    position, direction, depth, length, absorbed, outcome = paths
    collided = outcome == COLLIDED
    direction = choose(collided, _turned(world, direction, draw(streams, 1)), direction)
    later = streams + TWO_DRAWS
    depth, outcome = where(collided, _next_depth(later), depth), where(collided, FLYING, outcome)
    paths = Paths(position, direction, depth, length, absorbed, outcome)
    return paths, where(collided, later, streams)


def propagate(world: World, particles: Particles, key: np.uint64) -> Ends:
    ends = Ends.empty(len(world.axes), len(particles.masses), EndParts())
    arrivals = Arrivals(*ends)  # `finish` works in place
    follow(world, particles, key, np.arange(len(particles.masses)), arrivals)
    finish(world, arrivals, ends)
    return ends


@kernel
def follow(world: World, particles: Particles, key: np.uint64, order: Array, observer: Any) -> None:
    """Take the particles listed in `order` to their ends; a lane that ends takes the next."""
    zero = broadcast(0.0)
    position, direction, _, _, _, _ = starting((zero, zero, zero), (zero, zero, zero), zero)
    paths = Paths(position, direction, zero, zero, zero, broadcast(TIME_UP))
    streams, owners, amounts = broadcast(key), broadcast(-1.0), zero
    until, started, busy = broadcast(world.length), 0, 2**WIDTH - 1
    while busy:
        position, direction, depth, length, absorbed, outcome = paths
        ended = lane_bits(outcome > FLYING) & busy
        if ended:
            fresh = broadcast(False)
            while ended:
                lane = np.uint64(trailing_zeros(ended))
                ended &= ended - 1
                owner, here = np.int64(pick(owners, lane)), lane_numbers() == lane
                if owner >= 0:
                    observer.add_end(world, paths, lane, np.uint64(owner))
                if started == len(order):
                    busy &= ~(1 << np.int64(lane))
                    continue
                index = order[started]
                started += 1
                start, heading = _begin(world, particles, index)
                position = choose(here, start, position)
                direction = choose(here, heading, direction)
                streams, owners = where(here, draw(key, index), streams), where(here, index, owners)
                length = where(here, _delay(particles, index), length)
                amounts = where(here, observer.amount_of(index), amounts)
                fresh = fresh | here
            depth = where(fresh, _next_depth(streams), depth)
            absorbed, outcome = where(fresh, 0.0, absorbed), where(fresh, FLYING, outcome)
            paths = Paths(position, direction, depth, length, absorbed, outcome)
        paths, streams = _advance(world, paths, streams, until, observer, amounts)


@kernel
def finish(world: World, arrivals: Arrivals, ends: Ends) -> None:
    """Turn the states in which paths ended into points, survivals and places."""
    for first in range(0, len(ends.places), WIDTH):
        position = load_vectors(world, arrivals.position, first)
        direction = load_vectors(world, arrivals.direction, first)
        length, absorbed = load(arrivals.length, first), load(arrivals.absorbed, first)
        outcome = to_real(load(arrivals.outcome, first))
        for axis in range(len(world.axes)):
            # A path that reaches a wall at the final time has left.
            if not world.periodic[axis]:
                forward = direction[axis] > 0
                to_wall = where(forward, world.cells[axis] - position[axis], position[axis])
                arrived = (to_wall < face_margin(position[axis])) & (outcome == TIME_UP)
                face = where(forward, 2.0 * axis + 1, 2.0 * axis)
                outcome = where(arrived & (forward | (direction[axis] < 0)), face, outcome)
        paths = Paths(position, direction, length, length, absorbed, outcome)
        record(world, paths, ends, first)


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
        _, _, depth, zero, _, flying = starting(position, direction, _next_depth(streams))
        delay = _delay(particles, index)
        paths = Paths(position, direction, depth, zero + delay, zero, flying)
        fork_bits = draw(streams - to_index(lane_numbers()) * GAMMA, -2)
        offset = pick(uniform(draw(streams, -2 - FORKS)), 0)
        until = delay + (lane_numbers() + offset) * ((lengths[index] - delay) / FORKS)
        for leg in range(2):
            while lane_bits(paths.outcome == FLYING):
                paths, streams = _advance(world, paths, streams, until, UNSEEN, until)
            if leg == 0:
                position, direction, depth, length, absorbed, outcome = paths
                cells = to_index(cell_at(world, position))
                store(fork_cells, index * FORKS, cells)
                direction = _turned(world, direction, fork_bits)
                outcome = where((gather(wanted, cells) > 0) & (outcome < 0), FLYING, outcome)
                paths = Paths(position, direction, depth, length, absorbed, outcome)
                until = broadcast(world.length)
        record(world, paths, ghosts, index * FORKS)
