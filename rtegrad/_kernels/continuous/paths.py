"""Paths from the source, in continuous time. Each has its own stream, so it can be retraced."""

from typing import Any, NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from rtegrad._kernels.compiling import inlined, kernel, with_methods
from rtegrad._kernels.continuous.flight import (
    COLLIDED,
    FLYING,
    TIME_UP,
    UNSEEN,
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
from rtegrad._model.measurement import EndParts

FORKS = WIDTH
SCORE = np.dtype([("length", float), ("collisions", float)])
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


@with_methods
class Arrivals(NamedTuple):
    """The observer that keeps the state in which each path ends, for `finish`."""

    position: Array  # in cell units
    direction: Array
    absorbed: Array
    length: Array
    outcome: Array

    def sees_cells(self) -> bool:
        return False

    def add_pieces(self, cells: Lanes, lengths: Lanes, collides: Lanes, payoffs: Lanes) -> None:
        """Only the end counts."""

    def payoff_of(self, index: int) -> float:
        return 0.0

    def add_end(self, world: World, paths: Paths, lane: np.uint64, at: np.uint64) -> None:
        for axis in range(len(world.axes)):
            self.position[axis, at] = pick(paths.position[axis], lane)
            self.direction[axis, at] = pick(paths.direction[axis], lane)
        self.absorbed[at], self.length[at] = pick(paths.absorbed, lane), pick(paths.length, lane)
        self.outcome[at] = pick(paths.outcome, lane)


@with_methods
class Scores(NamedTuple):
    """The observer that adds up each cell's lengths and collisions, times their paths' payoffs."""

    payoffs: Array
    tally: Array  # of SCORE

    def sees_cells(self) -> bool:
        return True

    def add_pieces(self, cells: Lanes, lengths: Lanes, collides: Lanes, payoffs: Lanes) -> None:
        lengths, collisions = payoffs * lengths, where(collides, payoffs, 0.0)
        for lane in range(WIDTH):
            self.tally[pick(cells, lane)].length += pick(lengths, lane)
            self.tally[pick(cells, lane)].collisions += pick(collisions, lane)

    def payoff_of(self, index: int) -> float:
        return self.payoffs[index]

    def add_end(self, world: World, paths: Paths, lane: np.uint64, at: np.uint64) -> None:
        """The ends are known from the first time."""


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
    paths = Paths((zero, zero, zero), (zero, zero, zero), zero, zero, zero, broadcast(TIME_UP))
    streams, owners, payoffs = broadcast(key), broadcast(-1.0), zero
    until, started, busy = broadcast(world.length), 0, 2**WIDTH - 1
    while busy:
        position, direction, depth, length, absorbed, outcome = paths
        ended = lane_bits(outcome > FLYING) & busy
        if ended:
            fresh = broadcast(False)
            while ended:
                lane = np.uint64(trailing_zeros(ended))
                ended &= ended - 1
                if pick(owners, lane) >= 0:
                    observer.add_end(world, paths, lane, np.uint64(pick(owners, lane)))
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
                payoffs = where(here, observer.payoff_of(index), payoffs)
                fresh = fresh | here
            depth, outcome = (
                where(fresh, _next_depth(streams), depth),
                where(fresh, FLYING, outcome),
            )
            length, absorbed = where(fresh, 0.0, length), where(fresh, 0.0, absorbed)
        paths = Paths(position, direction, depth, length, absorbed, outcome)
        paths, streams = _scatter(
            world, fly(world, paths, until, observer, payoffs, world.dense), streams
        )


@kernel
def finish(world: World, arrivals: Arrivals, ends: Ends) -> None:
    """Turn the states in which paths ended into points, survivals and places."""
    for first in range(0, len(ends.places), WIDTH):
        position = load_vectors(world, arrivals.position, first)
        direction = load_vectors(world, arrivals.direction, first)
        length, absorbed = load(arrivals.length, first), load(arrivals.absorbed, first)
        outcome = to_real(load(arrivals.outcome, first))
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
                    world, fly(world, paths, until, UNSEEN, until, world.dense), streams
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
