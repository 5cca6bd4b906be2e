"""The smooth surface, as a plane in each cell that it cuts.

Each cell takes the mean of the planes of the staircase's faces around it. Where that would not
describe the labels, as in a thin part or at a sharp tip, the cell has none, and keeps its faces.
"""

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rtegrad._model.arrays import Array, lattice
from rtegrad._model.staircase import MARGIN, Staircase, build_staircase
from rtegrad._model.surface import Surface

_FLAT = 1e-3  # cells: a plane that is this near to all of its face is that face
_RIM = 2  # cells of the block beyond an open face of the box
_PROBES = (1.5, 3.0)  # cells under a plane, where there is still body unless the part is thin
_AGREEMENT = 0.9  # the least length of the mean of a cell's unit normals
# These two are shares of a cell's width along the normal.
_MOST_STRAYING = 0.35  # of a centre, to the wrong side of its plane
_SEAM = 0.15  # by which a neighbour's plane may reach into a cell that its own misses
_COLUMNS = 4  # along a side, by which a cell's inner part is integrated


class Parts(NamedTuple):
    """What lies under each plane. Lengths are in cells, from the cell's low corner."""

    volumes: Array
    sums: Array  # (dimension, n): the integrals of the coordinates
    squares: Array  # and of their squares


@dataclass(frozen=True, eq=False)
class Cuts:
    cells: Array  # flat indices, rising
    normals: Array  # (dimension, n), outward and of unit length
    heights: Array  # of each plane over its cell's low corner
    hosts: Array  # the body's cell that each counts as: itself, or for label 0 a neighbour
    spacing: Array

    @cached_property
    def guests(self) -> tuple[Array, Array]:
        """The cut cells of label 0, and their hosts."""
        is_guest = self.cells != self.hosts
        return self.cells[is_guest], self.hosts[is_guest]

    def find(self, cells: Array) -> Array:
        """The number of each cell's plane, or -1."""
        numbers = np.minimum(np.searchsorted(self.cells, cells), len(self.cells) - 1)
        return np.where(self.cells[numbers] == cells, numbers, -1)

    @cached_property
    def parts(self) -> Parts:
        """Each is summed over columns along its steepest axis, whose lengths are exact."""
        slopes, dimension = self.normals * self.spacing[:, None], len(self.spacing)
        steepest, count = np.abs(slopes).argmax(axis=0), _COLUMNS ** (dimension - 1)
        across = lattice([(np.arange(_COLUMNS) + 0.5) / _COLUMNS] * (dimension - 1))
        volumes, (sums, squares) = np.zeros(len(steepest)), np.zeros((2, *slopes.shape))
        for axis in range(dimension):
            own, others = np.flatnonzero(steepest == axis), np.delete(np.arange(dimension), axis)
            slope = slopes[axis, own]
            level = self.heights[own] - np.einsum("ac,an->cn", across, slopes[others][:, own])
            lengths = np.clip(level / np.abs(slope) + (slope < 0), 0, 1)
            first, second, third = (
                one.sum(axis=0) / count
                for one in (lengths, lengths**2 / 2, lengths**2 * lengths / 3)
            )
            volumes[own] = first
            sums[axis, own] = np.where(slope > 0, second, first - second)
            squares[axis, own] = np.where(slope > 0, third, first - 2 * second + third)
            for other, row in zip(others, across, strict=True):
                sums[other, own] = np.einsum("c,cn->n", row / count, lengths)
                spread = row**2 + 1 / (12 * _COLUMNS**2)
                squares[other, own] = np.einsum("c,cn->n", spread / count, lengths)
        return Parts(volumes, sums, squares)


def build_cuts(surface: Surface, strays: Array) -> Cuts | None:
    """The cuts of a body without its stray cells, or None if it keeps all of its faces."""
    grid, spacing = surface.grid, surface.grid.spacing[:, None]
    goes_on = ~np.isin(np.arange(2 * grid.dimension), grid.open_faces).reshape(-1, 2).T
    before, after = np.where(goes_on, MARGIN, _RIM)
    body, in_box = surface.block(-before, grid.cells + after)
    stairs = build_staircase(body, in_box, grid.spacing)
    cells, normals, points = _mean_planes(stairs, body, in_box, spacing)

    corners = np.array(np.unravel_index(cells, body.shape))
    heights = np.sum(normals * (points - corners) * spacing, axis=0)
    normals, heights = _joined(cells, normals, heights, body.shape, grid.spacing)
    widths = np.sum(np.abs(normals) * spacing, axis=0)
    depths = (heights - np.sum(normals * spacing, axis=0) / 2) / widths  # of the centres
    is_body = body.ravel()[cells]
    own_depths, corners = np.where(is_body, depths, -depths), corners - before[:, None]
    kept = (own_depths > -_MOST_STRAYING) & (own_depths < 0.5 + _SEAM * ~is_body)
    kept &= ((corners >= 0) & (corners < np.array(grid.cells)[:, None])).all(axis=0)
    corners, normals, heights, is_body = (
        one[..., kept] for one in (corners, normals, heights, is_body)
    )
    cells = np.ravel_multi_index(tuple(corners), grid.cells)
    hosts = cells.copy()
    hosts[~is_body] = _hosts(surface, corners[:, ~is_body], normals[:, ~is_body])
    if not (kept := (hosts >= 0) & ~np.isin(cells, strays)).any():
        return None
    return Cuts(cells[kept], normals[:, kept], heights[kept], hosts[kept], grid.spacing)


def _mean_planes(
    stairs: Staircase, body: Array, in_box: Array, spacing: Array
) -> tuple[Array, Array, Array]:
    """The block's cells that may be cut, with their outward normals and a point, in cells."""
    sides, inner = np.divmod(stairs.keys, in_box.size)
    steps = np.outer(np.array(in_box.strides) // in_box.itemsize, [-1, 1]).ravel()
    outer, shifts = inner + steps[sides], np.ascontiguousarray(stairs.shifts.T)
    normals = -np.ascontiguousarray(stairs.vectors.T)
    normals /= np.linalg.norm(normals, axis=0)
    points = np.array(np.unravel_index(inner, stairs.shape)) + 0.5 + shifts

    across = sides // 2, np.arange(len(sides))
    off_face = np.abs(shifts[across] + 0.5 - sides % 2)
    off_face += np.abs(normals).sum(axis=0) - np.abs(normals[across])
    is_smooth = (off_face > _FLAT) & in_box.ravel()[outer]
    downward = -normals / spacing
    downward /= np.linalg.norm(downward, axis=0)
    for depth in _PROBES:
        probes = (points + depth * downward).astype(int)
        # A part is not thin for being cut off by the box.
        is_smooth &= body[tuple(np.clip(probes, _RIM, np.c_[list(body.shape)] - _RIM - 1))]

    # A plane cuts the two cells at its face, and the corners of those across a step's edges.
    faces = np.flatnonzero(is_smooth)
    givers, takers, own_sides = [faces, faces], [inner[faces], outer[faces]], sides[faces]
    for way, step in enumerate(steps):
        next_sides = sides[stairs.neighbours[way, faces]]
        for side, start in ((way, outer), (way ^ 1, inner)):
            givers.append(bent := faces[(next_sides == side) & (own_sides != side)])
            takers.append(start[bent] + step)
    faces = np.concatenate(givers)
    cells, numbers = np.unique(np.concatenate(takers), return_inverse=True)
    counts = np.bincount(numbers)
    normals, points = (
        np.array([np.bincount(numbers, row[faces]) / counts for row in one])
        for one in (normals, points)
    )
    lengths = np.linalg.norm(normals, axis=0)
    # A face is kept only while the cell beyond it stays outside.
    kept = (lengths > _AGREEMENT) & ~np.isin(cells, outer[~is_smooth])
    return cells[kept], normals[:, kept] / lengths[kept], points[:, kept]


def _joined(
    cells: Array, normals: Array, heights: Array, shape: tuple[int, ...], spacing: Array
) -> tuple[Array, Array]:
    """The planes, each fitted to the mean heights of all planes over its cell's corners.

    The normals were smoothed more than the heights. Planes that kept them would overlap like
    tiles on a roof, and light would get in between them more easily than out.
    """
    offsets = np.array(list(itertools.product((0, 1), repeat=len(shape))))
    places = np.concatenate([cells + _flat(offset, shape) for offset in offsets])
    order = np.argsort(places, kind="stable")  # which merges the sorted runs quickly
    corners = np.empty(len(places), np.intp)
    corners[order] = np.cumsum(np.diff(places[order], prepend=-1) > 0) - 1
    levels = heights - np.einsum("ca,an->cn", offsets * spacing, normals)
    means = np.bincount(corners, levels.ravel()) / np.bincount(corners)
    levels = means[corners].reshape(levels.shape)
    slopes = np.einsum("ca,cn->an", (1 - 2 * offsets) * (2 / len(offsets) / spacing), levels)
    # The two sides of a narrow gap share corners, and do not belong together.
    lengths = np.linalg.norm(slopes, axis=0)
    fits = np.sum(slopes * normals, axis=0) > _AGREEMENT * np.maximum(lengths, _AGREEMENT)
    lengths[~fits] = 1
    fitted = levels.mean(axis=0) + np.einsum("a,an->n", spacing / 2, slopes)
    return np.where(fits, slopes / lengths, normals), np.where(fits, fitted / lengths, heights)


def _hosts(surface: Surface, corners: Array, normals: Array) -> Array:
    """The body's cell beside each of these that lies most nearly under its plane, or else -1."""
    grid, hosts = surface.grid, np.full(corners.shape[1], -1)
    assert surface.medium.body is not None
    body = np.pad(surface.medium.body, 1)  # a host is never around a periodic axis
    offsets = np.array(list(itertools.product((-1, 0, 1), repeat=grid.dimension)))
    cells = np.ravel_multi_index(tuple(corners), grid.cells)
    padded = np.ravel_multi_index(tuple(corners + 1), body.shape)
    for apart in (1, 2):  # across a face, or failing that an edge
        sought = np.flatnonzero(hosts < 0)
        best, own, places = np.zeros(len(sought)), normals[:, sought], padded[sought]
        for offset in offsets[np.abs(offsets).sum(axis=1) == apart]:
            depths = np.einsum("a,an->n", -offset * grid.spacing, own)
            is_better = (depths > best) & body.ravel()[places + _flat(offset, body.shape)]
            best[is_better] = depths[is_better]
            hosts[sought[is_better]] = cells[sought[is_better]] + _flat(offset, grid.cells)
    return hosts


def _flat(offset: Array, shape: tuple[int, ...]) -> int:
    return sum(int(step * np.prod(shape[axis + 1 :])) for axis, step in enumerate(offset))
