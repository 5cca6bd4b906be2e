"""One straight flight in continuous time, through a medium that is constant on each cell.

A flight ends when it has used up its optical depth. It goes from face to face where the medium
varies, and leaps where a cell's clearance says that it does not. So a dense cell costs only the
particles that enter it, and sigma = 0 is no special case. Positions are in cell units.
"""

import numpy as np

from rtegrad._model.arrays import Array
from rtegrad._transport.compiling import inlined
from rtegrad._transport.world import (
    ABSORPTION,
    CLEARANCE,
    FREE_PATH,
    SIGMA,
    Vector,
    World,
    flat_index,
    indices_at,
)

# How a flight ends. One that leaves the box ends with the number of the face.
COLLIDED, TIME_UP, _FLYING = -1, -2, -3
VISITS, COLLISIONS = 0, 1  # the columns of a path tally


@inlined
def fly(
    world: World,
    position: Vector,
    direction: Vector,
    depth: float,
    limit: float,
    tally: Array | None,
    payoff: float,
) -> tuple[Vector, float, float, float, int]:
    """Fly until `depth` is spent, `limit` is flown, or the box is left.

    Returns the position, the depth left, the length flown, the absorbing depth met, and how the
    flight ended. A tally gets `payoff` times the length and the collisions in each cell.
    """
    scale = world.cells_per_length
    velocity = (direction[0] * scale[0], direction[1] * scale[1], direction[2] * scale[2])
    flown = absorbed = 0.0
    outcome = _FLYING
    while outcome == _FLYING:
        indices = indices_at(world, position)
        cell = np.uint64(flat_index(world, indices))
        ahead, left = 0.0, limit - flown
        if tally is not None or world.medium[cell, CLEARANCE] == 0:
            cell, depth, ahead, absorbed, outcome = _cross_cells(
                world, position, velocity, indices, depth, left, absorbed, tally, payoff
            )
        if outcome == _FLYING:
            leap = world.medium[cell, CLEARANCE]
            if leap >= left - ahead:
                leap, outcome = left - ahead, TIME_UP
            if world.medium[cell, SIGMA] * leap > depth:
                leap, outcome = depth * world.medium[cell, FREE_PATH], COLLIDED
            depth -= world.medium[cell, SIGMA] * leap
            absorbed += world.medium[cell, ABSORPTION] * leap
            ahead += leap
        flown += ahead
        position = moved(world, position, velocity, ahead)
    return position, depth, flown, absorbed, outcome


@inlined
def moved(world: World, position: Vector, velocity: Vector, length: float) -> Vector:
    dimension = len(world.axes)
    return (
        _kept_in_box(world, 0, position[0] + velocity[0] * length),
        _kept_in_box(world, 1, position[1] + velocity[1] * length) if dimension > 1 else 0.0,
        _kept_in_box(world, 2, position[2] + velocity[2] * length) if dimension > 2 else 0.0,
    )


@inlined
def _kept_in_box(world: World, axis: int, coordinate: float) -> float:
    extent = float(world.cells[axis])
    if coordinate < 0 or coordinate > extent:
        if world.periodic[axis]:
            coordinate -= extent * np.floor(coordinate / extent)
        coordinate = min(max(coordinate, 0.0), extent)
    return coordinate


@inlined
def _faces_ahead(
    coordinate: float, speed: float, index: int, count: int, stride: int
) -> tuple[float, float, int, int]:
    """On one axis: the length to the next face and between faces, the change of the flat index
    at a face, and the number of cells before the wall."""
    between = 1 / max(abs(speed), 1e-290)
    forward = speed > 0
    first = (index + 1 - coordinate if forward else coordinate - index) * between
    return (
        first if speed != 0 else np.inf,
        between,
        stride if forward else -stride,
        count - 1 - index if forward else index,
    )


@inlined
def _cross_cells(
    world: World,
    position: Vector,
    velocity: Vector,
    indices: tuple[int, int, int],
    depth: float,
    left: float,
    absorbed: float,
    tally: Array | None,
    payoff: float,
) -> tuple[np.uint64, float, float, float, int]:
    """Go from face to face until the flight ends or, with no tally, reaches a clear cell."""
    dimension = len(world.axes)
    nx, ny, nz = world.cells
    to_x, each_x, step_x, more_x = _faces_ahead(position[0], velocity[0], indices[0], nx, ny * nz)
    to_y, each_y, step_y, more_y = _faces_ahead(position[1], velocity[1], indices[1], ny, nz)
    to_z, each_z, step_z, more_z = _faces_ahead(position[2], velocity[2], indices[2], nz, 1)
    cell = flat_index(world, indices)
    ahead = 0.0
    while True:
        at = np.uint64(cell)
        nearest = to_x
        if dimension > 1:
            nearest = to_y if to_y < nearest else nearest
        if dimension > 2:
            nearest = to_z if to_z < nearest else nearest
        piece = (nearest if nearest < left else left) - ahead
        spent = world.medium[at, SIGMA] * piece
        if spent > depth:
            piece = depth * world.medium[at, FREE_PATH]
            if tally is not None:
                tally[at, VISITS] += payoff * piece
                tally[at, COLLISIONS] += payoff
            absorbed += world.medium[at, ABSORPTION] * piece
            return at, 0.0, ahead + piece, absorbed, COLLIDED
        if tally is not None:
            tally[at, VISITS] += payoff * piece
        depth -= spent
        absorbed += world.medium[at, ABSORPTION] * piece
        if nearest >= left:
            return at, depth, left, absorbed, TIME_UP
        ahead = nearest

        # Arithmetic, not branches: which face comes next cannot be predicted.
        on_x = dimension == 1 or to_x == nearest
        on_y = dimension > 1 and (not on_x) & (dimension == 2 or to_y == nearest)
        on_z = dimension > 2 and (not on_x) & (not on_y)
        to_x, to_y, to_z = to_x + each_x * on_x, to_y + each_y * on_y, to_z + each_z * on_z
        more_x, more_y, more_z = more_x - on_x, more_y - on_y, more_z - on_z
        cell += step_x * on_x + step_y * on_y + step_z * on_z
        if (more_x | more_y | more_z) < 0:
            axis, step = (0, step_x) if on_x else (1, step_y) if on_y else (2, step_z)
            if not world.periodic[axis]:
                return at, depth, ahead, absorbed, 2 * axis + (step > 0)
            cell -= step * world.cells[axis]
            more_x, more_y, more_z = more_x + nx * on_x, more_y + ny * on_y, more_z + nz * on_z
        if tally is None and world.medium[np.uint64(cell), CLEARANCE] > 0:
            return np.uint64(cell), depth, ahead, absorbed, _FLYING
