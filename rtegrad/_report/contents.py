"""What a stored result holds: its experiments, and where its points lie."""

from typing import NamedTuple

import numpy as np

from rtegrad._model.arrays import Array
from rtegrad._results.result import Result


class Part(NamedTuple):
    """One experiment's share of a result's arrays."""

    number: int
    caption: str  # empty if the result has no axis for experiments
    arrays: dict[str, Array]

    @property
    def source(self) -> Array | None:
        position = self.arrays.get("source_position")
        return position if position is not None and np.isfinite(position).all() else None


_OF_AN_EXPERIMENT = (
    "density",
    "fluence",
    "absorbed",
    "readings",
    "gates",
    "gains",
    "detector_",
    "source_",
)


def is_tissue(result: Result) -> bool:
    """Whether it is posed as tissue optics poses things: with units, labels or steady light."""
    steady = not {"density", "gates"} & set(result.arrays)
    return steady or "units" in result.summary or "labels" in result.arrays


def parts_with(result: Result, name: str) -> list[Part]:
    """The experiments that have the named field, or readings."""
    if name not in result.arrays:
        return []
    arrays = {key: one for key, one in result.arrays.items() if key.startswith(_OF_AN_EXPERIMENT)}
    whole = arrays[name]
    own_axes = 2 if name.startswith("readings") else len(result.bounds) + np.iscomplexobj(whole)
    if whole.ndim == own_axes:
        return [Part(0, "", arrays)]
    word = "source" if is_tissue(result) else "experiment"
    return [
        Part(number, f"{word} {number}", {key: rows[number] for key, rows in arrays.items()})
        for number in range(len(whole))
        if np.isfinite(whole[number]).any()
    ]


def cell_of(point: Array, bounds: Array, cells: tuple[int, ...]) -> tuple[int, ...]:
    """The cell that holds the point, or the nearest one."""
    index = np.floor((point - bounds[:, 0]) / np.ptp(bounds, axis=1) * cells + 1e-9)
    return tuple(np.clip(index, 0, np.subtract(cells, 1)).astype(int).tolist())


def centre_of(cell: tuple[int, ...], bounds: Array, cells: tuple[int, ...]) -> Array:
    return np.asarray(bounds[:, 0] + np.add(cell, 0.5) * np.ptp(bounds, axis=1) / cells)


def touches_body(result: Result, point: Array) -> bool:
    """A beam that starts further out enters at a place that the result does not hold."""
    bounds, cells = result.bounds, result.sigma.shape
    cell = cell_of(point, bounds, cells)
    if (np.abs(point - centre_of(cell, bounds, cells)) > np.ptp(bounds, axis=1) / cells).any():
        return False
    around = tuple(slice(max(index - 2, 0), index + 3) for index in cell)
    return "labels" not in result.arrays or bool(result.labels[around].any())


def without_unevaluated(result: Result) -> Result:
    """The result without the light that a stopped fit names but never worked out, or its data."""
    if not result.partial:
        return result
    lights = ("density", "fluence", "absorbed", "readings")
    unknown = [one for one in lights if np.isnan(result.arrays.get(one, 0)).all()]
    arrays = {name: one for name, one in result.arrays.items() if name.split("_")[0] not in unknown}
    return Result(arrays, result.summary)
