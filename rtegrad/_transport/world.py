"""The box, the medium and the particles, laid out for the kernels.

Every vector has three components inside a kernel. The dimension is the length of `World.axes`,
which the compiler knows, so it drops the work on the axes that a problem lacks.
"""

from typing import NamedTuple, TypeAlias

import numpy as np

from rtegrad._model.arrays import Array
from rtegrad._model.grid import Grid
from rtegrad._model.problem import Problem
from rtegrad._transport.compiling import inlined

Vector: TypeAlias = tuple[float, float, float]

SIGMA, ABSORPTION, CLEARANCE, FREE_PATH = range(4)  # the columns of World.medium
_WIDEST_CLEARANCE = 16  # cells


class World(NamedTuple):
    axes: tuple[int, ...]
    cells: tuple[int, ...]
    periodic: tuple[bool, ...]
    low: tuple[float, ...]
    spacing: tuple[float, ...]
    cells_per_length: tuple[float, ...]
    medium: Array
    anisotropy: float
    absorbs: bool
    length: float  # of a path that lasts until the final time


class Particles(NamedTuple):
    """Where paths start."""

    points: Array  # (dimension, n)
    directions: Array
    masses: Array


class Ends(NamedTuple):
    """Where paths end: at the final time, or on leaving the box."""

    points: Array
    directions: Array
    survival: Array  # the share of the mass that was not absorbed
    lengths: Array
    places: Array  # a cell, or the number of cells plus a face

    @classmethod
    def empty(cls, dimension: int, count: int) -> "Ends":
        points, directions = np.empty((2, dimension, count))
        return cls(points, directions, np.empty(count), np.empty(count), np.empty(count, np.int64))


def build_world(problem: Problem) -> World:
    grid, medium = problem.grid, problem.medium
    absorption = np.zeros(grid.cells) if medium.absorption is None else medium.absorption
    with np.errstate(divide="ignore", over="ignore"):
        free_path = 1 / medium.sigma
    columns = (medium.sigma, absorption, _clearance(grid, medium.sigma, absorption), free_path)
    missing = 3 - grid.dimension
    return World(
        axes=tuple(range(grid.dimension)),
        cells=tuple(map(int, grid.cells)) + (1,) * missing,
        periodic=tuple(map(bool, grid.periodic)) + (True,) * missing,
        low=tuple(grid.low.tolist()) + (0.0,) * missing,
        spacing=tuple(grid.spacing.tolist()) + (1.0,) * missing,
        cells_per_length=tuple((grid.cells / grid.extent).tolist()) + (0.0,) * missing,
        medium=np.stack([column.ravel() for column in columns], axis=1),
        anisotropy=float(medium.anisotropy),
        absorbs=bool(absorption.any()),
        length=float(problem.path_length),
    )


def _clearance(grid: Grid, sigma: Array, absorption: Array) -> Array:
    """How far a particle can fly from anywhere in each cell and meet no change and no wall."""
    if all(grid.periodic) and np.ptp(sigma) == 0 and np.ptp(absorption) == 0:
        return np.full(grid.cells, np.inf)
    clear = np.ones(grid.cells, dtype=bool)
    rings = np.zeros(grid.cells)
    for ring in range(_WIDEST_CLEARANCE):
        for axis, periodic in enumerate(grid.periodic):
            neighbours = np.roll(clear, 1, axis) & np.roll(clear, -1, axis)
            if ring == 0:
                for values in (sigma, absorption):
                    neighbours &= np.roll(values, 1, axis) == values
                    neighbours &= np.roll(values, -1, axis) == values
                if not periodic:
                    np.moveaxis(neighbours, axis, 0)[[0, -1]] = False
            clear &= neighbours
        if not clear.any():
            break
        rings += clear
    return rings * grid.spacing.min()


@inlined
def vector_at(world: World, rows: Array, index: int) -> Vector:
    dimension, at = len(world.axes), np.uint64(index)
    return (
        rows[0, at],
        rows[1, at] if dimension > 1 else 0.0,
        rows[2, at] if dimension > 2 else 0.0,
    )


@inlined
def in_cell_units(world: World, point: Vector) -> Vector:
    low, scale = world.low, world.cells_per_length
    return (
        (point[0] - low[0]) * scale[0],
        (point[1] - low[1]) * scale[1],
        (point[2] - low[2]) * scale[2],
    )


@inlined
def indices_at(world: World, position: Vector) -> tuple[int, int, int]:
    dimension, cells = len(world.axes), world.cells
    return (
        min(int(position[0]), cells[0] - 1),
        min(int(position[1]), cells[1] - 1) if dimension > 1 else 0,
        min(int(position[2]), cells[2] - 1) if dimension > 2 else 0,
    )


@inlined
def flat_index(world: World, indices: tuple[int, int, int]) -> int:
    cell = indices[0]
    if len(world.axes) > 1:
        cell = cell * world.cells[1] + indices[1]
    if len(world.axes) > 2:
        cell = cell * world.cells[2] + indices[2]
    return cell


@inlined
def surviving(absorbed: float) -> float:
    if absorbed == 0:
        return 1.0
    return np.exp(-absorbed)


@inlined
def record_end(
    world: World,
    ends: Ends,
    index: int,
    position: Vector,
    direction: Vector,
    survival: float,
    length: float,
    face: int,
) -> None:
    """Store a path's end. `position` is in cell units, and `face` is negative inside the box."""
    at = np.uint64(index)
    for axis in range(len(world.axes)):
        ends.points[axis, at] = world.low[axis] + position[axis] * world.spacing[axis]
        ends.directions[axis, at] = direction[axis]
    ends.survival[at] = survival
    ends.lengths[at] = length
    cell = flat_index(world, indices_at(world, position))
    ends.places[at] = cell if face < 0 else len(world.medium) + face
