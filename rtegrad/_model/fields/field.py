"""Functions of position, and perhaps of velocity, and their averages over cells."""

from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np

from rtegrad._model.arrays import Array, gauss_rule, lattice
from rtegrad._model.fields.ranges import Range
from rtegrad._model.grid import Grid
from rtegrad._model.velocity import bin_rule


class PointValues(Protocol):
    """Picklable, and safe to call from several threads."""

    @property
    def uses_velocity(self) -> bool: ...

    def __call__(self, points: Array, velocities: Array | None = None) -> Array:
        """A new float64 array of n finite values, at points and velocities shaped (dimension, n).

        Raises SettingError at a value that the field's key does not allow.
        """


class Field(PointValues, Protocol):
    @property
    def has_bounds(self) -> bool:
        """Whether `bounds` says anything."""

    def __hash__(self) -> int: ...

    def uses_axis(self, axis: int) -> bool: ...

    def bounds(self, points: list[Range], velocities: list[Range]) -> Range:
        """What the field can be on boxes, given the range of each coordinate on them."""

    def for_sampling(self) -> PointValues:
        """The same field, to within rounding, in the form that is fastest at millions of points."""


class PointwiseField:
    """A field that is known only at the points where it is evaluated."""

    has_bounds = False

    def bounds(self, points: list[Range], velocities: list[Range]) -> Range:
        return Range(-np.inf, np.inf, np.inf)

    def for_sampling(self) -> Self:
        return self


@dataclass(frozen=True, eq=False)
class CellField(PointwiseField):
    """A field that is constant on each cell."""

    grid: Grid
    values: Array
    uses_velocity = False

    def __call__(self, points: Array, velocities: Array | None = None) -> Array:
        return self.values.ravel()[self.grid.locate(points)]

    def uses_axis(self, axis: int) -> bool:
        return True


def cell_averages(
    field: Field, grid: Grid, direction: Array | None = None, points: int = 2
) -> Array:
    """The field's mean on each cell, at one direction, by `points` Gauss points an axis."""
    if isinstance(field, CellField) and field.grid == grid:
        return field.values
    nodes, weights = gauss_rule(points)
    centres = lattice(grid.centres)
    velocities = None if direction is None else np.broadcast_to(direction[:, None], centres.shape)
    offsets = lattice([nodes - 0.5] * grid.dimension) * grid.spacing[:, None]
    weights = lattice([weights] * grid.dimension).prod(axis=0)
    # Summing differences from one node keeps a constant exact, and so a uniform medium uniform.
    first = field(centres + offsets[:, :1], velocities)
    change = np.zeros(grid.size)
    for offset, weight in zip(offsets.T[1:], weights[1:], strict=True):
        change += weight * (field(centres + offset[:, None], velocities) - first)
    return (first + change).reshape(grid.cells)


def bin_averages(field: Field, grid: Grid, bins: int) -> Array:
    """The mean of a field that uses the velocity, on each cell and bin, shaped (*cells, bins)."""
    directions, weights = bin_rule(grid.dimension, bins, points=2 if grid.dimension == 3 else 3)
    means = [
        sum(w * cell_averages(field, grid, v) for v, w in zip(nodes.T, weights, strict=True))
        for nodes in directions.transpose(1, 0, 2)
    ]
    return np.stack(means, axis=-1)
