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
    for offset, weight in enumerate(_face_weights(first, last).tolist(), first):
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


@functools.lru_cache(maxsize=64)
def axis_taps(order: int, count: int, periodic: bool, transposed: bool) -> tuple[Array, ...]:
    """Each cell's number of taps; then each tap's offset, and its weights for flow up and down.

    Flow towards lower indices mirrors the other.
    """
    taps: list[dict[int, list[float]]] = [defaultdict(lambda: [0.0, 0.0]) for _ in range(count)]
    for cell, stencil in enumerate(rates_of_change(order, count, periodic)):
        for index, weight in stencil.items():
            row, column = (index, cell) if transposed else (cell, index)
            taps[row][column][0] += weight
            taps[count - 1 - row][count - 1 - column][1] += weight
    offsets = [column - row for row, columns in enumerate(taps) for column in columns]
    up, down = np.array([pair for columns in taps for pair in columns.values()]).T
    return np.array([len(columns) for columns in taps]), np.array(offsets), up, down
