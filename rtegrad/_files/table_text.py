"""Delimited text to a header and columns of numbers, whatever its separator and decimal mark.

pandas, CleverCSV and genfromtxt must be told the decimal mark, and how many titles to skip.
"""

import contextlib
import csv
import re
from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rtegrad._errors import InputError
from rtegrad._input.spelling import MINUS_SIGNS, shown
from rtegrad._model.arrays import Array

UNITS = re.compile(r"\([^()]*\)|\[[^\[\]]*\]")
_NUMBER_LIKE = re.compile(r"(?i)[+-]?[.,]?\d[\d.,_]*(?:[ed][+-]?\d+)?")
_NO_VALUE = re.compile(r"(?i)|[-?.]+|[+-]?(?:nan|inf|infinity)|n/?a|null|none|#.*")
_COMMENT = re.compile(r"\"?(?:#(?!N/A|DIV/0|VALUE!|NUM!|REF!)|%|//)")
_GROUPING = re.compile("(?<=\\d)[ '\u2019\xa0\u202f\u2009](?=\\d{3}(?!\\d))")
_PLAIN_LINE = re.compile(r"[-+.,;\deE]*")
_EXPONENT = r"(?:[eEdD][+-]?\d+)?"
_CONVENTIONS = {
    ".": re.compile(rf"[+-]?(?:[1-9]\d{{0,2}}(?:,\d{{3}})+|\d*)(?:\.\d*)?{_EXPONENT}"),
    ",": re.compile(rf"[+-]?(?:[1-9]\d{{0,2}}(?:\.\d{{3}})+|\d*)(?:,\d*)?{_EXPONENT}"),
}
_FULL_WIDTH = {code + 0xFEE0: chr(code) for code in range(0x21, 0x7F)}
_PLAIN_CHARACTERS = _FULL_WIDTH | MINUS_SIGNS
_SAMPLE = 200  # lines that decide the separator and the columns
_NO_NUMBERS = "the file has no rows of numbers. Separate values by commas or tabs."


class Row(NamedTuple):
    line: int
    entries: list[str]


@dataclass(frozen=True)
class Table:
    header: Row | None
    rows: list[Row]  # all of one width
    numeric: list[int]  # the columns that hold numbers
    separator: str
    has_gaps: bool = False  # an entry may be empty or NaN

    @property
    def header_remark(self) -> str:
        """For a message about the table's size, in case its first row was a bad one."""
        if self.header is None:
            return ""
        line, entries = self.header
        return f" below the header {shown(','.join(entries))} on line {line}"

    def numbers(self, columns: list[int]) -> Array:
        """The columns' values, shaped (rows, columns). They are finite, but for gaps."""
        rows = [Row(line, [entries[column] for column in columns]) for line, entries in self.rows]
        if not self.has_gaps:
            return to_numbers(rows, self.separator)
        gaps = np.array([[_is_gap(entry) for entry in entries] for _, entries in rows])
        for row, column in np.argwhere(gaps):
            rows[row].entries[column] = "0"
        return np.where(gaps, np.nan, to_numbers(rows, self.separator))


def is_number(entry: str) -> bool:
    return bool(_NUMBER_LIKE.fullmatch(entry))


def _is_gap(entry: str) -> bool:
    return bool(_NO_VALUE.fullmatch(entry)) and "inf" not in entry.lower()


def split_table(text: str, separator: str | None = None, gaps: bool = False) -> Table:
    """Find the table below any titles and comments. A blank `separator` is any run of spaces."""
    lines, comments = [], []
    for number, line in enumerate(text.translate(_PLAIN_CHARACTERS).split("\n"), start=1):
        if comment := _COMMENT.match(line.strip()):
            comments.append((number, line.strip()[comment.end() :]))
        elif line.strip(' \t\xa0,;|"') and not re.fullmatch(r'"?sep=."?', line.strip()):
            lines.append((number, line.partition(" # ")[0]))
    separator = separator or _separator([line for _, line in lines[-_SAMPLE:]])
    rows = [Row(number, _split(line, separator, number)) for number, line in lines]
    if gaps:
        _mark_empty_ends(rows, [line for _, line in lines], separator)
    width, numeric = _typical_columns(rows if gaps else rows[-_SAMPLE:])
    start = _first_data_row(rows, width, numeric)
    rows, titles = rows[start:], rows[:start]
    for line_number, entries in rows:
        if not numeric[-1] < len(entries) <= width:
            raise _ragged(line_number, entries, width)
        entries += [""] * (width - len(entries))
    if titles and len(titles[-1].entries) >= width and _lists_axes(titles[-1], width):
        raise InputError(
            f"by the header on line {titles[-1].line}, the rows give places but no values. "
            "Fill in a column of values."
        )
    headers = [t for t in titles if len(t.entries) == width and (width == 1 or any(t.entries[1:]))]
    if not headers:  # numpy.savetxt writes its header as a comment
        above = [(number, line) for number, line in comments if number < rows[0].line][-1:]
        headers = [Row(number, _split(line, separator, number)) for number, line in above]
        headers = [row for row in headers if len(row.entries) == width and _names_axis(row)]
    # A row of units may lie between the names and the values.
    header = max(reversed(headers), key=_names_axis, default=None)
    return Table(header, rows, numeric, separator, gaps)


def _mark_empty_ends(rows: list[Row], lines: list[str], separator: str) -> None:
    """A row that has all its separators, but not its last values, has gaps there."""
    widths = [len(entries) for _, entries in rows if entries and all(map(is_number, entries[-2:]))]
    width = max(widths, default=0)
    for (_, entries), line in zip(rows, lines, strict=True):
        is_whole = separator != " " and line.count(separator) >= width - 1
        if is_whole and any(map(is_number, entries)):
            entries += ["nan"] * (width - len(entries))


def _names_axis(row: Row) -> bool:
    return any(
        re.match(r"(?i)(i?[xyz]|[ijk]|detector|gate|source|time)(\b|_)", name)
        for name in row.entries
    )


def _lists_axes(row: Row, count: int) -> bool:
    """Whether the row begins with `count` names of axes, which leaves no column for values."""
    names = [UNITS.sub("", entry).strip().lower() for entry in row.entries[:count]]
    return all(name in ("x", "y", "z", "source", "detector", "gate") for name in names)


def _separator(lines: list[str]) -> str:
    bare = [re.sub(r'"[^"]*"', "0", line).strip() for line in lines]
    bare = [line for line in bare if not re.search(r"[a-cf-zA-CF-Z]", line)] or bare
    clues = {";": ";", "|": r"\|", "\t": r"(?<!,)\t", " ": r"\d +[-+.]?\d", ",": ","}
    for separator, clue in clues.items():
        if 2 * sum(bool(re.search(clue, line)) for line in bare) >= max(len(bare), 1):
            return separator
    # One column, though perhaps with a separator at the end of some lines.
    return ";" if any(line.endswith(";") for line in bare) else "\t"


def _split(line: str, separator: str, number: int) -> list[str]:
    if separator == " ":
        line = re.sub(r"[ \t]+", " ", re.sub(rf"(?<=\w) ?(?:{UNITS.pattern})", "", line)).strip()
    if _PLAIN_LINE.fullmatch(line):
        entries = line.split(separator)
    else:
        try:
            entries = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
        except csv.Error:
            raise InputError(f"line {number} cannot be split. Check its separators.") from None
        entries = [_GROUPING.sub("", entry.strip()) for entry in entries]
    while entries and not entries[-1]:
        entries.pop()
    return entries


def _typical_columns(rows: list[Row]) -> tuple[int, list[int]]:
    """The width of the table, and which of its columns hold numbers."""
    with_numbers = [entries for _, entries in rows if any(map(is_number, entries))]
    if not with_numbers:
        raise InputError(_NO_NUMBERS)
    width = Counter(map(len, reversed(with_numbers))).most_common(1)[0][0]
    typical = [entries for entries in with_numbers if len(entries) == width]
    if len(typical) > 1 and not all(map(is_number, typical[0])):
        typical = typical[1:]  # it may be a header of numbers
    numeric = [column for column in range(width) if any(is_number(e[column]) for e in typical)]
    return width, numeric


def _first_data_row(rows: list[Row], width: int, numeric: list[int]) -> int:
    below_header = False
    for index, (line, entries) in enumerate(rows):
        values = [entries[column] for column in numeric if column < len(entries)]
        if not any(map(is_number, entries)):
            if entries and all(re.search(r"\w", e) and _NO_VALUE.fullmatch(e) for e in entries):
                return index
            below_header = below_header or len(entries) == width
            continue
        counts_up = len(values) > 1 and values == [str(n) for n in range(len(values))]
        labels_columns = numeric[0] == 0 or counts_up
        if labels_columns and _is_corner(entries[0], below_header) and index + 1 < len(rows):
            continue
        if len(entries) == width and any(map(is_number, values)):
            return index
        if all(map(is_number, entries)):
            raise _ragged(line, entries, width)
    raise InputError(_NO_NUMBERS)


def _is_corner(entry: str, below_header: bool) -> bool:
    """Whether a row's first entry starts a title or a row of labels, and is not a bad value."""
    return (
        not (re.search(r"\d", entry) or _NO_VALUE.fullmatch(entry)) if entry else not below_header
    )


def _ragged(line: int, entries: list[str], width: int) -> InputError:
    count = "1 entry" if len(entries) == 1 else f"{len(entries)} entries"
    return InputError(
        f"line {line} has {count} ({shown(' '.join(entries))}), but other rows have "
        f"{width}. Complete it, or start it with # if it is a comment."
    )


def to_numbers(rows: list[Row], separator: str) -> Array:
    with contextlib.suppress(ValueError):
        values = np.array([entries for _, entries in rows], dtype=float)
        if np.isfinite(values).all():
            return values
    for line, entries in rows:
        for entry in entries:
            if not is_number(entry):
                fault = "missing, NaN or infinite" if _NO_VALUE.fullmatch(entry) else "not a number"
                raise InputError(
                    f"the entry {shown(entry)} on line {line} is {fault}. Give a finite number."
                )
    decimal = _decimal_mark(rows, separator)
    plain = str.maketrans({"," if decimal == "." else ".": "", decimal: ".", "d": "e", "D": "e"})
    values = np.empty((len(rows), len(rows[0].entries)))
    for index, (line, entries) in enumerate(rows):
        try:
            values[index] = [float(entry.translate(plain)) for entry in entries]
        except ValueError:
            raise InputError(f"line {line} has an entry that is not a number. Check it.") from None
    return values


def _decimal_mark(rows: list[Row], separator: str) -> str:
    with_comma = [(line, entry) for line, entries in rows for entry in entries if "," in entry]
    if not with_comma:
        return "."
    misfits = {
        mark: next(((n, e) for n, entries in rows for e in entries if not form.fullmatch(e)), None)
        for mark, form in _CONVENTIONS.items()
    }
    possible = [mark for mark, misfit in misfits.items() if misfit is None]
    if len(possible) == 1:
        return possible[0]
    if possible and separator == ";" and not any("." in e for row in rows for e in row.entries):
        return ","
    line, entry = misfits["."] or with_comma[0]
    cause = "its comma may mark decimals or thousands"
    if other := misfits[","]:
        cause = f"line {other[0]} has {shown(other[1])}"
    raise InputError(
        f"{shown(entry)} on line {line} is ambiguous: {cause}. Write all numbers with a decimal "
        "point, and nothing between thousands."
    )
