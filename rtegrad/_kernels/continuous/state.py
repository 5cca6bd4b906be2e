"""Eight paths in continuous time, with positions in cell units."""

from typing import NamedTuple

import numpy as np

from rtegrad._kernels.compiling import inlined
from rtegrad._kernels.simd.lanes import Lanes, broadcast
from rtegrad._kernels.simd.memory import align_stack
from rtegrad._kernels.simd.streams import GAMMA, transmittance
from rtegrad._kernels.world import Ends, Vector, World, record_ends

# How a flight ends. One that leaves ends with the number of the face.
COLLIDED, TIME_UP, FLYING = -1.0, -2.0, -3.0
TWO_DRAWS = np.uint64(2 * int(GAMMA) % 2**64)  # how far each event moves a path's stream


class Paths(NamedTuple):
    position: Vector
    direction: Vector
    depth: Lanes  # of scattering, left before the next collision
    length: Lanes  # the time, times the speed
    absorbed: Lanes  # the absorbing depth met
    outcome: Lanes


class Piece(NamedTuple):
    """Flights, as far as they stay in one cell."""

    cells: Lanes
    length: Lanes
    collides: Lanes


@inlined
def starting(position: Vector, direction: Vector, depth: Lanes) -> Paths:
    align_stack()  # every kernel that flies paths starts here
    zero = broadcast(0.0)
    return Paths(position, direction, depth, zero, zero, broadcast(FLYING))


@inlined
def record(world: World, paths: Paths, ends: Ends, first: int) -> None:
    survival = transmittance(paths.absorbed) if world.absorbs else broadcast(1.0)
    position, direction = paths.position, paths.direction
    record_ends(world, ends, first, position, direction, survival, paths.length, paths.outcome)
