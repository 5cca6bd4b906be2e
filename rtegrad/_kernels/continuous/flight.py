"""Straight flights in continuous time, through a medium that is constant on each cell.

A flight ends when it has used up its optical depth. It goes from face to face where the medium
varies, and leaps where it does not. So a dense cell costs only the particles that enter it, and
sigma = 0 is no special case. Eight paths fly at once, with positions in cell units.
"""

from typing import Any, NamedTuple

from rtegrad._kernels.compiling import inlined, with_methods
from rtegrad._kernels.simd.lanes import (
    Lanes,
    broadcast,
    floor,
    gather,
    lane_bits,
    to_index,
    where,
)
from rtegrad._kernels.simd.streams import transmittance
from rtegrad._kernels.world import Ends, Vector, World, face_margin, larger, record_ends, smaller

# How a flight ends. One that leaves the box ends with the number of the face.
COLLIDED, TIME_UP, FLYING = -1.0, -2.0, -3.0
_TIE = 1 - 1e-12  # of the faces that meet where a path leaves, the first axis's has it
_FAR = 1e290


class Paths(NamedTuple):
    position: Vector
    direction: Vector
    depth: Lanes  # optical, left before the next collision
    length: Lanes
    absorbed: Lanes  # the absorbing depth met
    outcome: Lanes


@with_methods
class Unseen(NamedTuple):
    """The observer of flights that nothing tallies. They may leap."""

    filler: int = 0  # Numba cannot call the methods of an empty tuple

    def sees_cells(self) -> bool:
        return False

    def add_pieces(self, cells: Lanes, lengths: Lanes, collides: Lanes, payoffs: Lanes) -> None:
        """Hears of each piece of flight within one cell."""


UNSEEN = Unseen()


@inlined
def starting(position: Vector, direction: Vector, depth: Lanes) -> Paths:
    return Paths(position, direction, depth, broadcast(0.0), broadcast(0.0), broadcast(FLYING))


@inlined
def record(world: World, paths: Paths, ends: Ends, first: int) -> None:
    survival = transmittance(paths.absorbed) if world.absorbs else broadcast(1.0)
    position, direction = paths.position, paths.direction
    record_ends(world, ends, first, position, direction, survival, paths.length, paths.outcome)


@inlined
def fly(
    world: World, paths: Paths, until: Lanes, observer: Any, payoffs: Lanes, pause: bool
) -> Paths:
    """Take the paths that are flying to a collision, to the length `until`, or out of the box.

    With `pause`, they may stop at their cell's face, still flying. The observer has the methods of
    `Unseen`, and gets the `payoffs` with each piece.
    """
    position, direction, depth, length, absorbed, outcome = paths
    scale = world.cells_per_length
    velocity = (direction[0] * scale[0], direction[1] * scale[1], direction[2] * scale[2])
    left = larger(until - length, 0.0)
    if world.uniform and not observer.sees_cells():
        flown, outcome = _fly_uniform(world, position, velocity, depth, left, outcome)
        depth -= world.sigma[0] * flown
        absorbed += world.absorption[0] * flown
    else:
        flown, depth, absorbed, outcome = _cross_cells(
            world, paths, velocity, left, observer, payoffs, pause
        )
    dimension = len(world.axes)
    position = (
        _kept_in_box(world, 0, position[0] + velocity[0] * flown),
        _kept_in_box(world, 1, position[1] + velocity[1] * flown) if dimension > 1 else position[1],
        _kept_in_box(world, 2, position[2] + velocity[2] * flown) if dimension > 2 else position[2],
    )
    return Paths(position, direction, larger(depth, 0.0), length + flown, absorbed, outcome)


@inlined
def _kept_in_box(world: World, axis: int, coordinate: Lanes) -> Lanes:
    extent = float(world.cells[axis])
    if world.periodic[axis]:
        coordinate -= extent * floor(coordinate * (1 / extent))
    return smaller(larger(coordinate, 0.0), extent)


@inlined
def _fly_uniform(
    world: World, position: Vector, velocity: Vector, depth: Lanes, left: Lanes, outcome: Lanes
) -> tuple[Lanes, Lanes]:
    flown, ending = left, broadcast(TIME_UP)
    for axis in range(len(world.axes)):
        if not world.periodic[axis]:
            forward = velocity[axis] > 0
            to_wall = (where(forward, world.cells[axis], 0.0) - position[axis]) / velocity[axis]
            sooner = (to_wall < flown * _TIE) & (forward | (velocity[axis] < 0))
            flown = where(sooner, to_wall, flown)
            ending = where(sooner, where(forward, 2.0 * axis + 1, 2.0 * axis), ending)
    collides = world.sigma[0] * flown > depth
    flown = where(collides, depth * (1 / world.sigma[0]), flown)
    flying = outcome == FLYING
    return where(flying, flown, 0.0), where(flying, where(collides, COLLIDED, ending), outcome)


@inlined
def _heading(world: World, axis: int, start: Lanes, speed: Lanes) -> tuple[Lanes, ...]:
    """On one axis: a line whose floor is the cell, and one from that to the length at its exit."""
    backward, still = speed < 0, speed == 0
    nudge = face_margin(start)  # a path that leaves a face is in the cell that it heads for
    nudged = start + where(backward, 0 - nudge, nudge)
    if not world.periodic[axis]:
        nudged = where(still, smaller(nudged, world.cells[axis] - 0.5), nudged)
    pace = smaller(larger(1 / where(still, 0.0, speed), -_FAR), _FAR)
    return nudged, speed * (1 + 2.0**-49), where(backward, 0.0, 1.0) - start, pace


@inlined
def _cross_cells(
    world: World,
    paths: Paths,
    velocity: Vector,
    left: Lanes,
    observer: Any,
    payoffs: Lanes,
    pause: bool,
) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Lanes that have ended keep crossing, to no effect: the geometry then waits for no load."""
    position, _, depth, _, absorbed, outcome = paths
    headings = (
        _heading(world, 0, position[0], velocity[0]),
        _heading(world, 1, position[1], velocity[1]),
        _heading(world, 2, position[2], velocity[2]),
    )
    ahead = flown = broadcast(0.0)
    flying = outcome == FLYING
    while lane_bits(flying):
        cell, reach = broadcast(0.0), left
        for axis in range(len(world.axes)):
            nudged, speed, to_exit, pace = headings[axis]
            count = float(world.cells[axis])
            index = floor(nudged + speed * ahead)
            reach = smaller(where(speed == 0, _FAR, (index + to_exit) * pace), reach)
            if world.periodic[axis]:
                index -= count * floor((index + 0.5) * (1 / count))
            else:
                outcome = where(flying & (index < 0), 2.0 * axis, outcome)
                outcome = where(flying & (index >= count), 2.0 * axis + 1, outcome)
                flying = outcome == FLYING
            cell = cell * count + smaller(larger(index, 0.0), count - 1)
        cells = to_index(cell)
        if world.leaps and not observer.sees_cells():
            reach = smaller(larger(reach, ahead + gather(world.clearance, cells)), left)
        sigma = broadcast(world.sigma[0]) if world.uniform else gather(world.sigma, cells)
        piece = where(flying, reach - ahead, 0.0)
        collides = flying & (sigma * piece > depth)
        depth, piece = depth - sigma * piece, where(collides, depth / sigma, piece)
        flown += piece
        if world.absorbs:
            absorbed += piece * gather(world.absorption, cells)
        observer.add_pieces(cells, piece, collides, payoffs)
        outcome = where(collides, COLLIDED, where(flying & (reach >= left), TIME_UP, outcome))
        flying = outcome == FLYING
        ahead = reach
        if pause:
            break
    return flown, depth, absorbed, outcome
