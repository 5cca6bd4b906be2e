"""The body as light from outside meets it: with smooth normals, and without stray cells."""

import itertools
import weakref
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rtegrad._model.arrays import Array
from rtegrad._model.cuts import Cuts, build_cuts
from rtegrad._model.grid import FACE_TOLERANCE, Grid
from rtegrad._model.medium import Medium
from rtegrad._model.smooth_body import SmoothBody
from rtegrad._model.staircase import MARGIN, Staircase, build_staircase, has_risers
from rtegrad._model.surface import Surface

_TILE = 32  # cells on a side of the blocks whose normals are found together, when first needed
# A part is stray if it is too small to sample a shape, and is small beside the largest part too.
_STRAY_SIDE, _STRAY_SHARE = 4, 0.1


class Planes(NamedTuple):
    """The smooth shape's tangent planes, near points of the cells' faces."""

    normals: Array  # (dimension, n), of unit length and inward
    depths: Array  # of each plane under its point; negative where the cells fall short of it


@dataclass(frozen=True, eq=False)
class Outline:
    surface: Surface  # of the body without its stray cells; its medium has no coefficients
    strays: Array  # flat indices of cells
    islands: Array  # likewise, of the other parts that are smaller than the largest
    _tiles: dict[int, Staircase] = field(default_factory=dict)

    @property
    def has_steps(self) -> bool:
        """Whether any face can differ from the smooth shape."""
        return self.surface.medium.body is not None and self.surface.grid.dimension > 1

    @cached_property
    def is_curved(self) -> bool:
        """Whether it has the low steps of a surface that is curved, or tilted against the cells."""
        body = self.surface.medium.body
        return body is not None and has_risers(body)

    @cached_property
    def smooth(self) -> SmoothBody | None:
        """None if it would be the same as the cells."""
        cuts = build_cuts(self.surface, self.strays) if self.is_curved else None
        return None if cuts is None else SmoothBody.of(self.surface, cuts)

    def planes(self, points: Array, directions: Array, axes: Array) -> Planes:
        """The planes where rays enter the body, by faces across those axes; -1 skips a ray."""
        surface, grid, rays = self.surface, self.surface.grid, np.arange(len(axes))
        normals, depths = np.zeros(points.shape), np.zeros(len(axes))
        normals[axes, rays] = np.sign(directions[axes, rays])
        if not self.has_steps:
            return Planes(normals, depths)
        cells = np.array(surface.cells(points, directions))
        places = (points - grid.low[:, None]) / grid.spacing[:, None]
        offsets = places - surface.indices(points, directions) - 0.5
        sides, signs = 2 * axes + (normals[axes, rays] < 0), np.sign(directions).astype(int)
        on_mirrors = np.zeros(points.shape, bool)  # where the shape is symmetric, so not tilted
        for axis, end in (divmod(face, 2) for face in grid.mirrors):
            is_at = np.abs(places[axis] - end * grid.cells[axis]) < FACE_TOLERANCE
            on_mirrors[axis] |= is_at & (axes != axis)
        tiles = np.ravel_multi_index(tuple(cells // _TILE), grid.coarse_cells(_TILE))
        for tile in np.flatnonzero(np.bincount(tiles[axes >= 0])).tolist():
            staircase, sought = self._tile(tile), rays[(tiles == tile) & (axes >= 0)]
            # A ray through a concave edge enters a cell that has no face, beside one that has.
            for back in itertools.product((0, 1), repeat=grid.dimension):
                steps = signs[:, sought] * np.array(back)[:, None]
                faces = staircase.find(cells[:, sought] % _TILE + MARGIN - steps, sides[sought])
                is_found = faces >= 0
                found, faces = sought[is_found], faces[is_found]
                from_centres = offsets[:, found] + steps[:, is_found]
                vectors = staircase.vectors_at(faces, from_centres) * ~on_mirrors[:, found]
                normals[:, found] = vectors / np.linalg.norm(vectors, axis=0)
                to_planes = (staircase.shifts[faces].T - from_centres) * grid.spacing[:, None]
                depths[found] = np.sum(to_planes * normals[:, found], axis=0)
                if not (sought := sought[~is_found]).size:
                    break
        return Planes(normals, depths * (np.abs(depths) > FACE_TOLERANCE * grid.spacing.max()))

    def _tile(self, number: int) -> Staircase:
        if number not in self._tiles:
            grid = self.surface.grid
            firsts = _TILE * np.array(np.unravel_index(number, grid.coarse_cells(_TILE)))
            lasts = np.minimum(firsts + _TILE, grid.cells)
            block = self.surface.block(firsts - MARGIN, lasts + MARGIN)
            self._tiles[number] = build_staircase(*block, grid.spacing)
        return self._tiles[number]


_outlines: dict[tuple[int, Grid], Outline] = {}


def outline_of(surface: Surface) -> Outline:
    """The outline, which is kept as long as the labels are, since a fit asks at every step."""
    grid, labels, none = surface.grid, surface.medium.labels, np.zeros(0, int)
    if (key := (id(labels), grid)) in _outlines:
        return _outlines[key]
    if (body := surface.medium.body) is None:
        return Outline(surface, none, none)
    strays, islands = _separate_cells(grid, body) if grid.dimension > 1 else (none, none)
    if strays.size:
        body = body.copy()
        body.flat[strays] = False
    _outlines[key] = Outline(Surface(grid, Medium(np.zeros(()), labels=body)), strays, islands)
    weakref.finalize(labels, _outlines.pop, key, None)
    return _outlines[key]


def smooth_body_of(surface: Surface) -> SmoothBody | None:
    """None if light meets only the cells' faces."""
    return outline_of(surface).smooth if surface.medium.is_smooth else None


def cuts_of(grid: Grid, medium: Medium) -> Cuts | None:
    smooth = smooth_body_of(Surface(grid, medium))
    return None if smooth is None else smooth.cuts


def cells_at(surface: Surface, points: Array, directions: Array) -> tuple[Array, ...]:
    """The cell whose tissue is at each point, which in a cut cell of label 0 is its host."""
    if (smooth := smooth_body_of(surface)) is None:
        return surface.cells(points, directions)
    return np.unravel_index(smooth.hosts(points, directions), surface.grid.cells)


def _separate_cells(grid: Grid, body: Array) -> tuple[Array, Array]:
    """The stray cells, and the other cells that no chain of faces joins to a largest part."""
    from scipy import ndimage

    numbers, count = ndimage.label(body)
    if count == 1:
        return np.zeros(0, int), np.zeros(0, int)
    parts = _joined_around(grid, numbers, count)
    counts = sum(np.bincount(layer.ravel(), minlength=count + 1) for layer in numbers)
    sizes = np.bincount(parts, counts)[parts]
    largest = sizes[1:].max()
    sizes[0] = largest
    cells = np.flatnonzero((sizes < largest)[numbers])
    sizes = sizes[numbers.flat[cells]]
    is_stray = (sizes <= _STRAY_SIDE**grid.dimension) & (sizes < _STRAY_SHARE * largest)
    return cells[is_stray], cells[~is_stray]


def _joined_around(grid: Grid, numbers: Array, count: int) -> Array:
    """A new number for each part, which those that touch around a periodic axis share."""
    if not any(grid.periodic):
        return np.arange(count + 1)
    from scipy.sparse import coo_array, csgraph

    ends = [np.moveaxis(numbers, axis, 0)[[0, -1]] for axis in np.flatnonzero(grid.periodic)]
    pairs = np.concatenate([pair.reshape(2, -1) for pair in ends], axis=1)
    pairs = pairs[:, pairs.all(axis=0)]
    touching = coo_array((np.ones(pairs.shape[1]), tuple(pairs)), shape=(count + 1, count + 1))
    return csgraph.connected_components(touching, directed=False)[1]
