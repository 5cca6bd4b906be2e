"""Arranges a table's numbers as cell values or readings: from a matrix, or from a row for each."""

import contextlib
import math
import re

import numpy as np

from rtegrad._errors import InputError
from rtegrad._files.table_text import UNITS, Row, Table, is_number, split_table, to_numbers
from rtegrad._input.spelling import folded, shown, suggestion
from rtegrad._input.value_checks import Layout
from rtegrad._model.arrays import Array

_CENTRE_TOLERANCE = 0.15  # of a cell: enough for rounded coordinates, too little for cell edges
_INDEX_NAMES = {
    "x": ("ix", "i"),
    "y": ("iy", "j"),
    "z": ("iz", "k"),
    "detector": ("detector", "det"),
    "gate": ("gate",),
}
_ROW_NUMBER_NAMES = ("", "index", "id", "row", "unnamed:_0")
_Places = dict[str, tuple[int, bool]]  # for each axis, its column and whether that holds indices


def read_table(text: str, key: str | None, layout: Layout) -> Array:
    """The values in one of the layout's shapes; `key` names the column that holds them."""
    try:
        return _read(text, key, layout)
    except InputError as error:
        told = layout.expectation in str(error)
        raise InputError(str(error) if told else f"{error} {layout.expectation}") from None


def _read(text: str, key: str | None, layout: Layout) -> Array:
    column = _decimal_comma_column(text, key, layout)
    if column is None:
        return _arranged(split_table(text, gaps=layout.has_gaps), key, layout)
    wholes = [row.entries[0].partition(",")[0] for row in column.rows]
    try:
        _arranged(split_table(text), key, layout)
    except InputError:
        # With no header, a first part that never repeats may as well be a column of labels.
        if column.header or len(set(wholes)) < len(wholes):
            return _arranged(column, key, layout)
    line, entries = next(row for row in column.rows if "," in row.entries[0])
    raise InputError(
        f"{shown(entries[0])} on line {line} may be one number or two. Use a decimal point, or "
        "add a header that names both columns."
    )


def _decimal_comma_column(text: str, key: str | None, layout: Layout) -> Table | None:
    """Lines such as 1,5 as one column, if they fit the layout that way."""
    if re.search(r"(?m)^[ ]*[-+\u2212]?[\d.]+,\d+(?:[eE][-+]?\d+)?[ ]*$", text):
        with contextlib.suppress(InputError):
            table = split_table(text, "\t", layout.has_gaps)
            header = table.header.entries[0] if table.header else ""
            if "," not in header and any("," in row.entries[0] for row in table.rows):
                _arranged(table, key, layout)
                return table
    return None


def _arranged(table: Table, key: str | None, layout: Layout) -> Array:
    names = [folded(UNITS.sub("", name)) for name in table.header.entries] if table.header else []
    # With one gate, the rows need not say which.
    axes = layout.axes[:1] if layout.axes[1:] == ("gate",) and layout.shape[1] == 1 else layout.axes
    named = {axis: found for axis in layout.axes if (found := _axis_column(names, axis, layout))}
    taken = [column for column, _ in named.values()]
    others = [column for column in table.numeric if column not in taken]
    if names and len(others) > 1 and names[others[0]] in _ROW_NUMBER_NAMES and named:
        others = others[1:]
    if all(axis in named for axis in axes) and (others or key):
        if key is None and len(others) > 1 and layout.match((len(table.rows), len(others))):
            return _from_matrix(table, layout)
        return _from_rows(table, named, value_column(table, others, key), layout)
    if key is not None:
        values = table.numbers([value_column(table, others, key)])
        return values.reshape(layout.require(values.shape, values.dtype))
    if len(table.rows) == math.prod(layout.shape):
        for wanted in (layout.axes, axes):
            unnamed = [axis for axis in wanted if axis not in named]
            if len(others) == len(unnamed) + 1:
                is_index = layout.bounds is None
                guessed = {a: (c, is_index) for a, c in zip(unnamed, others, strict=False)}
                return _from_unnamed_rows(table, named | guessed, others[-1], layout)
    return _from_matrix(table, layout)


def _axis_column(names: list[str], axis: str, layout: Layout) -> tuple[int, bool] | None:
    """The column that places a row along the axis, and whether it holds indices."""
    stems = [name if re.search(r"\d", name) else re.split(r"[_/]", name)[0] for name in names]
    for spellings in (names, stems):
        for name in (axis, *_INDEX_NAMES[axis]):
            if spellings.count(name) == 1:
                return spellings.index(name), name != axis or layout.bounds is None
    return None


def value_column(table: Table, others: list[int], key: str | None) -> int:
    if key is None and len(others) == 1:
        return others[0]
    if table.header is None:
        raise InputError("the file has no header to find key in. Add one, or remove key.")
    titles = table.header.entries
    choices = [titles[column] for column in others][:20]
    if key is None:
        raise InputError(f"there are several columns of values. Add key: with one of {choices}.")
    for spell in (str, folded, lambda name: folded(UNITS.sub("", name))):
        matches = [column for column, title in enumerate(titles) if spell(title) == spell(key)]
        if len(matches) > 1:
            raise InputError(f"several columns are named {shown(key)}. Rename all but one.")
        if matches:
            return matches[0]
    raise InputError(f"the file has no column {shown(key)}. {suggestion(key, choices)}")


def _from_unnamed_rows(table: Table, places: _Places, column: int, layout: Layout) -> Array:
    is_matrix = layout.match((len(table.rows), len(table.numeric))) is not None
    try:
        values = _from_rows(table, places, column, layout)
    except InputError:
        if is_matrix or (len(places) == 1 and _is_numbering(table.numbers(table.numeric[:1]))):
            return _from_matrix(table, layout)
        raise
    if is_matrix:
        raise InputError(
            "the first column may be coordinates or values. Add a header that names the columns."
        )
    return values


def _from_rows(table: Table, places: _Places, column: int, layout: Layout) -> Array:
    size, item = math.prod(layout.shape), "cell" if layout.bounds else "detector and gate"
    if len(table.rows) != size:
        raise InputError(
            f"the table has {len(table.rows)} rows{table.header_remark}. "
            f"Give one for each {item}: {size} in all."
        )
    numbers = table.numbers([*(position for position, _ in places.values()), column])
    indices = {axis: np.zeros(size, dtype=int) for axis in layout.axes}
    for labels, (axis, (_, is_index)) in zip(numbers.T, places.items(), strict=False):
        indices[axis] = _indices(labels, layout, layout.axes.index(axis), is_index)
        if indices[axis].min() < 0:
            row = int(indices[axis].argmin())
            raise InputError(
                f"{axis} = {labels[row]:g} on line {table.rows[row].line} is not "
                f"{_labels_wanted(layout, layout.axes.index(axis), is_index)}."
            )
    flat = np.ravel_multi_index(tuple(indices.values()), layout.shape)
    order = np.argsort(flat, kind="stable")
    if (repeats := np.flatnonzero(np.diff(flat[order]) == 0)).size:
        first, second = (table.rows[row].line for row in order[repeats[0] : repeats[0] + 2])
        raise InputError(f"lines {first} and {second} are for the same {item}. Give each once.")
    return numbers[order, -1].reshape(layout.shape)


def _indices(labels: Array, layout: Layout, axis: int, is_index: bool) -> Array:
    """Where each label lies along the axis; -1 for one that is no index or centre of it."""
    count = layout.shape[axis]
    if is_index or layout.bounds is None:
        exact, tolerance = labels - (labels.min() >= 1), 0.0
    else:
        low, high = layout.bounds[axis]
        exact, tolerance = (labels - low) * count / (high - low) - 0.5, _CENTRE_TOLERANCE
    index = np.rint(exact)
    fits = (np.abs(exact - index) <= tolerance) & (index >= 0) & (index < count)
    return np.where(fits, index, -1).astype(int)


def _labels_wanted(layout: Layout, axis: int, is_index: bool) -> str:
    count = layout.shape[axis]
    if is_index or layout.bounds is None:
        return f"an index. Number the {count} of them from 0 or from 1"
    low, high = layout.bounds[axis]
    half = (high - low) / count / 2
    return f"a cell centre. Those run from {low + half:g} to {high - half:g}, {2 * half:g} apart"


def _is_numbering(labels: Array) -> bool:
    first = labels.flat[0]
    return bool(first in (0, 1) and np.array_equal(labels.ravel(), first + np.arange(labels.size)))


def _labels_axis(labels: Array, layout: Layout, axis: int) -> bool:
    """Whether the labels are the axis's indices or centres, in order."""
    if labels.size != layout.shape[axis]:
        return False
    in_order = np.array_equal(_indices(labels, layout, axis, False), np.arange(labels.size))
    return in_order or _is_numbering(labels)


def _from_matrix(table: Table, layout: Layout) -> Array:
    if len(layout.shape) == 3:
        raise InputError(
            "a matrix cannot hold a 3D field. Give a row of x, y, z and the value for each of the "
            f"{math.prod(layout.shape)} cells, or use .npy."
        )
    _refuse_transposed_labels(table, layout)
    # Only the first and last columns may be text; one in between is a column of bad values.
    columns = list(range(table.numeric[0], table.numeric[-1] + 1))
    values = table.numbers(columns)
    for top, left in ((0, 0), (0, 1), (1, 0), (1, 1)):
        body = values[top:, left:]
        shape = layout.match(body.shape) if body.size else None
        if (
            shape is not None
            and (not left or _labels_axis(values[top:, 0], layout, 0))
            and (not top or (body.shape[1] > 1 and _labels_axis(values[0, left:], layout, -1)))
        ):
            _check_column_labels(table, columns[left:], layout)
            return body.reshape(shape)
    advice = "Give that matrix, or a row with coordinates for each value."
    if values.shape[::-1] == layout.shape:
        advice = f"Transpose it, so that each row is one {layout.axes[0]}."
    raise InputError(
        f"the table has shape {values.shape}{table.header_remark}. {layout.expectation} {advice}"
    )


def _check_column_labels(table: Table, columns: list[int], layout: Layout) -> None:
    if table.header is None or layout.bounds is None or len(layout.shape) != 2:
        return
    labels = Row(table.header.line, [table.header.entries[column] for column in columns])
    are_numbers = all(map(is_number, labels.entries))
    if are_numbers and not _labels_axis(to_numbers([labels], table.separator)[0], layout, 1):
        raise InputError(
            f"the labels on line {labels.line} are not the cell centres of y in rising order. "
            "Give a column for each y."
        )


def _refuse_transposed_labels(table: Table, layout: Layout) -> None:
    if len(layout.shape) != 2 or table.header is None or 1 in layout.shape:
        return
    first, second = layout.axes
    corner, *labels = (folded(name) for name in table.header.entries)
    columns_are_first = labels and all(re.match(rf"{first}(?![a-z])", name) for name in labels)
    rows_are_second = re.fullmatch(rf"{second}(_?[\\/|]_?{first})?", folded(UNITS.sub("", corner)))
    if columns_are_first or rows_are_second:
        raise InputError(
            f"the header on line {table.header.line} says that each row is one {second}. "
            f"Transpose the table, so that each row is one {first}."
        )
