"""What a table's rows and its columns say of their places, and their order where they do not."""

import contextlib
from typing import NamedTuple

import numpy as np

from rtegrad._errors import InputError
from rtegrad._files.remarks import Remarks
from rtegrad._files.tables import roles
from rtegrad._files.tables.conversion import Converter
from rtegrad._files.tables.coordinates import Coordinate, Places, is_numbering, measured_places
from rtegrad._files.tables.frame import TIMES, Axis, Frame
from rtegrad._files.tables.indices import in_turn
from rtegrad._files.tables.table import Column, Table
from rtegrad._files.tables.titles import Label, Title, read_title
from rtegrad._input.spelling import shown
from rtegrad._model.arrays import Array

_KINDS = {
    **dict.fromkeys(TIMES, "time"),
    **dict.fromkeys(("distance", "x", "y", "z"), "length"),
    "frequency": "frequency",
}


class Side(NamedTuple):
    """The rows of a table, or its columns of values."""

    shape: tuple[int, int]  # (rows, 1) or (1, columns)
    coordinates: list[Coordinate]
    titles: list[Title]  # one for each, or none
    may_run_in_order: bool = True

    @property
    def length(self) -> int:
        return max(self.shape)


class Sides:
    def __init__(self, table: Table, frame: Frame, converter: Converter) -> None:
        self._table, self._frame, self._converter = table, frame, converter

    def rows(self, sorted_columns: roles.Roles, is_matrix: bool) -> Side:
        lines, coordinates, titles = self._table.lines[:, None], [], []
        for column in sorted_columns.places:
            if column.words:
                coordinates += self._from_words(column)
                continue
            title = column.title
            numbers = column.numbers()[:, None] * self._factor(
                title.quantity, title.text, title.unit
            )
            is_label = is_matrix and self._frame.is_of_cells
            coordinates.append(
                Coordinate(title.quantity, numbers, lines, bool(title.unit), is_label)
            )
        if (labels := sorted_columns.labels) and not np.isnan(labels.values).any():
            placed = {self._frame.axis_of(own.quantity) for own in coordinates}
            found = self._from_words(labels)
            coordinates += [own for own in found if self._frame.axis_of(own.quantity) not in placed]
            if not coordinates:
                words = list(map(read_title, labels.words))
                titles = [words[int(code)] for code in labels.values]
        return Side((len(lines), 1), coordinates, titles)

    def _from_words(self, column: Column) -> list[Coordinate]:
        """Labels such as `D1` place their rows. Mere names number them, if each comes once."""
        if np.isnan(column.values).any():
            column.numbers()
        codes, rows = np.unique(column.values.astype(int), return_inverse=True)
        titles, lines = [read_title(column.words[code]) for code in codes], self._table.lines
        quantity, axis = column.title.quantity, self._frame.axis_of(column.title.quantity)
        found = self._from_labels(titles, rows[:, None], lines[:, None])
        if axis is None or any(self._frame.axis_of(own.quantity) == axis for own in found):
            return found
        numbers = np.array([title.ordinal for title in titles], float)
        if np.isnan(numbers).any() or len(set(numbers)) < len(numbers):
            numbers = np.arange(len(titles), dtype=float)
            if not len(titles) == len(rows) == axis.length:
                raise InputError(
                    f"{shown(column.words[0])} does not say which {axis.name} it is. Number the "
                    f"{axis.length} of them from 0 or from 1."
                )
            quantity = axis.quantities[0]
        elif quantity != axis.quantities[0]:
            column.numbers()
        return [*found, Coordinate(quantity, numbers[rows, None], lines[:, None], False, True)]

    def columns(
        self, columns: list[Column], sorted_columns: roles.Roles, rows: Side, is_chosen: bool
    ) -> Side:
        titles, shape = [column.title for column in columns], (1, len(columns))
        if is_chosen:
            return Side(shape, [], [])
        each, line = np.arange(len(columns))[None], np.array(self._table.header_line)
        corner = next((own.title.across for own in sorted_columns.places if own.title.across), None)
        if corner and self._frame.axis_of(corner.quantity) and all(own.is_number for own in titles):
            labels = (Label(corner.quantity, own.ordinal or 0.0, corner.unit) for own in titles)
            titles = [Title(labels=(label,)) for label in labels]
        placed = {self._frame.axis_of(own.quantity) for own in rows.coordinates}
        coordinates = [
            own
            for own in self._from_labels(titles, each, line)
            if np.ptp(own.numbers) or _is_open(self._frame.axis_of(own.quantity), placed)
        ]
        # Columns of different kinds, or before those that place them, are no row of a matrix.
        order = self._table.columns.index
        is_after = all(order(own) < order(columns[0]) for own in sorted_columns.places)
        numbers = np.sort(np.array([title.ordinal for title in titles], float))
        is_after = is_after or is_numbering(numbers, len(titles))
        kinds = {title.quantity for title in titles} & {"value", "signal", "amplitude"}
        is_mixed = bool(kinds) and len({title.quantity for title in titles}) > 1
        return Side(shape, coordinates, titles, is_after and not is_mixed)

    def _from_labels(self, titles: list[Title], each: Array, lines: Array) -> list[Coordinate]:
        """A coordinate for each quantity that all the titles name. `each` indexes the titles."""
        labels = [{label.quantity: label for label in title.labels} for title in titles]
        coordinates = []
        optodes = {title.optode for title in titles if not title.labels and title.ordinal is None}
        axis = self._frame.axis_of(titles[0].optode)
        if axis and optodes == {axis.name} and len(titles) > 1:
            if len(titles) != axis.length:
                raise InputError(
                    f"it names {len(titles)} {axis.name}s, and the scenario has {axis.length}. "
                    "Number them from 0 or from 1."
                )
            return [Coordinate(axis.name, each.astype(float), lines)]
        for quantity in labels[0]:
            if not all(quantity in own for own in labels):
                continue
            named = [own[quantity] for own in labels]
            if self._frame.axis_of(quantity):
                units = {label.unit for label in named}
                factors = {unit: self._factor(quantity, quantity, unit) for unit in units}
                numbers = np.array([label.number * factors[label.unit] for label in named])[each]
                coordinates.append(Coordinate(quantity, numbers, lines, any(units), True))
            elif len(set(named)) > 1 and quantity in ("wavelength", "time"):
                raise InputError(
                    f"its labels name several {quantity}s, and the scenario has one. Keep one, or "
                    "choose its column with key."
                )
        return coordinates

    def _factor(self, quantity: str, name: str, unit: str) -> float:
        if quantity not in _KINDS or (quantity == "frequency" and not unit):
            return 1.0
        return self._converter.factor(name, unit, _KINDS[quantity])


def _is_open(axis: Axis | None, placed: set[Axis | None]) -> bool:
    return axis is not None and axis.length > 1 and axis not in placed


def places_in_order(
    table: Table, frame: Frame, rows: Side, columns: Side, known: Places, remarks: Remarks
) -> Places:
    """The places of the sides that no coordinate gives, along the axes that are still open."""
    sides = [side for side in (rows, columns) if side.length > 1 and not side.coordinates]
    if len(frame.layout.shape) == 3 and not rows.coordinates and columns.length > 1:
        raise InputError(
            "a matrix cannot hold a 3D field. Give a row of x, y, z and the value for each cell, "
            "or use .npy."
        )
    unplaced = [axis for axis in frame.axes if axis.name not in known and axis.length > 1]
    needed = [axis for axis in unplaced if not axis.is_optional]
    # After a column of detectors, `mean,max` are no sources, though there may be two.
    spare = [axis for axis in unplaced if axis.name != "source" or not rows.coordinates]
    axes = needed if len(sides) <= len(needed) else spare
    fits = [side.length for side in sides] == [axis.length for axis in axes]
    if not fits or not all(side.may_run_in_order for side in sides):
        raise _misfit(table, frame, rows, columns, needed)
    return {
        axis.name: _along(side, axis, table, frame, remarks)
        for side, axis in zip(sides, axes, strict=True)
    }


def _along(side: Side, axis: Axis, table: Table, frame: Frame, remarks: Remarks) -> Array:
    """Numbers in the labels, as in `ch2` or `10`, may give another order than the table's."""
    turns = np.arange(side.length).reshape(side.shape)
    numbers = np.array([title.ordinal for title in side.titles], float)
    if not numbers.size or np.isnan(numbers).any() or not np.ptp(numbers) or not axis.quantities:
        return turns
    first, numbers = numbers.min(), numbers.reshape(side.shape)
    if first in (0, 1) and np.array_equal(np.sort(numbers, None) - first, turns.ravel()):
        return (numbers - first).astype(int)
    if not all(title.is_number for title in side.titles):
        if (np.diff(numbers.ravel()) < 0).any():
            remarks.warnings.append(in_turn(axis))
        return turns
    measure = {"detector": "distance", "gate": "time"}.get(axis.name, axis.name)
    coordinate = Coordinate(measure, numbers, np.array(table.header_line))
    if frame.is_of_cells:
        return measured_places(coordinate, frame, {}, remarks)[axis.name]
    with contextlib.suppress(InputError):
        if measure != "source" and frame.axis_of(measure):
            places = measured_places(coordinate, frame, {}, remarks)
            if len(places) == 1:
                return places[axis.name]
    remarks.warnings.append(in_turn(axis))
    return turns


def _misfit(
    table: Table, frame: Frame, rows: Side, columns: Side, needed: list[Axis]
) -> InputError:
    shape = (rows.length, columns.length)
    if rows.coordinates and shape[1] > 1 and not columns.coordinates:
        each = [f", or give one for each {axis.name}: {axis.length} in all" for axis in needed[:1]]
        return InputError(
            f"there are several columns of values. Add key: with one of {roles.choices(table)}"
            f"{''.join(each)}. Titles such as D1 or gate 2 say which is which."
        )
    if needed and rows.coordinates:
        axis = needed[0]
        names = axis.quantities[1] if frame.is_of_cells else axis.name
        return InputError(f"the scenario has {axis.length} of them, so add a column named {names}.")
    advice = "Give that matrix, or a header that names the columns."
    if shape[::-1] == tuple(axis.length for axis in needed):
        advice = f"Transpose it, so that each row is one {needed[0].name}."
    elif not frame.is_of_cells:
        advice = frame.header_advice
    return InputError(f"the table has shape {shape}{table.header_remark}. {advice}")
