"""Sorts a table's columns, by their titles, into those that place and that hold values."""

from typing import NamedTuple

import numpy as np

from rtegrad._errors import InputError
from rtegrad._files.tables.coordinates import is_numbering
from rtegrad._files.tables.frame import TIMES, Frame
from rtegrad._files.tables.table import Column, Table
from rtegrad._files.tables.titles import Title, read_title, spellings
from rtegrad._input.spelling import shown, suggestion

_SPACE = ("x", "y", "z")


class Roles(NamedTuple):
    places: list[Column]  # whose titles name what places the rows
    labels: Column | None  # words that name the rows
    unplaced: list[Column]  # of something that the scenario has no axis for
    values: list[Column]  # all that may hold them


def sort_columns(table: Table, frame: Frame, key: str | None) -> Roles:
    chosen = None if key is None else column_named(table, key)
    columns = [
        column
        for column in table.columns
        if column.has_numbers or column.words or (column.title.labels and not frame.is_of_cells)
    ]
    named = [own for own in columns if own is not chosen and frame.axis_of(own.title.quantity)]
    places = [column for column in named if column.title.is_firm]
    doubtful = [column for column in named if column.has_numbers and not column.title.is_firm]
    doubtful.sort(key=lambda column: column.title.quantity in (*TIMES, "distance"))
    for column in doubtful:
        taken = [frame.axis_of(other.title.quantity) for other in places]
        places += [column] * (frame.axis_of(column.title.quantity) not in taken)
    rest = [column for column in columns if column.has_numbers and column not in places]
    may_be_value = bool(doubtful) and (len(named) > 1 or not doubtful[-1].title.unit)
    if may_be_value and doubtful[-1] in places and all(is_extra(own, table) for own in rest):
        places.pop()  # in `detector,r`, nothing else can be the value
    others = [column for column in columns if column not in places]
    unplaced = [
        own for own in others if own is not chosen and _has_no_axis(own, frame, bool(places))
    ]
    words = [column for column in others if column.words and column is columns[0]]
    words += [own for own in others if own.words and read_title(own.words[0]).labels]
    values = [own for own in others if not own.words and own not in unplaced]
    if not places and values:  # between the columns of a matrix, one without numbers is a fault
        first, last = map(table.columns.index, (values[0], values[-1]))
        values = [own for own in table.columns[first : last + 1] if own not in unplaced]
    return Roles(places, words[0] if words else None, unplaced, [chosen] if chosen else values)


def _has_no_axis(column: Column, frame: Frame, are_rows_placed: bool) -> bool:
    title = column.title
    if frame.is_of_cells:
        return title.quantity in _SPACE and title.is_firm
    is_meant = title.is_firm or not are_rows_placed
    return title.quantity in (*TIMES, "wavelength") and is_meant and column.has_numbers


def column_named(table: Table, key: str) -> Column:
    if not table.header_line:
        raise InputError("the file has no header to find key in. Add one, or remove key.")
    titles = [spellings(column.title.text) for column in table.columns]
    for way, wanted in enumerate(spellings(key)):
        matches = [place for place, title in enumerate(titles) if title[way] == wanted]
        if len(matches) > 1:
            raise InputError(f"several columns are named {shown(key)}. Rename all but one.")
        if matches:
            return table.columns[matches[0]]
    raise InputError(f"the file has no column {shown(key)}. {suggestion(key, choices(table))}")


def choices(table: Table) -> list[str]:
    """The titles that `key` may name."""
    titles = (column.title for column in table.columns if column.has_numbers)
    return [title.text for title in titles if title.labels or not _is_firm_place(title)][:20]


def _is_firm_place(title: Title) -> bool:
    return title.names_place and title.is_firm


def is_extra(column: Column, table: Table) -> bool:
    """Whether it holds errors, or numbers the rows as pandas does."""
    is_corner = column is table.columns[0] and table.header_line and not column.title.text
    return bool(is_corner) or column.title.quantity in ("error", "row")


def without_extras(values: list[Column], table: Table, are_rows_placed: bool) -> list[Column]:
    """The columns that are left without row numbers, errors, and what stands beside `value`."""
    values = [
        column
        for column in values
        if not is_extra(column, table)
        or not (
            are_rows_placed
            or column.title.quantity == "error"
            or is_numbering(column.values, len(table.lines))
        )
    ] or values
    named = [column for column in values if column.title.quantity == "value"]
    if labelled := [column for column in values if column.title.labels]:
        # A label beside columns of another kind may be a mere name, as in `x1,x2,f`.
        return labelled if are_rows_placed and len(labelled) > 1 else values
    return named if named and are_rows_placed else values


def is_evenly_spaced(column: Column) -> bool:
    steps = np.diff(np.sort(column.values))
    return len(steps) > 1 and steps[0] > 0 and bool(np.allclose(steps, steps[0], rtol=0.01, atol=0))
