"""Lays a problem out as the kernels' World."""

import numpy as np

from rtegrad._kernels.world import World
from rtegrad._model.arrays import Array
from rtegrad._model.grid import Grid
from rtegrad._model.problem import Problem

_WIDEST_CLEARANCE = 16  # cells
_DENSE_CELL = 2.0  # mean free paths


def build_world(problem: Problem) -> World:
    grid, medium = problem.grid, problem.medium
    absorption = np.zeros(grid.cells) if medium.absorption is None else medium.absorption
    plain, missing = not any(problem.tissue_optics()), 3 - grid.dimension
    uniform = plain and not (np.ptp(medium.sigma) or np.ptp(absorption))
    clearance = _clearance(grid, medium.sigma, absorption) if plain and not uniform else np.zeros(1)
    return World(
        axes=tuple(range(grid.dimension)),
        cells=tuple(map(int, grid.cells)) + (1,) * missing,
        periodic=tuple(map(bool, grid.periodic)) + (True,) * missing,
        low=tuple(grid.low.tolist()) + (0.0,) * missing,
        spacing=tuple(grid.spacing.tolist()) + (1.0,) * missing,
        cells_per_length=tuple((grid.cells / grid.extent).tolist()) + (0.0,) * missing,
        sigma=_flat(medium.sigma),
        absorption=_flat(absorption),
        clearance=clearance.flatten(),
        anisotropy=medium.mean.anisotropy,
        absorbs=bool(medium.mean.absorption),
        closed=all(grid.periodic) and medium.body is None,
        uniform=uniform,
        leaps=bool(np.mean(clearance) > grid.spacing.min()),
        dense=plain and bool(np.median(medium.sigma) * grid.spacing.min() > _DENSE_CELL),
        length=float(problem.path_length),
        is_tissue=not plain,
    )


def _flat(values: Array) -> Array:
    return np.require(values, float, ["C", "W"]).reshape(-1)


def _clearance(grid: Grid, sigma: Array, absorption: Array) -> Array:
    """How far a particle can fly from anywhere in each cell and meet no change and no wall."""
    clear = np.ones(grid.cells, dtype=bool)
    rings = np.zeros(grid.cells)
    for ring in range(_WIDEST_CLEARANCE):
        for axis, periodic in enumerate(grid.periodic):
            neighbours = np.roll(clear, 1, axis) & np.roll(clear, -1, axis)
            if ring == 0:
                for values in (sigma, absorption):
                    neighbours &= np.roll(values, 1, axis) == values
                    neighbours &= np.roll(values, -1, axis) == values
                if not periodic:
                    np.moveaxis(neighbours, axis, 0)[[0, -1]] = False
            clear &= neighbours
        if not clear.any():
            break
        rings += clear
    return rings * grid.spacing.min()
