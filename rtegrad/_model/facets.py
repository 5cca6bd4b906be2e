"""The flat pieces of the surface around a point, and points spread evenly over them."""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rtegrad._model.arrays import Array
from rtegrad._model.outline import smooth_body_of
from rtegrad._model.smooth_body import SmoothBody
from rtegrad._model.surface import Surface


class Boxes(NamedTuple):
    """Each holds a piece of a plane, whose points p have inward . p = level."""

    low: Array  # (n, dimension)
    high: Array
    inward: Array
    levels: Array
    on_box: Array
    is_face: Array


@dataclass(frozen=True, eq=False)
class Facets:
    boxes: Boxes
    axes: Array  # along which each piece is seen
    ends: Array  # the running sum of the areas of the planes, as far as their boxes' shadows reach
    smooth: SmoothBody | None

    @property
    def area(self) -> float:
        """What all drawn points stand for, those that are off the surface included."""
        return float(self.ends[-1])

    def draw(self, random: np.random.Generator, count: int) -> tuple[Array, Array, Array, Array]:
        """Points, their inward normals, and whether they are on the box, and on the surface."""
        shares = (np.arange(count) + random.random()) / count
        chosen = np.searchsorted(self.ends[:-1], shares * self.area, "right")
        low, high, inward, levels, on_box, is_face = (one[chosen] for one in self.boxes)
        points, is_surface = low + (high - low) * random.random(low.shape), np.ones(count, bool)
        if self.smooth is not None:
            cut = np.flatnonzero(~is_face)
            own = cut, self.axes[chosen[cut]]
            points[own] += (levels - np.sum(inward * points, axis=1))[cut] / inward[own]
            is_surface[cut] = (low[own] <= points[own]) & (points[own] < high[own])
            is_surface[is_face] = ~self.smooth.is_beyond(points[is_face].T, inward[is_face].T)
        return points.T, inward.T, on_box, is_surface


def facets_near(surface: Surface, centre: Array, radius: float) -> Facets:
    """The facets in a cube about the centre, with their images around periodic axes."""
    grid, smooth = surface.grid, smooth_body_of(surface)
    reach = np.minimum(radius, np.where(grid.periodic, grid.extent / 2, np.inf))
    kinds, found = [_faces(surface)] if smooth is None else _pieces(smooth, centre, radius), []
    for turns in itertools.product(*((-1, 0, 1) if one else (0,) for one in grid.periodic)):
        shift = grid.extent * turns
        for boxes in kinds:
            low = np.maximum(boxes.low + shift, centre - reach)
            high = np.minimum(boxes.high + shift, centre + reach)
            near = (high >= low).all(axis=1)
            own = Boxes(*(one[near] for one in boxes._replace(low=low, high=high)))
            found.append(own._replace(levels=own.levels + np.sum(own.inward * shift, axis=1)))
    boxes = Boxes(*map(np.concatenate, zip(*found, strict=True)))
    axes = np.abs(boxes.inward * grid.spacing).argmax(axis=1)
    sides, along = boxes.high - boxes.low, (np.arange(len(axes)), axes)
    sides[along] = 1 / np.abs(boxes.inward[along])
    return Facets(boxes, axes, np.cumsum(sides.prod(axis=1)), smooth)


def _faces(surface: Surface) -> Boxes:
    low, high, inward, on_box = surface.faces
    return Boxes(low, high, inward, np.zeros(len(low)), on_box, np.ones(len(low), bool))


def _pieces(smooth: SmoothBody, centre: Array, radius: float) -> list[Boxes]:
    """Of the cells near a ball: the faces that are not wholly cut off, and the planes."""
    grid, cuts, faces = smooth.envelope.grid, smooth.cuts, _faces(smooth.envelope)
    reach = radius + np.linalg.norm(grid.spacing)
    near = grid.distances(faces.low, centre) <= reach
    faces = Boxes(*(one[near] for one in faces))
    _, _, normals, depths, *_ = smooth.look((faces.low + faces.high).T / 2, faces.inward.T)
    deepest = depths + np.sum(np.abs(normals) * (faces.high - faces.low).T, axis=0) / 2
    faces = Boxes(*(one[deepest > 0] for one in faces))

    low = grid.low + np.transpose(np.unravel_index(cuts.cells, grid.cells)) * grid.spacing
    near = grid.distances(low, centre) <= reach
    low, inward, never = low[near], -cuts.normals.T[near], np.zeros(near.sum(), bool)
    levels = np.sum(inward * low, axis=1) - cuts.heights[near]
    return [faces, Boxes(low, low + grid.spacing, inward, levels, never, never)]
