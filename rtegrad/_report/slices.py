"""Where to cut a volume."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from rtegrad._model.arrays import Array
from rtegrad._model.grid import AXES
from rtegrad._report.contents import cell_of, centre_of

_LEAST_SECTION = 1 / 3  # of the widest one


class Cut(NamedTuple):
    shown: list[int]  # the axes across and up
    cells: tuple[Any, ...] = (...,)  # the index that takes it
    caption: str = ""
    level: float = 0.0  # along the axis that is not shown


def cuts_through(point: Array, bounds: Array, cells: tuple[int, ...], unit: str) -> Sequence[Cut]:
    cell = cell_of(point, bounds, cells)
    centre = centre_of(cell, bounds, cells)
    centre[np.abs(centre) < 1e-12 * np.ptp(bounds, axis=1)] = 0
    return [
        Cut(
            [other for other in range(3) if other != axis],
            (*[slice(None)] * axis, cell[axis]),
            f"${AXES[axis]}$ = {centre[axis]:.4g} {unit}".strip(),
            centre[axis],
        )
        for axis in (2, 1, 0)
    ]


def peak_of(volume: Array, bounds: Array, stderr: Array | None = None) -> Array:
    """The centre of the cell of largest modulus, less its noise."""

    def sizes(slab: int) -> Array:
        noise = 0 if stderr is None else 2 * stderr[slab]
        return np.asarray(np.nan_to_num(np.abs(volume[slab]) - noise))

    first = int(np.argmax([sizes(slab).max() for slab in range(len(volume))]))
    rest = np.unravel_index(np.argmax(sizes(first)), volume.shape[1:])
    return centre_of((first, *map(int, rest)), bounds, volume.shape)


def into_body(point: Array, bounds: Array, labels: Array) -> Array:
    """The nearest point whose slices do more than graze the body, as at the top of a head."""
    body, cell = labels != 0, list(cell_of(point, bounds, labels.shape))
    for axis in range(3):
        sections = body.sum(axis=tuple({0, 1, 2} - {axis}))
        wide = np.flatnonzero(sections >= _LEAST_SECTION * sections.max())
        cell[axis] = int(wide[np.abs(wide - cell[axis]).argmin()])
    return centre_of(tuple(cell), bounds, labels.shape)
