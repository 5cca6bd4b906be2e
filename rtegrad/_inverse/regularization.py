"""Penalties on a coefficient, with their L2 gradients."""

import numpy as np

from rtegrad._model.arrays import Array, dot
from rtegrad._model.grid import Grid

_TV_SMOOTHING = 0.01  # of the typical value, across one cell


def penalty(
    kind: str, values: Array, start: Array, typical: float, grid: Grid, body: Array | None = None
) -> tuple[float, Array]:
    """Cells outside the `body` have no part in it."""
    if kind == "l2":
        change = values - start if body is None else (values - start) * body
        return grid.cell_volume * dot(change, change) / 2, change
    slopes = np.array([_slope(values, grid, axis, body) for axis in range(grid.dimension)])
    squares = np.sum(slopes**2, axis=0)
    if kind == "h1":
        density = squares / 2
    else:
        floor = _TV_SMOOTHING * typical / grid.spacing.min()
        steepness = np.sqrt(squares + floor**2)
        density, slopes = steepness - floor, slopes / steepness
    gradient = np.zeros_like(values)
    for axis, flux in enumerate(slopes):
        gradient += (np.roll(flux, 1, axis) - flux) / grid.spacing[axis]
    return grid.cell_volume * float(density.sum()), gradient


def _slope(values: Array, grid: Grid, axis: int, body: Array | None) -> Array:
    """The difference to the next cell. There is none across the surface."""
    slope = (np.roll(values, -1, axis) - values) / grid.spacing[axis]
    if not grid.periodic[axis]:
        np.moveaxis(slope, axis, 0)[-1] = 0
    return slope if body is None else slope * (body & np.roll(body, -1, axis))
