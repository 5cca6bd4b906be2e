"""Paths from the source, in continuous time. Each has its own stream, so it can be retraced."""

from typing import NamedTuple

import numpy as np

from rtegrad._model.arrays import Array
from rtegrad._transport.compiling import inlined, kernel
from rtegrad._transport.flight import COLLIDED, TIME_UP, fly
from rtegrad._transport.scattering import turn_at, turned
from rtegrad._transport.streams import draw, exponential, uniform, uniform_pair
from rtegrad._transport.world import (
    Ends,
    Particles,
    Vector,
    World,
    flat_index,
    in_cell_units,
    indices_at,
    record_end,
    surviving,
    vector_at,
)


class _Path(NamedTuple):
    position: Vector
    direction: Vector
    depth: float  # left before the next collision
    length: float
    absorbed: float
    drawn: int  # how many numbers of its stream it has used
    outcome: int


@inlined
def _begin(world: World, particles: Particles, index: int, stream: np.uint64) -> _Path:
    position = in_cell_units(world, vector_at(world, particles.points, index))
    direction = vector_at(world, particles.directions, index)
    return _Path(position, direction, exponential(uniform(draw(stream, 0))), 0.0, 0.0, 1, TIME_UP)


@inlined
def _extend(
    world: World, path: _Path, stream: np.uint64, until: float, tally: Array | None, payoff: float
) -> _Path:
    position, direction, depth, length, absorbed, drawn, outcome = path
    while outcome < 0:
        position, depth, flown, lost, outcome = fly(
            world, position, direction, depth, max(until - length, 0.0), tally, payoff
        )
        length += flown
        absorbed += lost
        if outcome != COLLIDED:
            break
        first, second = uniform_pair(draw(stream, drawn))
        direction = turned(world, direction, turn_at(world, first, second))
        depth = exponential(uniform(draw(stream, drawn + 1)))
        drawn += 2
    return _Path(position, direction, depth, length, absorbed, drawn, outcome)


@inlined
def _finish(world: World, path: _Path, stream: np.uint64, ends: Ends, index: int) -> None:
    end = _extend(world, path, stream, world.length, None, 0.0)
    survival, length = surviving(end.absorbed), min(end.length, world.length)
    record_end(world, ends, index, end.position, end.direction, survival, length, end.outcome)


@kernel
def follow(world: World, particles: Particles, key: np.uint64, ends: Ends) -> None:
    """Take each particle to its end."""
    for index in range(len(particles.masses)):
        stream = draw(key, index)
        _finish(world, _begin(world, particles, index, stream), stream, ends, index)


@kernel
def retrace(
    world: World, particles: Particles, key: np.uint64, payoffs: Array, tally: Array
) -> None:
    """Repeat the paths of `follow` that have a payoff, and tally their lengths and collisions."""
    for index in range(len(payoffs)):
        if payoffs[index] != 0:
            stream = draw(key, index)
            path = _begin(world, particles, index, stream)
            _extend(world, path, stream, world.length, tally, payoffs[index])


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
    """Repeat the paths of `follow`, and fork ghosts at evenly spread places on each.

    A ghost scatters at its fork, and then shares the particle's later collisions. `fork_cells`
    is shaped (particles, forks). A fork in a cell that is not `wanted` gets no ghost: its entry
    is a copy of the path so far, with no mass left.
    """
    forks = fork_cells.shape[1]
    for index in range(len(lengths)):
        stream = draw(key, index)
        fork_stream = draw(stream, -2)
        offset = uniform(draw(fork_stream, forks))
        path = _begin(world, particles, index, stream)
        for fork in range(forks):
            path = _extend(world, path, stream, lengths[index] * (fork + offset) / forks, None, 0.0)
            position, direction, depth, length, absorbed, drawn, outcome = path
            cell = flat_index(world, indices_at(world, position))
            fork_cells[index, fork] = cell
            slot = index * forks + fork
            if wanted[cell]:
                first, second = uniform_pair(draw(fork_stream, fork))
                direction = turned(world, direction, turn_at(world, first, second))
                ghost = _Path(position, direction, depth, length, absorbed, drawn, outcome)
                _finish(world, ghost, stream, ghosts, slot)
            else:
                record_end(world, ghosts, slot, position, direction, 0.0, length, TIME_UP)
