"""Stands an optode square on the smooth body, wherever on the staircase that is."""

import math
from typing import NamedTuple

import numpy as np

from rtegrad._model.arrays import Array, lattice
from rtegrad._model.outline import Outline, outline_of, smooth_body_of
from rtegrad._model.smooth_body import SmoothBody
from rtegrad._model.surface import Surface, SurfacePoint

_ROUNDS = 5  # each about halves the error in the normal
_OFF_THE_EDGE = 1e-6  # cells


class Placement(NamedTuple):
    position: Array  # on a face of a cell, or on its plane
    inward: Array  # the unit normal of the smooth shape
    distance: float  # from the position that was given to the surface
    on_edge: bool = False  # where flat faces meet, so that there is no one normal
    on_plane: bool = False

    @property
    def is_on_steps(self) -> bool:
        return bool(np.count_nonzero(self.inward) > 1) and not self.on_plane


def place(surface: Surface, position: Array) -> Placement | None:
    """Where the smooth normal through a position meets the surface; None if there is none."""
    placed, smooth = _on_cells(surface, position), smooth_body_of(surface)
    return placed if placed is None or smooth is None else _on_planes(smooth, placed, position)


def _on_planes(smooth: SmoothBody, placed: Placement, given: Array) -> Placement:
    """Moved along its normal onto a plane, unless it stands on a face that is kept."""
    grid, inward = smooth.envelope.grid, placed.inward[:, None]
    point, reach = placed.position[:, None], math.hypot(*grid.spacing)
    if math.isinf(back := smooth.way_out(point, -inward, reach)[0]):
        return placed
    flown, _, on_planes = smooth.land(point - back * inward, inward)
    if not on_planes[0] or flown[0] > reach:
        return placed
    position = smooth.envelope.wrapped(point + (flown[0] - back) * inward)[:, 0]
    distance = float(grid.distances(position[None], given)[0])
    return Placement(position, placed.inward, distance, on_plane=True)


def _on_cells(surface: Surface, position: Array) -> Placement | None:
    outline = outline_of(surface)
    if (nearest := outline.surface.nearest(position)) is None:
        return None
    if not outline.has_steps:
        walls = (divmod(face, 2) for face in surface.grid.open_faces)
        count = sum(nearest.position[axis] == surface.grid.bounds[axis][end] for axis, end in walls)
        return Placement(nearest.position, nearest.inward, nearest.distance, bool(count > 1))
    # Only a point inside a face is sure to belong to that face.
    within = nearest.position + _OFF_THE_EDGE * (nearest.centre - nearest.position)
    for across, end in (divmod(face, 2) for face in surface.grid.mirrors):
        if nearest.position[across] == surface.grid.bounds[across][end]:  # the face goes on beyond
            within[across] = nearest.position[across]
    axis = np.flatnonzero(nearest.inward)
    inward = outline.planes(within[:, None], nearest.inward[:, None], axis).normals[:, 0]
    if np.count_nonzero(inward) > 1 or inward @ nearest.inward <= 0:
        return _on_steps(outline, nearest, within, inward)
    on_edge = _is_on_edge(outline.surface, nearest)
    return Placement(within if on_edge else nearest.position, inward, nearest.distance, on_edge)


def _on_steps(outline: Outline, nearest: SurfacePoint, within: Array, inward: Array) -> Placement:
    """The nearest point of a staircase is an edge that sticks out, so it is only a first guess."""
    faces_it = inward @ nearest.inward > 0
    found = Placement(within, inward if faces_it else nearest.inward, nearest.distance)
    foot = nearest.position
    for _ in range(_ROUNDS):
        foot = nearest.origin + inward * ((foot - nearest.origin) @ inward)
        if (crossing := _crossing(outline.surface, foot, inward)) is None:
            break
        foot, axis = crossing
        point = outline.surface.wrapped(foot[:, None])
        found = Placement(point[:, 0], inward, nearest.distance)
        inward = inward + outline.planes(point, inward[:, None], axis).normals[:, 0]
        inward /= np.linalg.norm(inward)
    return found


def _crossing(surface: Surface, point: Array, inward: Array) -> tuple[Array, Array] | None:
    """Where a line enters the body close to a point of it, and the axis of that face."""
    points, directions = point[:, None], inward[:, None]
    reach = 2 * math.hypot(*surface.grid.spacing)
    if surface.holds(points, directions)[0]:
        if (back := surface.distances(points, -directions, leaving=True)[0][0]) > reach:
            return None
        points = points - back * directions
    flown, axes = surface.distances(points, directions, leaving=False)
    return (points[:, 0] + flown[0] * inward, axes) if flown[0] <= reach else None


def _is_on_edge(surface: Surface, nearest: SurfacePoint) -> bool:
    around = lattice([np.array([-1.0, 1.0])] * surface.grid.dimension)
    held = surface.holds(nearest.position[:, None] + 0 * around, around)
    return bool((held != (nearest.inward @ around > 0)).any())
