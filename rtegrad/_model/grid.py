"""The box and its cells."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rtegrad._model.arrays import Array

AXES = "xyz"
FACE_TOLERANCE = 1e-9  # in cells: rounding may leave a point this far from the face that it is on


@dataclass(frozen=True)
class Grid:
    """A box of equal cells. A face that is neither periodic nor a mirror lets light out.

    A point on a face is in the cell above it. On the box's high face it is in the last cell, or
    in the first if the axis is periodic. Every kernel keeps to this rule.
    """

    bounds: tuple[tuple[float, float], ...]
    cells: tuple[int, ...]
    periodic: tuple[bool, ...]
    mirrors: tuple[int, ...] = ()  # numbers of faces

    @cached_property
    def dimension(self) -> int:
        return len(self.cells)

    @cached_property
    def size(self) -> int:
        return math.prod(self.cells)

    @property
    def low(self) -> Array:
        return np.array([low for low, _ in self.bounds], dtype=float)

    @property
    def extent(self) -> Array:
        return np.array([high - low for low, high in self.bounds], dtype=float)

    @property
    def spacing(self) -> Array:
        return self.extent / self.cells

    @cached_property
    def volume(self) -> float:
        return math.prod(high - low for low, high in self.bounds)

    @cached_property
    def cell_volume(self) -> float:
        return self.volume / self.size

    @property
    def centres(self) -> list[Array]:
        return [
            low + (np.arange(count) + 0.5) * (high - low) / count
            for (low, high), count in zip(self.bounds, self.cells, strict=True)
        ]

    @property
    def faces(self) -> list[str]:
        """Names of the box's faces; face 2 * axis is the low one."""
        return [f"{axis}_{side}" for axis in AXES[: self.dimension] for side in ("low", "high")]

    @property
    def open_faces(self) -> list[int]:
        walls = (face for face in range(2 * self.dimension) if not self.periodic[face // 2])
        return [face for face in walls if face not in self.mirrors]

    def refined(self, factor: int) -> "Grid":
        return replace(self, cells=tuple(factor * count for count in self.cells))

    def coarse_cells(self, factor: int) -> tuple[int, ...]:
        """The counts of blocks of `factor` cells a side. The last on an axis may hold fewer."""
        return tuple(-(-count // factor) for count in self.cells)

    def coarse_numbers(self, factor: int) -> Array:
        """The flat index of each cell's block."""
        numbers = np.zeros((), np.int64)
        for count, blocks in zip(self.cells, self.coarse_cells(factor), strict=True):
            numbers = numbers[..., None] * blocks + np.arange(count) // factor
        return numbers.ravel()

    def distances(self, points: Array, origin: Array) -> Array:
        """Of points shaped (n, dimension), the short way around periodic axes."""
        apart = points - origin
        return np.linalg.norm(
            apart - np.rint(apart / self.extent) * self.extent * self.periodic, axis=1
        )

    def locate(self, points: Array) -> Array:
        """Flat index of the cell of each point; `points` is shaped (dimension, n)."""
        flat = np.zeros(points.shape[1], dtype=np.int64)
        axes = zip(points, self.bounds, self.cells, self.periodic, strict=True)
        for row, (low, high), count, periodic in axes:
            scale = count / (high - low) * (1 + 2.0**-50)
            index = np.maximum(((row - low) * scale + FACE_TOLERANCE).astype(np.int64), 0)
            flat = flat * count + np.where(index < count, index, 0 if periodic else count - 1)
        return flat
