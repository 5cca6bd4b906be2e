"""Straight flights in continuous time, through a medium that is constant on each cell.

A flight ends when it has used up its optical depth. It goes from face to face where the medium
varies, and leaps where it does not. So a dense cell costs only the particles that enter it, and
sigma = 0 is no special case.
"""

from typing import Any

from rtegrad._kernels.compiling import inlined
from rtegrad._kernels.continuous.state import COLLIDED, FLYING, TIME_UP, Paths, Piece
from rtegrad._kernels.simd.lanes import (
    Lanes,
    broadcast,
    floor,
    lane_bits,
    where,
    whole_to_index,
)
from rtegrad._kernels.simd.memory import gather
from rtegrad._kernels.world import Vector, World, face_margin, larger, smaller

_TIE = 1 - 1e-12  # of the faces that meet where a path leaves, the first axis's has it
_FAR = 1e290


@inlined
def fly(
    world: World, paths: Paths, until: Lanes, observer: Any, amounts: Lanes, pause: bool
) -> Paths:
    """Take the paths that are flying to a collision, to the length `until`, or to a wall.

    With `pause`, they may stop at their cell's face, still flying. The observer gets each piece of
    the flights, with the `amounts`.
    """
    position, direction, depth, length, absorbed, outcome = paths
    scale = world.cells_per_length
    velocity = (direction[0] * scale[0], direction[1] * scale[1], direction[2] * scale[2])
    left = larger(until - length, 0.0)
    if world.uniform:
        flown, outcome = _fly_uniform(world, position, velocity, depth, left, outcome)
        if observer.sees_cells():
            _show_pieces(world, paths, velocity, flown, outcome == COLLIDED, observer, amounts)
        depth -= world.sigma[0] * flown
        absorbed += world.absorption[0] * flown
    else:
        flown, depth, absorbed, outcome = _cross_cells(
            world, paths, velocity, left, observer, amounts, pause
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
    to_exit = where(backward, 0.0, where(still, 2.0, 1.0)) - start  # still: never
    return nudged, speed * (1 + 2.0**-49), to_exit, pace


@inlined
def _headings(world: World, start: Vector, velocity: Vector) -> tuple[tuple[Lanes, ...], ...]:
    return (
        _heading(world, 0, start[0], velocity[0]),
        _heading(world, 1, start[1], velocity[1]),
        _heading(world, 2, start[2], velocity[2]),
    )


@inlined
def _show_pieces(
    world: World,
    paths: Paths,
    velocity: Vector,
    flown: Lanes,
    collided: Lanes,
    observer: Any,
    amounts: Lanes,
) -> None:
    """Cut flights of known length at the faces. In a uniform medium that needs no loads."""
    headings = _headings(world, paths.position, velocity)
    ahead, going = broadcast(0.0), flown > 0
    while lane_bits(going):
        cell, reach = broadcast(0.0), flown
        for axis in range(len(world.axes)):
            nudged, speed, to_exit, pace = headings[axis]
            count, index = float(world.cells[axis]), floor(nudged + speed * ahead)
            reach = smaller((index + to_exit) * pace, reach)
            if world.periodic[axis]:
                index -= count * floor((index + 0.5) * (1 / count))
            cell = cell * count + smaller(larger(index, 0.0), count - 1)
        ends, piece = going & (reach >= flown), reach - ahead
        observer.add_pieces(Piece(whole_to_index(cell), piece, ends & collided), amounts)
        ahead, going = reach, reach < flown


@inlined
def _cross_cells(
    world: World,
    paths: Paths,
    velocity: Vector,
    left: Lanes,
    observer: Any,
    amounts: Lanes,
    pause: bool,
) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Lanes that have ended keep crossing, to no effect: the geometry then waits for no load."""
    position, _, depth, _, absorbed, outcome = paths
    headings = _headings(world, position, velocity)
    ahead = flown = broadcast(0.0)
    flying = outcome == FLYING
    while lane_bits(flying):
        cell, reach = broadcast(0.0), left
        for axis in range(len(world.axes)):
            nudged, speed, to_exit, pace = headings[axis]
            count = float(world.cells[axis])
            index = floor(nudged + speed * ahead)
            reach = smaller((index + to_exit) * pace, reach)
            if world.periodic[axis]:
                index -= count * floor((index + 0.5) * (1 / count))
            else:
                outcome = where(flying & (index < 0), 2.0 * axis, outcome)
                outcome = where(flying & (index >= count), 2.0 * axis + 1, outcome)
                flying = outcome == FLYING
            cell = cell * count + smaller(larger(index, 0.0), count - 1)
        cells = whole_to_index(cell)
        if world.leaps and not observer.sees_cells():
            reach = smaller(larger(reach, ahead + gather(world.clearance, cells)), left)
        sigma = gather(world.sigma, cells)
        absorption = gather(world.absorption, cells) if world.absorbs else broadcast(0.0)
        piece = where(flying, reach - ahead, 0.0)
        collides = flying & (sigma * piece > depth)
        depth, piece = depth - sigma * piece, where(collides, depth / sigma, piece)
        observer.add_pieces(Piece(cells, piece, collides), amounts)
        flown += piece
        absorbed += piece * absorption
        outcome = where(collides, COLLIDED, where(flying & (reach >= left), TIME_UP, outcome))
        flying = outcome == FLYING
        ahead = reach
        if pause:
            break
    return flown, depth, absorbed, outcome
