"""The particles that are under way, and the weight windows that split them or end them.

The bank is a stack. Only its top advances, so that a family ends before the next begins, and the
work stays in the cache.
"""

from typing import NamedTuple

import numpy as np

from rtegrad._kernels.compiling import inlined, kernel
from rtegrad._kernels.continuous.surfaces import index_at_start
from rtegrad._kernels.simd.lanes import WIDTH, broadcast, where
from rtegrad._kernels.simd.memory import aligned, load, store
from rtegrad._kernels.world import Particles, Vector, World, in_cell_units, load_vectors
from rtegrad._model.arrays import Array

# A bank's rows. The standing is |weight| times importance, which the windows keep near 1.
POSITION, DIRECTION, WEIGHT, LENGTH, AGE, INDEX, STANDING, ROWS = 0, 3, 6, 7, 8, 9, 10, 11
AT_SURFACE = -1.0  # a standing
LOWEST, HIGHEST = 0.6, 1.7
ACTIVE = 256
_CAPACITY = 4096 + 5 * WIDTH  # no power of two, so that rows do not share cache sets
_MOST_COPIES = 16


class Bank(NamedTuple):
    states: Array
    flagged: Array  # scratch: the particles that have left their window, or met a surface
    meeting: Array

    @classmethod
    def empty(cls) -> "Bank":
        states = aligned(ROWS, _CAPACITY)
        states[:] = 0
        return cls(states, *np.zeros((2, ACTIVE + 2 * WIDTH), np.int64))


@inlined
def entries(states: Array, row: int, first: int) -> Vector:
    return load(states, row * states.shape[1] + first)


@inlined
def vectors(world: World, states: Array, row: int, first: int) -> Vector:
    third = entries(states, row + 2, first) if len(world.axes) > 2 else broadcast(0.0)
    return entries(states, row, first), entries(states, row + 1, first), third


@kernel
def set_out(world: World, particles: Particles, states: Array) -> None:
    """Write the particles' first states, with their masses as weights."""
    count = states.shape[1]
    for first in range(0, count, WIDTH):
        position = in_cell_units(world, load_vectors(world, particles.points, first))
        direction = load_vectors(world, particles.directions, first)
        for axis in range(3):
            store(states, (POSITION + axis) * count + first, position[axis])
            store(states, (DIRECTION + axis) * count + first, direction[axis])
        index = index_at_start(world, position, direction)
        weight = where(index > 0, load(particles.masses, first), 0.0)
        delay = load(particles.delays, first) if len(particles.delays) else broadcast(0.0)
        for row, values in ((WEIGHT, weight), (LENGTH, delay), (INDEX, index)):
            store(states, row * count + first, values)
        store(states, AGE * count + first, broadcast(0.0))


@inlined
def copy(source: Array, old: int, target: Array, new: int) -> None:
    for row in range(STANDING):
        target[row, np.uint64(new)] = source[row, np.uint64(old)]


@inlined
def apply_window(states: Array, particle: int, live: int, chance: float) -> int:
    """Split a particle, or play roulette with it. Returns how many then live."""
    at = np.uint64(particle)
    standing = states[STANDING, at]
    if standing > HIGHEST:
        copies = min(int(min(standing + 0.5, _MOST_COPIES)), _CAPACITY - WIDTH - live + 1)
        states[WEIGHT, at] /= copies
        for new in range(live, live + copies - 1):
            copy(states, particle, states, new)
        return live + copies - 1
    if chance < standing:
        states[WEIGHT, at] /= standing
        return live
    copy(states, live - 1, states, particle)
    return live - 1
