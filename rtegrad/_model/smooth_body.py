"""Points and rays in a body whose surface is smooth."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rtegrad._model.arrays import Array
from rtegrad._model.cuts import Cuts
from rtegrad._model.grid import FACE_TOLERANCE
from rtegrad._model.medium import Medium
from rtegrad._model.surface import Surface


class Landings(NamedTuple):
    flown: Array  # infinite for a ray that misses
    normals: Array  # outward; 0 for a ray that starts inside
    on_planes: Array  # and not on faces that were kept


@dataclass(frozen=True, eq=False)
class SmoothBody:
    """It is what lies in the envelope's cells and under their planes. Arrays are as `Surface`'s."""

    cuts: Cuts
    envelope: Surface  # of the body's cells and the cut ones of label 0

    @classmethod
    def of(cls, surface: Surface, cuts: Cuts) -> "SmoothBody":
        assert surface.medium.body is not None
        cells = surface.medium.body.copy()
        cells.flat[cuts.cells] = True
        return cls(cuts, Surface(surface.grid, Medium(np.zeros(()), labels=cells)))

    def hosts(self, points: Array, directions: Array) -> Array:
        """The flat index of the cell that each point counts as."""
        cells = self._cells(points, directions)
        numbers = self.cuts.find(cells)
        return np.where(numbers < 0, cells, self.cuts.hosts[numbers])

    def planes(self, points: Array, directions: Array) -> tuple[Array, Array]:
        """The outward normal in each point's cell and the point's depth; or 0 and infinity."""
        grid, indices = self.envelope.grid, self.envelope.indices(points, directions)
        numbers, spacing = self.cuts.find(self._cells(points, directions)), grid.spacing[:, None]
        numbers[~self.envelope.holds(points, directions)] = -1
        is_image = (indices // np.array(grid.cells)[:, None] % 2 == 1) & ~np.c_[list(grid.periodic)]
        offsets = points - grid.low[:, None] - indices * spacing
        normals = self.cuts.normals[:, numbers] * (numbers >= 0)
        rises = np.sum(normals * np.where(is_image, spacing - offsets, offsets), axis=0)
        depths = np.where(numbers < 0, np.inf, self.cuts.heights[numbers] - rises)
        return np.where(is_image, -normals, normals), depths

    def is_beyond(self, points: Array, directions: Array) -> Array:
        """Whether each point is in the part of a cut cell that is outside the body."""
        return self.planes(points, directions)[1] < 0

    def holds(self, points: Array, directions: Array) -> Array:
        planes = self.planes(points, directions)
        return self.envelope.holds(points, directions) & self._is_under(*planes, directions)

    def way_out(self, points: Array, directions: Array, limit: float) -> Array:
        """How far each ray flies until it is out of the body; infinite if beyond the limit."""
        flown, rays = np.zeros(points.shape[1]), np.arange(points.shape[1])
        for _ in range(self._most_steps):
            at = points[:, rays] + directions[:, rays] * flown[rays]
            is_inside = self.holds(at, directions[:, rays])
            rays, at = rays[is_inside], at[:, is_inside]
            ways = directions[:, rays]
            steps, meets = self._step(at, ways, *self.planes(at, ways))
            flown[rays] += steps
            if not (rays := rays[~meets & (flown[rays] <= limit)]).size:
                break
        flown[rays] = np.inf
        return np.where(flown <= limit, flown, np.inf)

    def land(self, points: Array, directions: Array) -> Landings:
        """Where each ray gets into the body, by the plane or the face that it would leave by."""
        flown, on_planes = np.zeros(points.shape[1]), np.zeros(points.shape[1], bool)
        normals = self.planes(points, -directions)[0]
        starts_inside = self.holds(points, directions) & self.holds(points, -directions)
        normals[:, starts_inside], rays = 0, np.flatnonzero(~starts_inside)
        for _ in range(self._most_steps):
            at = points[:, rays] + directions[:, rays] * flown[rays]
            gaps, axes = self.envelope.distances(at, directions[:, rays], leaving=False)
            flown[rays] += gaps
            rays, axes = rays[np.isfinite(gaps)], axes[np.isfinite(gaps)]
            ways = directions[:, rays]
            at = points[:, rays] + ways * flown[rays]
            own, depths = self.planes(at, ways)
            is_under = self._is_under(own, depths, ways)
            steps, meets = self._step(at, ways, own, depths)
            flown[rays] += np.where(is_under, 0, steps)
            # Planes do not quite meet, so a ray may get in between two. It takes the one before.
            normals[:, rays] = np.where(own.any(axis=0), own, normals[:, rays])
            by_face = is_under & (depths > self._tolerance) & (axes >= 0)
            normals[:, rays[by_face]] = 0
            normals[axes[by_face], rays[by_face]] = -np.sign(ways[axes[by_face], by_face])
            on_planes[rays] = ~by_face
            if not (rays := rays[~(is_under | meets)]).size:
                break
        flown[rays] = np.inf
        return Landings(flown, normals, on_planes & np.isfinite(flown))

    @property
    def _tolerance(self) -> float:
        return FACE_TOLERANCE * float(self.envelope.grid.spacing.max())

    @property
    def _most_steps(self) -> int:
        """Enough, but for a ray that only circles."""
        return 4 * sum(self.envelope.grid.cells)

    def _cells(self, points: Array, directions: Array) -> Array:
        envelope = self.envelope
        return np.ravel_multi_index(envelope.cells(points, directions), envelope.grid.cells)

    def _is_under(self, normals: Array, depths: Array, directions: Array) -> Array:
        """A point on its plane is on the side that it heads for."""
        return depths > np.copysign(self._tolerance, np.sum(normals * directions, axis=0))

    def _step(
        self, points: Array, directions: Array, normals: Array, depths: Array
    ) -> tuple[Array, Array]:
        """The way to the cell's wall or through its plane, and whether the plane comes first."""
        grid = self.envelope.grid
        walls = self.envelope.indices(points, directions) + (directions > 0)
        gaps = grid.low[:, None] + walls * grid.spacing[:, None] - points
        with np.errstate(divide="ignore", invalid="ignore"):
            to_wall = np.where(directions == 0, math.inf, gaps / directions).min(axis=0)
            to_plane = depths / np.sum(normals * directions, axis=0)
        meets = (to_plane > 0) & (to_plane < to_wall) & (np.abs(depths) > self._tolerance)
        return np.where(meets, to_plane, to_wall), meets
