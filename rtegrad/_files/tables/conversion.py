"""Converts a table's numbers from the units that its header names to the scenario's."""

import math

import numpy as np

from rtegrad._errors import InputError
from rtegrad._files.remarks import Remarks
from rtegrad._files.tables.frame import Units
from rtegrad._files.tables.table import Column, Table
from rtegrad._files.unit_names import unit_named
from rtegrad._input.spelling import shown
from rtegrad._input.units import METRES, SECONDS
from rtegrad._model.arrays import Array

_USUAL = Units(METRES["mm"], SECONDS["ns"])
_EXAMPLES = {"time": "ns or ps", "length": "mm or cm", "frequency": "MHz", "angle": "deg or rad"}


class Converter:
    def __init__(self, table: Table, units: Units | None, remarks: Remarks) -> None:
        self._table, self._units, self._remarks = table, units, remarks

    def factor(self, name: str, unit: str, kind: str) -> float:
        """What turns numbers in the unit into the scenario's. `name` is their column's."""
        metres, seconds = self._units or _USUAL
        sizes = {"time": seconds, "length": metres, "frequency": 1 / seconds, "angle": 1.0}
        own = (sizes | {"inverse length": 1 / metres})[kind]
        if not unit:
            self._mention_strays(name, kind, own)
            return 1.0
        if (named := unit_named(unit)) is None or named.kind != kind:
            raise InputError(
                f"{shown(unit)}, of {shown(name)}, is not a known unit of {kind}. "
                f"Write one such as {_EXAMPLES[kind]}."
            )
        if self._units is not None or kind == "angle":
            return named.size / own
        if not math.isclose(named.size, own):
            self._remarks.warnings.append(
                f"{shown(name)} is in {unit}, which is not converted, since the scenario names no "
                "units. Add units."
            )
        return 1.0

    def _mention_strays(self, name: str, kind: str, size: float) -> None:
        for line, text in self._table.stray_units:
            unit = unit_named(text)
            if unit and unit.kind == kind and text != "nm" and not math.isclose(unit.size, size):
                self._remarks.warnings.append(
                    f"line {line} mentions {text}, but {shown(name)} has no unit in a header, so "
                    f"it is not converted. If it is in {text}, write: {name} ({text})."
                )

    def phases(self, column: Column) -> Array:
        """In radians, with NaN for gaps."""
        title = column.title
        phases = column.numbers(True) * self.factor(title.text, title.unit, "angle")
        if not title.unit and (np.abs(phases) > 2 * np.pi).any():
            message = "phases are read as radians. If they are degrees, write: phase (deg)."
            self._remarks.warnings.append(message)
        return phases

    def readings(self, column: Column, may_have_gaps: bool) -> Array:
        """Amounts of light, which must be on a linear scale."""
        title, unit = column.title, unit_named(column.title.unit)
        # Decibels may be 10 or 20 times the logarithm, and no header says which.
        if title.is_logarithm or (unit and unit.kind == "decibel"):
            raise InputError(
                f"by its header, {shown(title.text)} holds decibels or a logarithm. Give the "
                "values on a linear scale, and take that out of the header."
            )
        for line, text in () if title.unit else self._table.stray_units:
            if (stray := unit_named(text)) and stray.kind == "decibel":
                message = f"line {line} mentions {text}, but values are read on a linear scale."
                self._remarks.warnings.append(f"{message} Convert them if they are not.")
        values = column.numbers(may_have_gaps)
        return values * unit.size if unit and unit.kind == "share" else values

    def coefficients(self, column: Column) -> Array:
        """Per unit of the scenario's length, if the header says per which length they are."""
        title, unit = column.title, unit_named(column.title.unit)
        if unit is None or unit.kind != "inverse length":
            return column.numbers()
        if not math.isclose(factor := self.factor(title.text, title.unit, unit.kind), 1):
            self._remarks.notes.append(f"the values are converted from {title.unit}.")
            return column.numbers() * factor
        return column.numbers()
