"""Lays a problem out as the kernels' World."""

import numpy as np

from rtegrad._kernels.continuous.optics import Matched, Tissue
from rtegrad._kernels.world import World
from rtegrad._model.arrays import Array
from rtegrad._model.grid import Grid
from rtegrad._model.medium import Medium
from rtegrad._model.problem import Problem

_WIDEST_CLEARANCE = 16  # cells
_BLOCK = 2**16  # cells compared at once, so that no whole grid is copied
_DENSE_CELL = 2.0  # mean free paths
_DENSE_TISSUE_CELL = 0.5  # likewise, where each piece of a flight costs more


def build_world(problem: Problem) -> World:
    grid, medium = problem.grid, problem.medium
    absorption = np.zeros(grid.cells) if medium.absorption is None else medium.absorption
    fields = (medium.sigma, absorption, medium.index, medium.anisotropy)
    uniform = medium.body is None and not any(np.ptp(values) for values in fields)
    plain, missing = not any(problem.tissue_optics()), 3 - grid.dimension
    clearance = _clearance(grid, medium.sigma, absorption) if plain and not uniform else np.zeros(1)
    sigma = np.median(medium.sigma) if plain else medium.mean.sigma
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
        absorbs=bool(absorption.any()),
        closed=all(grid.periodic) and medium.body is None,
        uniform=uniform,
        leaps=bool(np.mean(clearance) > grid.spacing.min()),
        dense=bool(sigma * grid.spacing.min() > (_DENSE_CELL if plain else _DENSE_TISSUE_CELL)),
        length=float(problem.path_length),
        optics=Matched() if plain else _tissue(problem, absorption),
    )


def _flat(values: Array) -> Array:
    return np.require(values, float, ["C", "W"]).reshape(-1)


def _tissue(problem: Problem, absorption: Array) -> Tissue:
    medium, grid = problem.medium, problem.grid
    fields = (medium.sigma, absorption, medium.index, medium.anisotropy)
    materials, examples = _materials(medium, [np.asarray(one) for one in fields if np.ptp(one)])
    table = np.stack([np.broadcast_to(one, grid.cells).flat[examples] for one in fields], axis=1)
    if medium.body is not None:
        table[~medium.body.flat[examples], 2] = -medium.outside_index
    mirrors = tuple(face in grid.mirrors for face in range(6))
    return Tissue(materials, table, float(medium.outside_index), mirrors, problem.is_steady)


def _materials(medium: Medium, varying: list[Array]) -> tuple[Array, Array]:
    """Each cell's row of the table, and a cell of each row. Few rows stay in the cache."""
    size = medium.sigma.size
    labels = np.zeros(size, np.uint8) if medium.labels is None else medium.labels.reshape(-1)
    if (highest := int(labels.max())) < size:
        labels = np.require(labels, np.uint8 if highest < 256 else np.int32, ["C", "W"])
        blocks = [slice(start, min(start + _BLOCK, size)) for start in range(0, size, _BLOCK)]
        examples = np.zeros(highest + 1, np.int32)
        for block in blocks:
            examples[labels[block]] = np.arange(block.start, block.stop)
        if all(
            np.array_equal(one[examples].take(labels[block]), one[block])
            for one in map(np.ravel, varying)
            for block in blocks
        ):
            return labels, examples
    cells = np.arange(size, dtype=np.int32)
    return cells, cells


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
