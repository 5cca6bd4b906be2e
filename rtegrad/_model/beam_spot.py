"""Where a beam's rays start."""

import numpy as np

from rtegrad._model.arrays import Array
from rtegrad._model.grid import Grid
from rtegrad._model.sources import BeamSource


def spot_axes(beam: BeamSource, grid: Grid) -> Array:
    """Semi-axes of the spot, as the columns of a (dimension, dimension - 1) array."""
    if grid.dimension == 1:
        return np.zeros((1, 0))
    direction = np.array(beam.direction)
    across = np.linalg.svd(direction[None, :])[2][1:].T * (beam.width / 2)
    entries = [
        axis
        for axis, (bounds, periodic) in enumerate(zip(grid.bounds, grid.periodic, strict=True))
        if not periodic and beam.position[axis] in bounds and direction[axis] != 0
    ]
    if entries:
        entry = max(entries, key=lambda axis: abs(direction[axis]))
        across -= np.outer(direction / direction[entry], across[entry])
        across[entry] = 0
    return across


def spot_fits(beam: BeamSource, grid: Grid) -> bool:
    """Whether the whole spot is in the box. It may wrap around a periodic axis."""
    reach = np.sqrt(np.sum(spot_axes(beam, grid) ** 2, axis=1))
    from_middle = np.abs(np.array(beam.position) - grid.low - grid.extent / 2)
    inside = from_middle + reach <= grid.extent * (0.5 + 1e-12)
    return bool(np.all(inside | np.array(grid.periodic)))
