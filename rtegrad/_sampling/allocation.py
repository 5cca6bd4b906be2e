"""Allocating samples to cells: more where the variance is, fewer where they cost more."""

import numpy as np

from rtegrad._model.arrays import Array
from rtegrad._model.grid import Grid
from rtegrad._sampling.chunks import Sums

VARIANCE_TALLIES = ("squares", "counts", "work")
_EVEN_SHARE = 0.05  # so that a cell whose rare scores the pilot missed is still sampled
_SAMPLES_A_WINDOW = 64


def allocate(
    allocation: Array | None, cells: int, total: int, key: np.uint64, at_least: int = 0
) -> tuple[Array, Array]:
    """Edges of each cell's run of samples, and the weights that make its sum an unbiased mean."""
    free = total - at_least * cells
    expected = free * (np.full(cells, 1 / cells) if allocation is None else allocation)
    ends = np.minimum((np.cumsum(expected) + int(key) / 2**64).astype(np.int64), free)
    ends[-1] = free
    edges = np.append(0, ends) + at_least * np.arange(cells + 1)
    expected += at_least
    return edges, 1 / np.where(expected >= 1, np.maximum(np.diff(edges), 1), expected)


def allocation_from(variances: Sums, grid: Grid) -> Array | None:
    """The share of the samples for each cell, from the scores that earlier samples had there."""
    if "squares" not in variances or not variances["squares"].any():
        return None
    counts = variances["counts"]
    reach = (_SAMPLES_A_WINDOW * grid.size / counts.sum()) ** (1 / grid.dimension)
    window = max(2 * int(reach / 2) + 1, 3)

    def around(values: Array) -> Array:
        return _moving_mean(values.reshape(grid.cells), window, grid.periodic).ravel()

    nearby = around(counts) + 1e-9

    def per_sample(values: Array) -> Array:
        """A cell's own mean, leaning on its neighbours' as far as it has few samples."""
        return (values + _SAMPLES_A_WINDOW * around(values) / nearby) / (counts + _SAMPLES_A_WINDOW)

    squares = [per_sample(row) for row in variances["squares"] if row.any()]
    variance = np.sum([row / row.sum() for row in squares], axis=0)
    work = variances["work"]
    cost = np.where(counts > 0, work / np.maximum(counts, 1), 0) + work.sum() / counts.sum()
    shares = np.sqrt(variance / cost)
    return (1 - _EVEN_SHARE) * shares / shares.sum() + _EVEN_SHARE / grid.size


def _moving_mean(values: Array, window: int, periodic: tuple[bool, ...]) -> Array:
    """Of values that are not negative. Importing SciPy's would cost more than a short run."""
    for wraps in periodic:  # each axis in turn is the first, and then goes last
        count = len(values)
        places = np.arange(-(window // 2) - 1, count + window // 2) % (
            count if wraps else 2 * count
        )
        totals = np.cumsum(values[np.minimum(places, 2 * count - 1 - places)], axis=0)
        values = np.moveaxis(totals[window:] - totals[:-window], 0, -1) / window
    return values
