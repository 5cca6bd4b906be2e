"""The box, the medium and the particles, laid out for the kernels.

Every vector has three components inside a kernel. The dimension is the length of `World.axes`,
which the compiler knows, so it drops the work on the axes that a problem lacks.
"""

from typing import NamedTuple, TypeAlias

import numpy as np

from rtegrad._kernels.compiling import inlined
from rtegrad._kernels.simd.lanes import Lanes, broadcast, floor, to_index, where
from rtegrad._kernels.simd.memory import aligned, load, store
from rtegrad._model.arrays import Array
from rtegrad._model.grid import FACE_TOLERANCE
from rtegrad._model.measurement import EndParts

Vector: TypeAlias = tuple[Lanes, Lanes, Lanes]


class World(NamedTuple):
    axes: tuple[int, ...]
    cells: tuple[int, ...]
    periodic: tuple[bool, ...]
    low: tuple[float, ...]
    spacing: tuple[float, ...]
    cells_per_length: tuple[float, ...]
    sigma: Array  # these three are flat
    absorption: Array
    clearance: Array
    anisotropy: float
    absorbs: bool
    closed: bool  # nothing leaves
    uniform: bool
    leaps: bool  # enough cells have a clearance for it to be worth reading
    dense: bool  # most flights end in the cell where they start
    length: float  # optical, of a path that lasts until the final time
    is_tissue: bool  # beyond the paper's physics, so that paths take the walk of `tissue`


class Particles(NamedTuple):
    """Where paths start. Their number is a multiple of the lanes' width."""

    points: Array  # (dimension, n)
    directions: Array
    masses: Array
    delays: Array = np.zeros(0)  # optical lengths flown outside, if any


class Ends(NamedTuple):
    """Where paths end: at the final time, or on leaving the box.

    Storing them costs as much as a short flight, so parts that nobody reads are left empty.
    """

    points: Array
    directions: Array
    survival: Array  # the share of the mass that was not absorbed
    lengths: Array
    places: Array  # a cell, or the number of cells plus a face; label 0 follows the last face

    @classmethod
    def empty(cls, dimension: int, count: int, parts: EndParts) -> "Ends":
        points, directions = dimension * parts.points, dimension * parts.directions
        rows = aligned(points + directions + parts.survival + parts.lengths + 1, count)
        return cls(
            rows[:points],
            rows[points : points + directions],
            rows[points + directions, : count * parts.survival],
            rows[-1 - parts.lengths, : count * parts.lengths],
            rows[-1].view(np.int64),
        )

    def attenuated(self, values: Array) -> Array:
        """The values times the survivals, which are not kept if nothing is absorbed."""
        return np.multiply(values, self.survival, out=values) if len(self.survival) else values

    def inside(self, world: World, values: Array) -> Array:
        """The values, with those of paths that left the box set to zero."""
        return values if world.closed else (self.places < len(world.sigma)) * values


@inlined
def smaller(left: Lanes, right: Lanes) -> Lanes:
    return where(left < right, left, right)


@inlined
def larger(left: Lanes, right: Lanes) -> Lanes:
    return where(left > right, left, right)


@inlined
def load_vectors(world: World, rows: Array, first: int) -> Vector:
    """Eight columns of an array shaped (dimension, n)."""
    dimension, count = len(world.axes), rows.shape[1]
    return (
        load(rows, first),
        load(rows, count + first) if dimension > 1 else broadcast(0.0),
        load(rows, 2 * count + first) if dimension > 2 else broadcast(0.0),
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
def choose(condition: Lanes, yes: Vector, no: Vector) -> Vector:
    return (
        where(condition, yes[0], no[0]),
        where(condition, yes[1], no[1]),
        where(condition, yes[2], no[2]),
    )


@inlined
def face_margin(coordinate: Lanes) -> Lanes:
    """How far from a face, in cells, a coordinate still counts as on it."""
    return FACE_TOLERANCE + coordinate * 2.0**-50  # far along a long axis, rounding is larger


@inlined
def cell_at(world: World, position: Vector) -> Lanes:
    """The flat index, as a real number, of the cell of a position in cell units."""
    cell = broadcast(0.0)
    for axis in range(len(world.axes)):
        count = float(world.cells[axis])
        index = floor(position[axis] + face_margin(position[axis]))
        cell = cell * count + where(index < count, index, 0 if world.periodic[axis] else count - 1)
    return cell


@inlined
def record_ends(
    world: World,
    ends: Ends,
    first: int,
    position: Vector,
    direction: Vector,
    survival: Lanes,
    length: Lanes,
    face: Lanes,
) -> None:
    """Store eight ends. `position` is in cell units, and `face` is negative inside the box."""
    count = len(ends.places)
    for axis in range(len(world.axes)):
        if len(ends.points):
            point = world.low[axis] + position[axis] * world.spacing[axis]
            store(ends.points, axis * count + first, point)
        if len(ends.directions):
            store(ends.directions, axis * count + first, direction[axis])
    if len(ends.survival):
        store(ends.survival, first, survival)
    if len(ends.lengths):
        store(ends.lengths, first, smaller(length, world.length))
    place = where(face < 0, cell_at(world, position), face + len(world.sigma))
    store(ends.places, first, to_index(place))
