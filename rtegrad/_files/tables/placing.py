"""Puts a table's values in their places, as its header says.

Columns may place the rows, and titles may place the columns. A side of the table that says nothing
runs in its order along the next axis that is still open, and must have that axis's length.
"""

import math

import numpy as np

from rtegrad._errors import InputError
from rtegrad._files.remarks import Remarks
from rtegrad._files.tables import roles
from rtegrad._files.tables.conversion import Converter
from rtegrad._files.tables.coordinates import (
    LEFT_OUT,
    Coordinate,
    Places,
    is_numbering,
    measured_places,
)
from rtegrad._files.tables.frame import TIMES, Axis, Frame
from rtegrad._files.tables.indices import locate
from rtegrad._files.tables.sides import Side, Sides, places_in_order
from rtegrad._files.tables.table import Column, Table
from rtegrad._input.spelling import shown
from rtegrad._model.arrays import Array

_PARTS = (("real", "imaginary"), ("amplitude", "phase"))


class Placer:
    def __init__(self, table: Table, frame: Frame, key: str | None, remarks: Remarks) -> None:
        self._table, self._frame, self._key, self._remarks = table, frame, key, remarks
        self._is_complex = frame.layout.complex and not frame.is_of_cells
        self._roles = roles.sort_columns(table, frame, None if self._is_complex else key)
        self._converter = Converter(table, frame.units, remarks)
        self._sides = Sides(table, frame, self._converter)

    def array(self) -> Array:
        """The values in one of the layout's shapes, with NaN where a reading is missing."""
        rows = self._sides.rows(self._roles, len(self._roles.values) > 1)
        self._check_unplaced(rows)
        if self._is_complex:
            return self._complex(rows)
        columns = self._value_columns(rows)
        if not self._frame.is_of_cells:
            values = [self._converter.readings(own, self._frame.layout.has_gaps) for own in columns]
        elif self._frame.is_coefficient:
            values = [self._converter.coefficients(column) for column in columns]
        else:
            values = [column.numbers() for column in columns]
        return self._placed(rows, columns, values)

    def _check_unplaced(self, rows: Side) -> None:
        for column in self._roles.unplaced:
            quantity, name = column.title.quantity, shown(column.title.text)
            if (column.values == column.values[0]).all() or self._frame.is_of_cells:
                continue
            if quantity not in TIMES:
                raise InputError(f"{name} holds several {quantity}s. Keep the rows of one.")
            if not rows.coordinates:  # beside a detector's number, it says when that was read
                raise InputError(
                    f"{name} holds times, but only a pulse has gates. Give time.final and gates, "
                    "or a column named detector."
                )

    def _value_columns(self, rows: Side) -> list[Column]:
        columns = self._roles.values
        if self._key is not None:
            self._doubt_order(rows, columns[0])
            return columns
        if not columns:
            raise InputError("the rows give places but no values. Fill in a column of values.")
        quantities = {column.title.quantity for column in columns}
        if not self._frame.is_of_cells and quantities & {"phase", "imaginary"}:
            raise InputError(
                "it holds complex readings, which need time.frequencies. Add those, or choose a "
                "column with key."
            )
        return roles.without_extras(columns, self._table, bool(rows.coordinates))

    def _doubt_order(self, rows: Side, chosen: Column) -> None:
        """Warns of a first column that looks as if it should place the rows."""
        first = self._table.columns[0]
        if rows.coordinates or first is chosen or not first.has_numbers:
            return
        if is_numbering(first.values, len(first.values)):
            return
        if roles.is_evenly_spaced(first) or self._fits_distances(first):
            known = ", ".join(name for axis in self._frame.axes for name in axis.quantities[:3])
            self._remarks.warnings.append(
                f"the rows are taken in their order, and {shown(first.title.text)} is not read. "
                f"If it places them, name it one of: {known}."
            )

    def _fits_distances(self, column: Column) -> bool:
        if self._frame.optodes is None or not np.isfinite(column.values).all():
            return False
        coordinate = Coordinate("distance", column.values, self._table.lines)
        try:
            measured_places(coordinate, self._frame, {}, Remarks())
        except InputError:
            return False
        return True

    def _complex(self, rows: Side) -> Array:
        for names in _PARTS:
            first, second = (
                [column for column in self._roles.values if column.title.quantity == name]
                for name in names
            )
            if first and second:
                break
        else:
            raise InputError(
                "modulated light has complex readings. Give a header that names detector, and "
                "then amplitude and phase, or real and imaginary."
            )
        sizes = [self._converter.readings(column, True) for column in first]
        if names[1] == "imaginary":
            parts = [self._converter.readings(column, True) for column in second]
            return self._placed(rows, first, sizes) + 1j * self._placed(rows, second, parts)
        if (negative := (np.array(sizes) < 0).any(axis=0)).any():
            line = self._table.lines[negative.argmax()]
            raise InputError(
                f"the amplitude on line {line} is negative. Give it as it is, not in dB."
            )
        phases = [self._converter.phases(column) for column in second]
        return self._placed(rows, first, sizes) * np.exp(-1j * self._placed(rows, second, phases))

    def _placed(self, rows: Side, columns: list[Column], values: list[Array]) -> Array:
        frame, remarks = self._frame, self._remarks
        across = self._sides.columns(columns, self._roles, rows, self._key is not None)
        coordinates: list[Coordinate] = rows.coordinates + across.coordinates
        places = locate(coordinates, frame, remarks)
        places |= places_in_order(self._table, frame, rows, across, places, remarks)
        remarks.warnings += [column.doubt for column in columns if column.doubt]
        if len(units := {column.title.unit for column in columns} - {""}) > 1:
            remarks.warnings.append(
                f"its columns are in different units ({', '.join(sorted(units)[:5])}). Give "
                "them in one."
            )
        axes = [
            axis
            for axis in frame.axes
            if not axis.is_optional or (axis.name in places and _is_kept(axis, frame))
        ]
        return self._filled(axes, places, np.stack(values, axis=1))

    def _filled(self, axes: list[Axis], places: Places, values: Array) -> Array:
        shape = tuple(axis.length for axis in axes)
        size, is_of_cells = math.prod(shape), self._frame.is_of_cells
        if is_of_cells and values.size != size:
            raise InputError(
                f"the table has {len(values)} rows{self._table.header_remark}. Give one for each "
                f"cell: {size // values.shape[1]} in all."
            )
        flat, kept = np.zeros(values.shape, np.int64), np.ones(values.shape, bool)
        for axis in axes:
            flat *= axis.length
            flat += places.get(axis.name, 0)
            kept &= places.get(axis.name, 0) != LEFT_OUT
        seen = np.zeros(size, bool)
        seen[flat[kept]] = True
        if np.count_nonzero(seen) < np.count_nonzero(kept):
            raise self._repeated(flat, kept, "cell" if is_of_cells else "reading")
        array = np.full(size, np.nan)
        array[flat[kept]] = values[kept]
        return array.reshape(shape)

    def _repeated(self, flat: Array, kept: Array, item: str) -> InputError:
        order = np.argsort(flat[kept], kind="stable")
        repeat = np.flatnonzero(np.diff(flat[kept][order]) == 0)[0]
        first, second = self._table.lines[np.nonzero(kept)[0][order[repeat : repeat + 2]]]
        if first == second:
            return InputError(
                f"two columns are for the same {item}. Give each once, or choose one with key."
            )
        return InputError(f"lines {first} and {second} are for the same {item}. Give each once.")


def _is_kept(axis: Axis, frame: Frame) -> bool:
    """An experiment's own objective has no axis for the sources, though its table may name one."""
    return axis.name != "source" or frame.layout.sources is not None
