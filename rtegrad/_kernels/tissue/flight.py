"""One straight piece of each active path: to a collision, to a wall of its room, or to a plane.

A path's room is a block of cells of one material, so a flight in it reads nothing of the grid. The
path never leaves its room by rounding. Each step of a sweep is a short loop of its own, which lets
the processor overlap its turns.
"""

import math

import numpy as np

from rtegrad._kernels.compiling import inlined
from rtegrad._kernels.simd.lanes import Lanes, absolute, floor, like, next_number, to_word, where
from rtegrad._kernels.simd.memory import WIDE, gather_rows
from rtegrad._kernels.tissue import bank as rows
from rtegrad._kernels.tissue.bank import CAPACITY, Bank, get, get_vector, put
from rtegrad._kernels.tissue.scene import Scene
from rtegrad._kernels.world import Vector, larger, smaller

X, Y, Z = np.arange(3)  # not plain numbers, for each of which Numba would compile anew
INSIDE, AT_PLANE = -1, 3  # how a piece ends, if not at the wall across an axis
_FAINTEST_DEPTH = 1e-30  # so that only a collision leaves a depth of 0
_GRAZING = 1e-6  # a cosine that rounding cannot fake, below which a path does not meet a plane


@inlined
def find_planes(scene: Scene, bank: Bank, low: int, high: int) -> None:
    """A path meets the smooth surface when it is on or beyond its cell's plane, and heads out."""
    reals = bank.reals
    for first in range(low, high, WIDE):
        nx, ny, nz, height = gather_rows(scene.planes, bank.words, rows.MATERIAL * CAPACITY + first)
        (x, y, z), corner = (
            get_vector(reals, rows.POSITION, first),
            get_vector(reals, rows.LOW, first),
        )
        u, v, w = get_vector(reals, rows.DIRECTION, first)
        height -= nx * (x - corner[0]) * scene.sides[0]
        height -= ny * (y - corner[1]) * scene.sides[1]
        height -= nz * (z - corner[2]) * scene.sides[2]
        outward = nx * u + ny * v + nz * w
        reach = where(outward > _GRAZING, larger(height, 0) / outward, math.inf)
        put(reals, rows.TO_PLANE, first, reach)


@inlined
def _to_wall(bank: Bank, axis: int, first: int, speed: Lanes) -> Lanes:
    low, high = get(bank.reals, rows.LOW + axis, first), get(bank.reals, rows.LAST + axis, first)
    gap = where(speed < 0, low, high) - get(bank.reals, rows.POSITION + axis, first)
    return absolute(gap / speed)


@inlined
def measure(scene: Scene, bank: Bank, low: int, high: int, sigma_row: int) -> None:
    """Find how long each piece is, and how it ends."""
    reals, scale = bank.reals, scene.cells_per_length
    for first in range(low, high, WIDE):
        u, v, w = get_vector(reals, rows.DIRECTION, first)
        x, y = _to_wall(bank, X, first, u * scale[0]), _to_wall(bank, Y, first, v * scale[1])
        z = _to_wall(bank, Z, first, w * scale[2])
        sigma, depth = get(reals, sigma_row, first), get(reals, rows.DEPTH, first)
        left = get(reals, rows.UNTIL, first) - get(reals, rows.LENGTH, first)
        longest = smaller(
            larger(left / get(reals, rows.INDEX, first), 0), get(reals, rows.LONGEST, first)
        )
        to_collision = depth / sigma
        free = smaller(to_collision, longest)
        # A path that runs along a wall is 0 / 0 from it, which `smaller` drops as its first value.
        piece = smaller(x, smaller(y, smaller(z, free)))
        # Of walls that meet where a path ends, the first axis's comes first.
        ending = where(x == piece, 0, where(y == piece, like(x, 1), 2))
        if len(scene.planes):
            to_plane = get(reals, rows.TO_PLANE, first)
            ending, piece = where(to_plane <= piece, AT_PLANE, ending), smaller(to_plane, piece)
        put(reals, rows.PIECE, first, piece)
        put(reals, rows.ENDING, first, where(piece < free, ending, INSIDE))
        depth = larger(depth - sigma * piece, _FAINTEST_DEPTH)
        put(reals, rows.DEPTH, first, where(piece == to_collision, 0, depth))


@inlined
def along(scene: Scene, bank: Bank, axis: int, first: int, length: Lanes) -> Lanes:
    """A coordinate of the point this far along each piece, which is in the room."""
    reals = bank.reals
    speed = get(reals, rows.DIRECTION + axis, first) * scene.cells_per_length[axis]
    point = get(reals, rows.POSITION + axis, first) + speed * length
    return smaller(
        larger(point, get(reals, rows.LOW + axis, first)), get(reals, rows.LAST + axis, first)
    )


@inlined
def cell_of(scene: Scene, position: Vector) -> Lanes:
    """The flat number of the cell of each position in the box."""
    x, y, z = position
    column = to_word(floor(x) * scene.cells[1] + floor(y) - (scene.cells[1] + 1))
    return column * scene.cells[2] + to_word(z) - 1


@inlined
def _moved(scene: Scene, bank: Bank, axis: int, first: int, piece: Lanes, ending: Lanes) -> Lanes:
    """Move on one axis, and over the wall if the piece ends at that one. Returns the coordinate."""
    reals, last = bank.reals, scene.cells[axis] + 1
    below = next_number(get(reals, rows.LOW + axis, first), -1)
    above = next_number(get(reals, rows.LAST + axis, first), 1)
    beyond = where(get(reals, rows.DIRECTION + axis, first) < 0, below, above)
    if scene.periodic[axis]:
        beyond = where(
            beyond < 1, next_number(like(piece, last), -1), where(beyond < last, beyond, 1)
        )
    coordinate = where(ending == axis, beyond, along(scene, bank, axis, first, piece))
    put(reals, rows.POSITION + axis, first, coordinate)
    return coordinate


@inlined
def move(scene: Scene, bank: Bank, low: int, high: int) -> None:
    """Take each path to its piece's end, and find its next cell, which may be the outside."""
    reals, (nx, ny, nz) = bank.reals, scene.cells
    for first in range(low, high, WIDE):
        piece, ending = get(reals, rows.PIECE, first), get(reals, rows.ENDING, first)
        x, y = (
            _moved(scene, bank, X, first, piece, ending),
            _moved(scene, bank, Y, first, piece, ending),
        )
        z = _moved(scene, bank, Z, first, piece, ending)
        inside = (smaller(smaller(x, y), z) >= 1) & (x < nx + 1) & (y < ny + 1) & (z < nz + 1)
        cell = where(inside & (ending < AT_PLANE), cell_of(scene, (x, y, z)), len(scene.words) - 1)
        put(bank.words, rows.NEXT_CELL, first, cell)
        absorbed = get(reals, rows.ABSORBED, first) + piece * get(reals, rows.ABSORPTION, first)
        put(reals, rows.ABSORBED, first, absorbed)
        length = get(reals, rows.LENGTH, first) + piece * get(reals, rows.INDEX, first)
        put(reals, rows.LENGTH, first, length)


@inlined
def keep_to_cells(bank: Bank, low: int, high: int) -> None:
    """Make each path's room the cell that it is in."""
    for first in range(low, high, WIDE):
        is_free = get(bank.reals, rows.LONGEST, first) == 0  # its position may be anywhere
        for axis in range(3):
            face = where(is_free, 1, floor(get(bank.reals, rows.POSITION + axis, first)))
            put(bank.reals, rows.LOW + axis, first, face)
            put(bank.reals, rows.LAST + axis, first, next_number(face + 1, -1))
