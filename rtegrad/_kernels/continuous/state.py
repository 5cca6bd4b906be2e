"""Eight paths in continuous time, with positions in cell units."""

from typing import NamedTuple

import numpy as np

from rtegrad._kernels.compiling import inlined
from rtegrad._kernels.simd.lanes import Lanes, broadcast
from rtegrad._kernels.simd.memory import align_stack
from rtegrad._kernels.simd.streams import GAMMA, transmittance
from rtegrad._kernels.world import Ends, Vector, World, record_ends

# How a flight ends. One that leaves ends with the number of the face; label 0 follows the last.
COLLIDED, TIME_UP, FLYING = -1.0, -2.0, -3.0
TWO_DRAWS = np.uint64(2 * int(GAMMA) % 2**64)  # how far each event moves a path's stream


class Local(NamedTuple):
    """What only paths in tissue need."""

    refractive_index: Lanes
    anisotropy: Lanes  # at the latest collision
    deepest: Lanes  # the absorbing depth from which the roulette is still to be played
    luck: Lanes  # how much more of it the path survives


class Paths(NamedTuple):
    position: Vector
    direction: Vector
    depth: Lanes  # of scattering, left before the next collision
    length: Lanes  # optical: the time, times the speed
    absorbed: Lanes  # the absorbing depth met, less what the roulette has given back
    outcome: Lanes
    local: Local


class Piece(NamedTuple):
    """Flights, as far as they stay in one cell."""

    cells: Lanes
    length: Lanes  # geometric
    collides: Lanes
    absorption: Lanes
    delay: Lanes  # the optical length at its start
    refractive_index: Lanes


@inlined
def starting(position: Vector, direction: Vector, depth: Lanes) -> Paths:
    align_stack()  # every kernel that flies paths starts here
    zero, one = broadcast(0.0), broadcast(1.0)
    return Paths(
        position, direction, depth, zero, zero, broadcast(FLYING), Local(one, zero, zero, one)
    )


@inlined
def record(world: World, paths: Paths, ends: Ends, first: int) -> None:
    survival = transmittance(paths.absorbed) if world.absorbs else broadcast(1.0)
    position, direction = paths.position, paths.direction
    record_ends(world, ends, first, position, direction, survival, paths.length, paths.outcome)
