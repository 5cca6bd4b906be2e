"""Upwind-biased differences along one axis, in flux form, for a unit speed and spacing."""

import functools
from collections import defaultdict

import numpy as np

from rtegrad._model.arrays import Array

Stencil = dict[int, float]  # the weight of each cell

_HIGHEST_ORDER_AT_OUTFLOW = 3


@functools.cache
def _face_weights(first: int, last: int) -> Array:
    """The weights of cells `first` to `last` in the value at the face after cell 0."""
    edges = np.arange(first, last + 2) - 1.0
    powers = np.arange(1, len(edges))[:, None]
    moments = np.diff(edges**powers, axis=1) / powers
    return np.linalg.solve(moments, np.eye(len(moments))[0])


def face_value(order: int, count: int, periodic: bool, cell: int) -> Stencil:
    """The value at the face after `cell`, for flow towards higher indices."""
    first, last = -(order // 2), (order - 1) // 2
    if not periodic and cell < 0:
        return {}
    if not periodic and cell + last >= count:
        last = count - 1 - cell
        first = max(last + 1 - min(order, _HIGHEST_ORDER_AT_OUTFLOW), -cell)
    stencil: Stencil = defaultdict(float)
    for offset, weight in enumerate(_face_weights(first, last), first):
        index = cell + offset
        if periodic or index >= 0:
            stencil[index % count] += weight
        else:  # nothing flows in, so f is continued as an odd function
            stencil[-1 - index] -= weight
    return stencil


def rates_of_change(order: int, count: int, periodic: bool) -> list[Stencil]:
    """For each cell, what flows in less what flows out, for flow towards higher indices."""
    rows = []
    for cell in range(count):
        row = defaultdict(float, face_value(order, count, periodic, cell - 1))
        for index, weight in face_value(order, count, periodic, cell).items():
            row[index] -= weight
        rows.append(dict(row))
    return rows
