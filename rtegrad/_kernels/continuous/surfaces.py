"""Fresnel's reflection and Snell's refraction at the faces of cells, and mirrors.

An index is negative outside the body. Each axis of a cell is given as a real number.
"""

from rtegrad._kernels.compiling import inlined
from rtegrad._kernels.continuous.state import FLYING, Local, Paths
from rtegrad._kernels.simd.lanes import Lanes, absolute, broadcast, floor, sqrt, to_index, where
from rtegrad._kernels.simd.memory import gather_rows
from rtegrad._kernels.world import Vector, World, choose, face_margin, larger, smaller


@inlined
def fresnel(ratio: Lanes, cosine: Lanes) -> tuple[Lanes, Lanes]:
    """Unpolarized light's reflectance, and the refracted cosine. `ratio` is n1 / n2."""
    refracted = sqrt(larger(1 - ratio * ratio + ratio * ratio * cosine * cosine, 0.0))
    across = (ratio * cosine - refracted) / (ratio * cosine + refracted)
    within = (ratio * refracted - cosine) / (ratio * refracted + cosine)
    return (across * across + within * within) * 0.5, refracted


@inlined
def _sides(world: World, axis: int, coordinate: Lanes, speed: Lanes) -> Vector:
    """The coordinate, put on the face that it is at; the cell ahead; and the cell behind."""
    face = floor(coordinate + 0.5)
    on_face = absolute(coordinate - face) < 2 * face_margin(coordinate)
    ahead = where(on_face, face - where(speed < 0, 1.0, 0.0), floor(coordinate))
    if not world.periodic[axis]:
        ahead = where(speed == 0, smaller(ahead, world.cells[axis] - 1.0), ahead)
    step = where(speed < 0, 1.0, where(speed > 0, -1.0, 0.0))
    return where(on_face, face, coordinate), ahead, where(on_face, ahead + step, ahead)


@inlined
def _all_sides(world: World, position: Vector, direction: Vector) -> tuple[Vector, Vector, Vector]:
    x = _sides(world, 0, position[0], direction[0])
    y = _sides(world, 1, position[1], direction[1])
    z = _sides(world, 2, position[2], direction[2])
    return (x[0], y[0], z[0]), (x[1], y[1], z[1]), (x[2], y[2], z[2])


@inlined
def _index_in(world: World, cell: Vector) -> Lanes:
    flat, beyond = broadcast(0.0), broadcast(False)
    for axis in range(len(world.axes)):
        count, number = float(world.cells[axis]), cell[axis]
        if world.periodic[axis]:
            number -= count * floor((number + 0.5) * (1 / count))
        beyond = beyond | (number < 0) | (number >= count)
        flat = flat * count + smaller(larger(number, 0.0), count - 1)
    index = gather_rows(world.optics.table, world.optics.materials, to_index(flat))[2]
    return where(beyond, -world.optics.outside_index, index)


@inlined
def index_at_start(world: World, position: Vector, direction: Vector) -> Lanes:
    """That of the cell that each path heads for, or else of the one behind it."""
    _, ahead, behind = _all_sides(world, position, direction)
    index = _index_in(world, ahead)
    return where(index > 0, index, _index_in(world, behind))


@inlined
def cross(world: World, paths: Paths, meeting: Lanes, chance: Lanes) -> Paths:
    """Reflect or refract the paths that are `meeting` another index, or a wall."""
    position, direction, depth, length, absorbed, outcome, local = paths
    own, dimension = local.refractive_index, len(world.axes)
    on_faces, cell, behind = _all_sides(world, position, direction)
    # On an edge, the face that counts is the one behind which the path's own index begins.
    across = _index_in(world, cell)
    normal, searching = broadcast(-1.0), meeting & (absolute(across - own) > 0)
    for axis in range(dimension - 1, -1, -1):
        x, y, z = cell
        cell = (
            behind[0] if axis == 0 else x,
            behind[1] if axis == 1 else y,
            behind[2] if axis == 2 else z,
        )
        index = _index_in(world, cell)
        normal = where(searching & (index == own), axis, normal)
        searching = searching & (absolute(index - own) > 0)
        across = where(searching, index, across)

    speed, exit_face, mirrored = broadcast(1.0), broadcast(2.0 * dimension), broadcast(False)
    for axis in range(dimension):
        speed = where(normal == axis, direction[axis], speed)
        if not world.periodic[axis]:
            low = (normal == axis) & (on_faces[axis] == 0) & (speed < 0)
            high = (normal == axis) & (on_faces[axis] == world.cells[axis]) & (speed > 0)
            exit_face = where(low, 2.0 * axis, where(high, 2.0 * axis + 1, exit_face))
            mirrors = world.optics.mirrors
            mirrored = mirrored | (low & mirrors[2 * axis]) | (high & mirrors[2 * axis + 1])
    ratio = where(normal < 0, 1.0, own / absolute(across))
    reflectance, cosine = fresnel(ratio, absolute(speed))
    passes = meeting & (chance >= where(mirrored, 1.0, reflectance))
    along = where(passes, where(speed < 0, 0 - cosine, cosine), 0 - speed)
    scale = where(passes, ratio, 1.0)
    direction = (
        where(normal == 0, along, direction[0] * scale),
        where(normal == 1, along, direction[1] * scale),
        where(normal == 2, along, direction[2] * scale),
    )
    outcome = where(passes & (across < 0), exit_face, where(meeting, FLYING, outcome))
    local = Local(
        where(passes & (across > 0), across, own), local.anisotropy, local.deepest, local.luck
    )
    position = choose(meeting, on_faces, position)
    return Paths(position, direction, depth, length, absorbed, outcome, local)
