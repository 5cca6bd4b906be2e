"""A table that has been read: columns with titles and units, whatever file they came from."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rtegrad._errors import InputError
from rtegrad._files.tables.titles import Title
from rtegrad._input.spelling import shown
from rtegrad._model.arrays import Array


class Entry(NamedTuple):
    line: int
    text: str


@dataclass(frozen=True, eq=False)
class Column:
    title: Title
    values: Array  # NaN where an entry is missing
    has_numbers: bool = True
    words: tuple[str, ...] = ()  # of a column without numbers, whose values index them
    fault: str = ""  # why it cannot be read as numbers, which matters only if it is used
    first_gap: Entry | None = None
    doubt: str = ""  # why its numbers may be misread

    def numbers(self, may_have_gaps: bool = False) -> Array:
        """Its values, which are finite but for the gaps that are allowed."""
        if self.fault:
            raise InputError(self.fault)
        if self.first_gap and not may_have_gaps and np.isnan(self.values).any():
            raise InputError(missing(self.first_gap))
        return self.values


@dataclass(frozen=True, eq=False)
class Table:
    columns: tuple[Column, ...]
    lines: Array  # the file's line for each row
    header_line: int = 0  # 0 if it has no header
    stray_units: tuple[Entry, ...] = ()  # that are named above it, but in no column's title
    warnings: tuple[str, ...] = ()

    @property
    def header_remark(self) -> str:
        """For a message about the table's size, in case its first row was a bad one."""
        if not self.header_line:
            return ""
        titles = ",".join(column.title.text for column in self.columns[:60])
        return f" below the header {shown(titles)} on line {self.header_line}"

    def with_quantities(self, quantities: dict[Column, str]) -> "Table":
        """The table as if its header had named these columns so."""
        columns = tuple(
            replace(column, title=Title(column.title.text, quantities[column]))
            if column in quantities
            else column
            for column in self.columns
        )
        return replace(self, columns=columns)

    def without_column(self, unwanted: Column) -> "Table":
        return replace(self, columns=tuple(own for own in self.columns if own is not unwanted))

    def without_first_row(self) -> "Table":
        columns = tuple(replace(column, values=column.values[1:]) for column in self.columns)
        return replace(self, columns=columns, lines=self.lines[1:])


def missing(entry: Entry) -> str:
    return (
        f"the entry {shown(entry.text)} on line {entry.line} is missing, NaN or infinite. "
        "Give a finite number."
    )
