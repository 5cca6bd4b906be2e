"""Which of a result's arrays lie on cells, and what their leading axes are."""

import re
from typing import NamedTuple

import numpy as np

from rtegrad._model.arrays import Array
from rtegrad._model.grid import AXES
from rtegrad._results.result import Result

# A shape alone would not do: a history may be as long as a line of cells.
_FIELD = re.compile(
    r"(sigma|reduced_sigma|absorption|labels|index|anisotropy|density|fluence|absorbed|gradient"
    r"|reference|weights|jacobian_sigma|jacobian_absorption)(_.*)?"
)


class Field(NamedTuple):
    name: str
    values: Array
    leading: tuple[str, ...]  # the names of the axes before the cells'
    centres: list[Array]
    coarsen: int = 1

    @property
    def cells(self) -> tuple[int, ...]:
        return self.values.shape[len(self.leading) :]


def fields_of(result: Result) -> list[Field]:
    arrays, fields = result.arrays, []
    axes = AXES[: len(arrays["bounds"])]
    for name, values in arrays.items():
        if not _FIELD.fullmatch(name) or is_like_readings(result, name):
            continue
        centres, coarsen = [arrays[axis] for axis in axes], 1
        leading: tuple[str, ...]
        if name.startswith("jacobian"):
            centres = [arrays.get(f"jacobian_{axis}", arrays[axis]) for axis in axes]
            leading, coarsen = ("channel", column_name(result)), result.summary["coarsen"]
        else:
            by_frequency = "frequencies" in arrays and name.startswith(("flu", "absorbed", "weig"))
            by_source = values.ndim > len(axes) + by_frequency
            leading = ("source",) * by_source + ("frequency",) * by_frequency
        if values.shape[len(leading) :] == tuple(map(len, centres)):
            fields.append(Field(name, values, leading, centres, coarsen))
    return fields


def is_like_readings(result: Result, name: str) -> bool:
    readings = result.arrays.get("readings")
    named = name.startswith("readings") or name == "weights"
    return named and readings is not None and result.arrays[name].shape == readings.shape


def column_name(result: Result) -> str:
    """Of the readings' last axis."""
    return "frequency" if "frequencies" in result.arrays else "gate"


def parts_of(values: Array) -> dict[str, Array]:
    if np.iscomplexobj(values):
        return {"real": values.real, "imaginary": values.imag}
    return {"value": values}
