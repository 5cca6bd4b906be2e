"""The forms that a table may have where no header names the columns that place its rows."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rtegrad._errors import InputError
from rtegrad._files.remarks import Remarks
from rtegrad._files.tables import roles
from rtegrad._files.tables.coordinates import Coordinate, is_numbering, measured_places
from rtegrad._files.tables.frame import Axis, Frame
from rtegrad._files.tables.table import Column, Table
from rtegrad._model.arrays import Array


class Form(NamedTuple):
    table: Table  # as it would be with a header that said so
    assumed: tuple[str, ...] = ()  # the axes that its first columns are taken to place
    is_whole: bool = True  # it has a value for every place


def possible_forms(table: Table, frame: Frame, key: str | None) -> list[Form]:
    """From the likeliest. A header that names all that is needed leaves only the table itself."""
    sorted_columns = roles.sort_columns(table, frame, None)
    placed = [frame.axis_of(column.title.quantity) for column in sorted_columns.places]
    numeric = [column for column in sorted_columns.values if column.has_numbers]
    if placed:
        numeric = [column for column in numeric if not roles.is_extra(column, table)]
    if key is not None and roles.column_named(table, key) not in numeric[-1:]:
        return [Form(table)]
    by_rows = [
        Form(table.with_quantities(named), tuple(axis.name for axis in axes), is_whole)
        for axes, is_whole in _leading_axes(frame, placed, len(numeric) - 1, len(table.lines))
        if (named := _quantities(numeric, axes, frame))
    ]
    whole = [form for form in by_rows if form.is_whole]
    partial = [form for form in by_rows if not (form.is_whole or placed)]
    matrices = [Form(own) for own in _matrices(table, frame, numeric)] if not placed else []
    if len(table.lines) > 1 and frame.layout.shape[-1] == 1:
        return [*whole, *partial, Form(table), *matrices]
    return [*whole, Form(table), *matrices, *partial]


def _leading_axes(
    frame: Frame, placed: list[Axis | None], count: int, rows: int
) -> Iterator[tuple[list[Axis], bool]]:
    """Each `count` axes that columns may place, and whether the rows then fill all places."""
    needed = [axis for axis in frame.axes if not axis.is_optional]
    long = [axis for axis in frame.axes if axis.length > 1 or axis.name == "detector"]
    is_whole = rows == math.prod(axis.length for axis in needed)
    choices = [(needed, True), ([axis for axis in needed if axis in long], True)] * is_whole
    if not frame.is_of_cells:
        choices += [([axis for axis in needed if axis.length > 1], True)] * is_whole
        each = [axis for axis in frame.axes if axis.length > 1]
        choices += [(each, True)] * (rows == math.prod(axis.length for axis in each))
        choices += [(long, False), (needed, False), (list(frame.axes), False)]
    for axes, fills in choices:
        unplaced = [axis for axis in axes if axis not in placed]
        is_idle = bool(placed) and all(axis.length == 1 for axis in unplaced)
        if 0 < len(unplaced) == count and not is_idle:
            yield unplaced, fills
            return


def _quantities(numeric: list[Column], axes: list[Axis], frame: Frame) -> dict[Column, str]:
    """What each leading column is then, or nothing if it cannot be so."""
    leading = dict(zip(numeric, axes, strict=False))
    if all(column.title.labels for column in numeric):
        return {}
    if frame.is_of_cells:
        return {column: axis.name for column, axis in leading.items()}
    if any((column.values % 1 != 0).any() for column in leading):
        return {}
    return {column: axis.quantities[0] for column, axis in leading.items()}


def _matrices(table: Table, frame: Frame, numeric: list[Column]) -> Iterator[Table]:
    """The table without a first column, a first row or both, where those only label it in order."""
    if not numeric:
        return
    first, count = numeric[0], len(table.lines)
    axes = [axis for axis in frame.axes if not axis.is_optional or axis.name == "source"]
    for top, left in ((0, 1), (1, 0), (1, 1)):
        body = numeric[left:]
        if not body or count <= top or (left and first.title.labels):
            continue
        if left and not any(_labels_axis(first.values[top:], own, frame) for own in axes[:2]):
            continue
        row = np.array([column.values[0] for column in body])
        if top and (len(body) < 2 or not any(_labels_axis(row, own, frame) for own in axes)):
            continue
        own = table.without_column(first) if left else table
        yield own.without_first_row() if top else own


def _labels_axis(numbers: Array, axis: Axis, frame: Frame) -> bool:
    """Whether they are the axis's indices or centres, in order."""
    if len(numbers) != axis.length or (axis.is_optional and axis.length == 1):
        return False
    if is_numbering(numbers, axis.length) or not frame.is_of_cells:
        return is_numbering(numbers, axis.length)
    try:
        places = measured_places(Coordinate(axis.name, numbers, numbers), frame, {}, Remarks())
    except InputError:
        return False
    return is_numbering(places[axis.name], axis.length) and not np.isnan(numbers).any()
