"""Patches: the parts of the Jacobian's cells that are each of one material."""

from dataclasses import dataclass, replace

import numpy as np

from rtegrad._kernels.tissue.scene import materials
from rtegrad._model.arrays import Array
from rtegrad._model.cuts import Cuts
from rtegrad._model.grid import Grid
from rtegrad._model.outline import cuts_of
from rtegrad._model.problem import Problem

CLEAR = 0.1  # of the typical reduced sigma


@dataclass(frozen=True, eq=False)
class Patches:
    """Sorted by their coarse cell. Positions are in the grid's own cells, on three axes."""

    of_cells: Array  # a cut cell has its host's; the rest of label 0 gets one patch more
    coarse_cells: Array
    sizes: Array  # in cells
    centroids: Array
    sharpness: Array  # 1 over the standard deviation along each axis; 0 on an axis that 2D lacks
    optics: Array  # sigma, the absorption, the index and the anisotropy
    labels: Array

    def __len__(self) -> int:
        return len(self.sizes)

    @property
    def reduced_sigma(self) -> Array:
        return self.optics[:, 0] * (1 - self.optics[:, 3])


def build_patches(problem: Problem, coarsen: int) -> Patches:
    grid, medium, (rows, table) = problem.grid, problem.medium, materials(problem.medium)
    cells = np.arange(grid.size) if medium.body is None else np.flatnonzero(medium.body)
    owners, coarse, examples = np.arange(len(cells)), cells, cells
    if coarsen > 1:
        classes = rows[cells] if len(table) < grid.size else _classes(problem, cells)
        kinds = int(classes.max()) + 1
        keys = grid.coarse_numbers(coarsen)[cells] * np.int64(kinds) + classes
        keys, first, owners = np.unique(keys, return_index=True, return_inverse=True)
        coarse, examples = keys // kinds, cells[first]
    of_cells = np.full(grid.size, len(coarse), np.int32)
    of_cells[cells] = owners
    sizes, (centroids, sharpness) = np.bincount(owners), np.zeros((2, len(coarse), 3))
    for axis in range(grid.dimension):
        centres = _corners(grid, cells, axis) + 0.5
        centroids[:, axis] = np.bincount(owners, centres) / sizes
        spread = np.bincount(owners, (centres - centroids[owners, axis]) ** 2) / sizes
        sharpness[:, axis] = (spread + 1 / 12) ** -0.5
    labels = np.ones(len(coarse), int) if medium.labels is None else medium.labels.flat[examples]
    optics = table[rows[examples]]
    if coarsen > 1 and len(table) == grid.size:
        optics[:, :2] = np.transpose([np.bincount(owners, table[cells, n]) / sizes for n in (0, 1)])
    patches = Patches(of_cells, coarse, sizes, centroids, sharpness, optics, labels)
    cuts = cuts_of(grid, medium)
    return patches if cuts is None else _under_planes(patches, grid, cuts)


def _corners(grid: Grid, cells: Array, axis: int) -> Array:
    return cells // int(np.prod(grid.cells[axis + 1 :])) % grid.cells[axis]


def _under_planes(whole: Patches, grid: Grid, cuts: Cuts) -> Patches:
    """The patches without what is cut off their cells, and with what their guests hold."""
    owners, parts, was_whole = whole.of_cells[cuts.hosts], cuts.parts, cuts.cells == cuts.hosts
    whole.of_cells[cuts.cells], gains = owners, parts.volumes - was_whole
    sizes = whole.sizes + np.bincount(owners, gains, len(whole))
    for axis in range(grid.dimension):
        corners = _corners(grid, cuts.cells, axis) - whole.centroids[owners, axis]
        sums, squares = parts.sums[axis] - was_whole / 2, parts.squares[axis] - was_whole / 3
        squares = squares + corners * (2 * sums + corners * gains)
        shifts = np.bincount(owners, sums + corners * gains, len(whole)) / sizes
        spreads = whole.sizes / whole.sharpness[:, axis] ** 2
        spreads += np.bincount(owners, squares, len(whole))
        whole.centroids[:, axis] += shifts
        whole.sharpness[:, axis] = (spreads / sizes - shifts**2) ** -0.5
    return replace(whole, sizes=sizes)


def _classes(problem: Problem, cells: Array) -> Array:
    """Of a medium that varies from cell to cell: those that are alike enough to share a patch."""
    medium = problem.medium
    reduced = medium.sigma * (1 - medium.anisotropy)
    is_clear = reduced < CLEAR * medium.mean.reduced_sigma
    classes = np.zeros(len(cells), np.int64)
    for field in (medium.labels, medium.index, medium.anisotropy, is_clear):
        if isinstance(field, np.ndarray):
            own = np.unique(np.ravel(field)[cells], return_inverse=True)[1]
            classes = np.unique(classes * (own.max() + 1) + own, return_inverse=True)[1]
    return classes
