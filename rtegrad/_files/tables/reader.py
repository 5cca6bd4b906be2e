"""The one reader of tables: from a file to its table, and from that to cell values or readings."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rtegrad._errors import InputError
from rtegrad._files.remarks import Remarks
from rtegrad._files.tables.delimited import possible_tables
from rtegrad._files.tables.frame import Frame
from rtegrad._files.tables.instruments import instrument_table
from rtegrad._files.tables.placing import Placer
from rtegrad._files.tables.table import Table
from rtegrad._files.tables.untitled import Form, possible_forms
from rtegrad._files.tables.workbook import read_workbook
from rtegrad._files.text import read_text
from rtegrad._input import limits
from rtegrad._input.spelling import shown
from rtegrad._input.value_checks import Layout
from rtegrad._model.arrays import Array

WORKBOOKS = (".xlsx", ".xlsm")
SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".asc", *WORKBOOKS)


class Contents(NamedTuple):
    tables: tuple[Table, ...]  # two where a comma may mark decimals or columns
    key: str | None  # the column that holds the values


class _Fit(NamedTuple):
    table: Table
    form: Form
    values: Array
    remarks: Remarks


def read_contents(path: Path, key: str | None) -> Contents:
    if path.suffix.lower() in WORKBOOKS:
        table, key = read_workbook(path, key)
        return Contents((table,), key)
    return text_contents(read_text(path, limits.TABLE_BYTES, "Save it as .npy.").text, key)


def text_contents(text: str, key: str | None) -> Contents:
    table = instrument_table(text)
    return Contents((table,) if table else possible_tables(text), key)


@contextlib.contextmanager
def expecting(layout: Layout) -> Iterator[None]:
    """Adds the shape that is expected to any fault of a table."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{error} {layout.expectation}") from None


def read_values(contents: Contents, frame: Frame) -> tuple[Array, Remarks]:
    """The values in one of the layout's shapes. If two forms fit, it warns or refuses."""
    fits: list[_Fit] = []
    faults: list[tuple[Form, InputError]] = []
    for table in contents.tables:
        for form in _forms(table, frame, contents.key, faults):
            remarks = Remarks(warnings=list(table.warnings))
            try:
                values = Placer(form.table, frame, contents.key, remarks).array()
            except InputError as error:
                faults.append((form, error))
            else:
                fits.append(_Fit(table, form, values, remarks))
    if not fits:
        raise InputError(_likeliest(faults, frame))
    table, form, values, remarks = fits[0]
    if doubt := _doubt(contents, fits):
        if frame.is_of_cells or table is not contents.tables[0]:
            raise InputError(doubt)
        remarks.warnings.append(f"{doubt} It is read as {_described(form)}.")
    elif table.header_line and not frame.is_of_cells and (form.assumed[1:] or not form.is_whole):
        remarks.warnings.append(
            f"the header's names are not known, so it is read as {_described(form)}. Name them so."
        )
    return values, Remarks(*(list(dict.fromkeys(own)) for own in (remarks.notes, remarks.warnings)))


def _forms(
    table: Table, frame: Frame, key: str | None, faults: list[tuple[Form, InputError]]
) -> list[Form]:
    if frame.layout.complex and not frame.is_of_cells:  # these always have a header
        return [Form(table)]
    try:
        return possible_forms(table, frame, key)
    except InputError as error:
        faults.append((Form(table), error))
        return []


def _described(form: Form) -> str:
    return f"columns of {', '.join(form.assumed)} and value" if form.assumed else "a matrix"


def _likeliest(faults: list[tuple[Form, InputError]], frame: Frame) -> str:
    """The fault of the form that has as many columns as the table."""
    form, error = next((fault for fault in faults if fault[0].assumed), faults[0])
    if not form.assumed or frame.is_of_cells:
        return str(error)
    return (
        f"no header names the columns, so they were guessed to be {', '.join(form.assumed)} and "
        f"value. Read that way, {error} {frame.header_advice}"
    )


def _doubt(contents: Contents, fits: list[_Fit]) -> str | None:
    """What leaves it open how the table is meant, if anything does."""
    first, double = fits[0], contents.tables[0]
    others = [fit for fit in fits if not np.array_equal(fit.values, first.values, equal_nan=True)]
    wholes = double.columns[0].values
    # With no header, a first part that never repeats may as well be a column of labels.
    is_bare = first.table is not double and not first.table.header_line
    if any(fit.table is not first.table for fit in others) or (
        is_bare and len(np.unique(wholes)) == len(wholes)
    ):
        entry = ",".join(f"{column.values[0]:g}" for column in double.columns)
        return (
            f"{shown(entry)} on line {double.lines[0]} may be one number or two. Use a decimal "
            "point, or add a header that names both columns."
        )
    if others:
        return "the first column may be coordinates or values. Add a header that names the columns."
    return None
