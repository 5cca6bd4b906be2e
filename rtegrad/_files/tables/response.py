"""Reads a table as an instrument's response: a curve at times of its own."""

import re

import numpy as np

from rtegrad._errors import InputError
from rtegrad._files.remarks import Remarks
from rtegrad._files.tables import roles
from rtegrad._files.tables.conversion import Converter
from rtegrad._files.tables.frame import TIMES, Units
from rtegrad._files.tables.reader import Contents
from rtegrad._files.tables.table import Column, Table
from rtegrad._files.unit_names import unit_named
from rtegrad._input.spelling import shown
from rtegrad._model.arrays import Array

EXPECTATION = "Give two columns: the time and the value."
_HALF_STEPS = {"start": 0.5, "end": -0.5}  # from such a time to the middle of its bin


def read_response(contents: Contents, units: Units | None) -> tuple[Array, Remarks]:
    """Rows of time, in the scenario's unit, and value."""
    table = contents.tables[0]
    remarks = Remarks(warnings=list(table.warnings))
    converter = Converter(table, units, remarks)
    clock, curve = _columns(table, contents.key)
    title = clock.title
    if title.labels:
        raise InputError(f"the unit of {shown(title.text)} is not known. Write one such as ps.")
    words = re.findall(r"[^\W_]+", title.text)  # whatever its name, this column is of times
    unit = title.unit or next((word for word in words[::-1] if unit_named(word)), "")
    times = clock.numbers() * converter.factor(title.text or "time", unit, "time")
    if title.quantity in _HALF_STEPS and len(times) > 1:
        times += _HALF_STEPS[title.quantity] * np.median(np.diff(np.sort(times)))
    remarks.warnings += [column.doubt for column in (clock, curve) if column.doubt]
    return np.stack([times, converter.readings(curve, False)], axis=1), remarks


def _columns(table: Table, key: str | None) -> tuple[Column, Column]:
    """That of the times and that of the values."""
    numeric = [column for column in table.columns if column.has_numbers]
    if len(numeric) < 2:
        raise InputError(f"the table has {len(numeric)} column of numbers. {EXPECTATION}")
    named = [column for column in numeric if column.title.quantity in TIMES]
    named.sort(key=lambda column: not column.title.is_firm)
    if not named and len(numeric) > 2 and key is None:
        raise InputError(f"the table has {len(numeric)} columns. {EXPECTATION}")
    is_swapped = numeric[0].title.quantity in ("value", "signal", "amplitude")
    clock = named[0] if named else numeric[is_swapped]
    if clock.title.quantity in ("gate", "row") or clock.title.text.lower().startswith("channel"):
        raise InputError(
            f"{shown(clock.title.text)} numbers the rows, and is no time. {EXPECTATION}"
        )
    if key is not None and table.header_line:
        if (curve := roles.column_named(table, key)) is clock:
            raise InputError(f"key names the times. Choose from: {roles.choices(table)}.")
        return clock, curve
    others = [column for column in numeric if column is not clock]
    unplaced = [own for own in others if own.title.labels or not own.title.names_place] or others
    if len(curves := roles.without_extras(unplaced, table, True)) > 1:
        raise InputError(
            f"there are several columns of values. Add key: with one of {roles.choices(table)}."
        )
    return clock, curves[0]
