"""A medium that is uniform in each tissue may be put on whichever cells suit `reciprocal`."""

import math
from dataclasses import replace

import numpy as np

from rtegrad._model.arrays import Array
from rtegrad._model.outline import cuts_of
from rtegrad._model.problem import Problem

_MOST_CELLS = 150_000  # that refining may lead to


def regridded(problem: Problem, width: float) -> Problem:
    """The same problem, on cells that are as near to this width as its interfaces allow."""
    grid, medium = problem.grid, problem.medium
    if cuts_of(grid, medium) is not None:  # other cells would sample another smooth surface
        return problem
    medium = replace(medium, is_smooth=False)
    names = ("sigma", "absorption", "anisotropy", "index", "labels")
    fields = {name: values for name in names if np.ndim(values := getattr(medium, name))}
    fewest = [count // _uniform_run(fields, axis) for axis, count in enumerate(grid.cells)]
    while True:
        factors = [
            max(round(side / count / width), 1)
            for side, count in zip(grid.extent, fewest, strict=True)
        ]
        cells = tuple(count * factor for count, factor in zip(fewest, factors, strict=True))
        if math.prod(cells) <= max(_MOST_CELLS, math.prod(fewest)):
            break
        width *= 1.1
    places = np.ix_(
        *(np.arange(new) * old // new for old, new in zip(grid.cells, cells, strict=True))
    )
    medium = replace(medium, **{name: values[places] for name, values in fields.items()})
    return replace(problem, grid=replace(grid, cells=cells), medium=medium)


def _uniform_run(fields: dict[str, Array], axis: int) -> int:
    """The most cells along the axis that can be merged everywhere."""
    run = 0
    for values in fields.values():
        layers = np.moveaxis(values, axis, 0).reshape(values.shape[axis], -1)
        changes = np.flatnonzero((layers[1:] != layers[:-1]).any(axis=1)) + 1
        run = math.gcd(run, len(layers), *changes.tolist())
    return run
