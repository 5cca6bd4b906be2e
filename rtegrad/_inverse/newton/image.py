"""The unknowns of an image, and their prior.

The levels are the logarithms of (value + floor) over (start + floor). They live on blocks of
cells, those of the Jacobian, and are interpolated to the cells themselves.
"""

import copy

import numpy as np
from scipy.ndimage import gaussian_filter1d

from rtegrad._inverse.problem import InverseProblem
from rtegrad._model.arrays import Array

_FLOOR = 3.0  # of the typical value
WIDTHS = (0.8, 1.8)  # of optimize.smoothing: standard deviations to try for the prior's filter
_QUIET = 0.1  # of the image's peak, below which the prior narrows no further
_FOCUS = 0.4  # the power of the local mean square that the prior's width follows


class Image:
    """Levels are shaped (unknowns, *blocks)."""

    def __init__(self, inverse: InverseProblem, coarsen: int) -> None:
        search, grid, body = inverse.search, inverse.problem.grid, inverse.problem.medium.body
        self.shape = (len(search.unknowns), *grid.coarse_cells(coarsen))
        self._each = (-1, *[1] * grid.dimension)  # the shape of one number for each unknown
        self._blocks, self._start = grid.coarse_numbers(coarsen), inverse.start_fields
        self._body = np.ones(grid.cells, bool) if body is None else body
        self._free = self._body if search.where is None else self._body & search.where
        self._sizes = np.bincount(self._blocks, self._body.ravel()).clip(1)
        typical = np.array([one[self._free].mean() for one in self._start]).reshape(self._each)
        self._floors = _FLOOR * np.where(typical > 0, typical, inverse.least_size)
        self._low, self._high = np.transpose(search.bounds).reshape(2, *self._each)
        self._smoothing, self._periodic = search.smoothing / (grid.spacing * coarsen), grid.periodic
        self._filters: list[Array] = []
        self._widenings = [_interpolation(count, coarsen) for count in grid.cells]

    def with_width(self, width: float) -> "Image":
        """With a prior, whose filter is this many times as wide as optimize.smoothing."""
        image, widths = copy.copy(self), width * self._smoothing
        image._filters = list(map(_smoothing, self.shape[1:], widths, self._periodic))
        return image

    def fields(self, levels: Array) -> Array:
        values = np.clip(self._raised(levels) - self._floors, self._low, self._high)
        return np.where(self._free & levels.any(), values, self._start)

    def means(self, levels: Array) -> Array:
        """Of the fields on each block, flat."""
        return self._on_blocks(self.fields(levels)).ravel()

    def slopes(self, levels: Array) -> Array:
        """The derivatives of those means in their own levels. A cell past a bound adds none."""
        raised = self._raised(levels)
        within = np.abs(raised - self._floors - self.fields(levels)) <= 1e-9 * raised
        return self._on_blocks(raised * (within & self._free)).ravel()

    def halved(self, levels: Array) -> Array:
        """With about half of each unknown."""
        values = self._on_blocks(self.fields(levels)).mean(axis=1).reshape(self._each)
        return levels + np.log((values / 2 + self._floors) / (values + self._floors))

    def spreads(self, levels: Array, has_offsets: bool) -> Array:
        """The prior's relative width in each place: wider where the image has features already."""
        shares = self._on_blocks(self._free[None]).reshape(self.shape[1:])
        usual = np.median(levels[:, shares > 0], axis=1).reshape(self._each) * has_offsets
        blurs = [one / one.sum(axis=1, keepdims=True) for one in self._filters]
        squares = _along_axes((levels - usual) ** 2 * shares, blurs)
        peaks = squares.reshape(len(levels), -1).max(axis=1).reshape(self._each)
        relative = np.where(peaks > 0, squares / np.where(peaks > 0, peaks, 1), 1)
        return (relative + _QUIET**2) ** _FOCUS

    def levels_from(self, normals: Array, spreads: Array, offsets: Array) -> Array:
        """The prior is that these `normals` are independent. There may be no offsets."""
        levels = _along_axes(normals.reshape(self.shape), self._filters) * spreads
        return levels + offsets.reshape(self._each) if offsets.size else levels

    def in_normals(self, derivatives: Array, spreads: Array) -> Array:
        """Rows of derivatives in the levels, as derivatives in the normals."""
        rows = derivatives.reshape(-1, *self.shape) * spreads
        return _along_axes(rows, [one.T for one in self._filters]).reshape(len(rows), -1)

    def _raised(self, levels: Array) -> Array:
        return (self._start + self._floors) * np.exp(_along_axes(levels, self._widenings))

    def _on_blocks(self, fields: Array) -> Array:
        sums = [np.bincount(self._blocks, (one * self._body).ravel()) for one in fields]
        return np.array(sums) / self._sizes


def _along_axes(fields: Array, matrices: list[Array]) -> Array:
    """Apply a matrix along each of the last axes."""
    for axis, matrix in enumerate(matrices, fields.ndim - len(matrices)):
        fields = np.moveaxis(np.tensordot(matrix, fields, (1, axis)), 0, axis)
    return fields


def _smoothing(count: int, width: float, periodic: bool) -> Array:
    """It takes independent unit normals to smooth ones, which still have a variance of 1."""
    matrix = np.eye(count)
    if width > 0.1:
        matrix = gaussian_filter1d(
            matrix, min(width, count), axis=0, mode="wrap" if periodic else "reflect"
        )
    return matrix / np.linalg.norm(matrix, axis=1, keepdims=True)


def _interpolation(count: int, coarsen: int) -> Array:
    """From the centres of blocks to those of their cells."""
    cells = np.arange(count)
    centres = np.bincount(cells // coarsen, cells) / np.bincount(cells // coarsen)
    return np.array([np.interp(cells, centres, row) for row in np.eye(len(centres))]).T
