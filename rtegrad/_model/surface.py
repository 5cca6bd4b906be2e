"""The body's surface: the box's open faces, and the faces between tissue and label 0."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from rtegrad._model.arrays import Array
from rtegrad._model.grid import FACE_TOLERANCE, Grid
from rtegrad._model.medium import Medium

_MANY_FACES = 50_000


class SurfacePoint(NamedTuple):
    position: Array
    inward: Array  # the unit normal of its face
    distance: float
    centre: Array  # of its face
    origin: Array  # the point that it is nearest to, or that point's image around a periodic axis


@dataclass(frozen=True, eq=False)
class Surface:
    """Points and directions are shaped (dimension, n). A point is in the cell that it heads for.

    Beyond a mirror lies the body's image, so a ray may be followed straight through it.
    """

    grid: Grid
    medium: Medium

    def wrapped(self, points: Array) -> Array:
        """The points in the box: around a periodic axis, or else at the nearest face."""
        inside = np.empty(points.shape)
        for axis, (low, high) in enumerate(self.grid.bounds):
            row = points[axis]
            inside[axis] = np.minimum(np.maximum(row, low), high)
            if self.grid.periodic[axis]:
                beyond = inside[axis] != row
                inside[axis, beyond] = low + (row[beyond] - low) % (high - low)
        return inside

    def indices(self, points: Array, directions: Array) -> Array:
        """The numbers of the points' cells along each axis, counted on beyond the box."""
        grid = self.grid
        return self._indices_at((points - grid.low[:, None]) / grid.spacing[:, None], directions)

    def cells(self, points: Array, directions: Array) -> tuple[Array, ...]:
        return self._clipped(self.indices(points, directions))

    def holds(self, points: Array, directions: Array) -> Array:
        return self._holds(self.indices(points, directions))

    def distances(self, points: Array, directions: Array, leaving: bool) -> tuple[Array, Array]:
        """How far each ray flies until it is in the body, or out of it; infinite if never.

        Also the axis of the face that it then crosses, or -1 if it starts on no such face.
        """
        grid, counts = self.grid, np.array(self.grid.cells)[:, None]
        place = (points - grid.low[:, None]) / grid.spacing[:, None]
        pace = directions / grid.spacing[:, None]
        flown, (first, last) = np.zeros(points.shape[1]), self._limits
        rays = np.arange(points.shape[1])
        with np.errstate(divide="ignore", invalid="ignore"):
            for _ in range(4 * int(counts.sum())):  # enough, but for a ray that only circles
                at, speed = place[:, rays] + pace[:, rays] * flown[rays], pace[:, rays]
                indices = self._indices_at(at, speed)
                before, past = indices < first, indices >= last
                going = self._holds(indices) == leaving
                lost = going & ((before & (speed <= 0)) | (past & (speed >= 0))).any(axis=0)
                flown[rays[lost]] = np.inf
                faces = np.where(before, first, np.where(past, last, indices + (speed > 0)))
                steps = np.where(speed == 0, np.inf, (faces - at) / speed)
                to_box = np.where(before | past, steps, 0).max(axis=0)
                going &= ~lost
                rays = rays[going]
                flown[rays] += np.where(to_box > 0, to_box, steps.min(axis=0))[going]
                if not (rays := rays[np.isfinite(flown[rays])]).size:
                    break
        flown[rays] = np.inf
        at = place + pace * np.where(np.isfinite(flown), flown, 0)
        return flown, self._axes_crossed(at, pace, directions)

    def nearest(self, position: Array) -> SurfacePoint | None:
        """The nearest point of the faces, or None if the body has none."""
        grid, (low, high, normals, _) = self.grid, self.faces
        if not len(low):
            return None
        if len(low) > _MANY_FACES and not any(grid.periodic):
            reach = self._face_tree.query(position)[0] + np.linalg.norm(grid.spacing)
            near = np.sort(self._face_tree.query_ball_point(position, reach))
            low, high, normals = low[near], high[near], normals[near]
        # Along a periodic axis, each face is met by the nearest image of the position.
        centres = (low + high) / 2
        images = (
            position + np.rint((centres - position) / grid.extent) * grid.periodic * grid.extent
        )
        points = np.clip(images, low, high)
        distances = np.linalg.norm(points - images, axis=1)
        face = int(distances.argmin())
        distance = float(distances[face])
        return SurfacePoint(points[face], normals[face], distance, centres[face], images[face])

    def block(self, first: Array, last: Array) -> tuple[Array, Array]:
        """Which cells from `first` up to `last` are in the body, and which are in the box."""
        rows = [np.arange(start, end) for start, end in zip(first, last, strict=True)]
        in_box, folded = np.ones((), bool), []
        for axis, row in enumerate(rows):
            low, high = (limit[axis] for limit in self._limits)
            in_box = in_box[..., None] & (row >= low) & (row < high)
            folded.append(self._clipped(np.tile(row, (len(rows), 1)))[axis])
        if (body := self.medium.body) is None:
            return in_box, in_box
        for axis, row in enumerate(folded):
            body = body.take(row, axis)
        return in_box & body, in_box

    @cached_property
    def _face_tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree((self.faces[0] + self.faces[1]) / 2, balanced_tree=False)

    @cached_property
    def _limits(self) -> tuple[Array, Array]:
        """The cell numbers at which the box and its images begin and end, as columns."""
        grid, counts = self.grid, np.array(self.grid.cells, dtype=float)
        low, high = np.isin(np.arange(2 * grid.dimension), grid.mirrors).reshape(-1, 2).T
        endless = np.array(grid.periodic) | (low & high)
        first, last = -counts * low, counts * (1 + high)
        return np.where(endless, -np.inf, first)[:, None], np.where(endless, np.inf, last)[:, None]

    @cached_property
    def faces(self) -> tuple[Array, Array, Array, Array]:
        """For each: its low and high corners, its inward normal, and whether it is the box's."""
        grid, body = self.grid, self.medium.body
        spacing = grid.extent if body is None else grid.spacing
        body = np.ones((1,) * grid.dimension, bool) if body is None else body
        found = [(*np.zeros((3, 0, grid.dimension)), np.zeros(0, bool))]
        for face in range(2 * grid.dimension):
            axis, side = divmod(face, 2)
            beside = np.roll(body, 1 - 2 * side, axis)
            if not grid.periodic[axis]:
                np.moveaxis(beside, axis, 0)[-side] = face in grid.mirrors
            cells, unit = np.argwhere(body & ~beside), np.eye(grid.dimension)[axis]
            low, high = (
                grid.low + (cells + ends) * spacing for ends in (side * unit, 1 - (1 - side) * unit)
            )
            on_box = (cells[:, axis] == side * (body.shape[axis] - 1)) & (not grid.periodic[axis])
            low[on_box, axis] = high[on_box, axis] = grid.bounds[axis][side]
            found.append((low, high, np.tile((1 - 2 * side) * unit, (len(cells), 1)), on_box))
        low, high, normals, on_box = map(np.concatenate, zip(*found, strict=True))
        return low, high, normals, on_box

    def _axes_crossed(self, at: Array, pace: Array, directions: Array) -> Array:
        """Of the faces that each ray is on with no body behind, the one that it meets squarest."""
        here, behind = self._indices_at(at, pace), self._indices_at(at, -pace)
        squareness = np.where(here != behind, np.abs(directions), 0)
        for axis in range(self.grid.dimension):
            stepped = np.concatenate([here[:axis], behind[axis : axis + 1], here[axis + 1 :]])
            squareness[axis] += (squareness[axis] > 0) & ~self._holds(stepped)
        return np.where(self._holds(behind), -1, squareness.argmax(axis=0))

    def _indices_at(self, place: Array, directions: Array) -> Array:
        indices = np.floor(place + np.where(directions < 0, -FACE_TOLERANCE, FACE_TOLERANCE))
        return indices - ((directions == 0) & (np.abs(place - self._limits[1]) < FACE_TOLERANCE))

    def _clipped(self, indices: Array) -> tuple[Array, ...]:
        first, last = self._limits
        rows = np.clip(indices, first, last - 1).astype(int)
        for axis, count in enumerate(self.grid.cells):
            if self.grid.periodic[axis]:
                rows[axis] %= count
            elif last[axis] - first[axis] > count:
                rows[axis] = np.minimum(rows[axis] % (2 * count), (-1 - rows[axis]) % (2 * count))
        return tuple(rows)

    def _holds(self, indices: Array) -> Array:
        held = np.asarray(((indices >= self._limits[0]) & (indices < self._limits[1])).all(axis=0))
        return held if self.medium.body is None else held & self.medium.body[self._clipped(indices)]
