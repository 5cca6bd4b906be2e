"""Turns a table's rows into columns of numbers, whatever their decimal mark."""

import contextlib
import io
import math
import re
from collections.abc import Iterable, Iterator

import numpy as np

from rtegrad._errors import InputError
from rtegrad._files.tables import lines
from rtegrad._files.tables.lines import Line
from rtegrad._files.tables.table import Column, Entry, missing
from rtegrad._files.tables.titles import Title
from rtegrad._input import limits
from rtegrad._input.spelling import shown
from rtegrad._model.arrays import Array

_EXPONENT = r"(?:[eEdD][+-]?\d+)?"
_CONVENTIONS = {
    ".": re.compile(rf"[+-]?(?:[1-9]\d{{0,2}}(?:,\d{{3}})+|\d*)(?:\.\d*)?{_EXPONENT}"),
    ",": re.compile(rf"[+-]?(?:[1-9]\d{{0,2}}(?:\.\d{{3}})+|\d*)(?:,\d*)?{_EXPONENT}"),
}
_TO_PLAIN = {
    ".": str.maketrans({",": None, "d": "e", "D": "e"}),
    ",": str.maketrans({".": None, ",": ".", "d": "e", "D": "e"}),
}
_ONLY_NUMBERS = re.compile(r"[-+.\deE\n\t ,;]*")
# A point that cannot be between thousands.
_DECIMAL_POINT = re.compile(r"\.(?:\d{0,2}(?![\d.])|\d{4})|(?<!\d)0\.|\d{4}\.|\.\d+[eE]")
_REMEDY = "Write all numbers with a decimal point, and nothing between thousands."
_MOST_WORDS = limits.DETECTORS  # a column with more different words labels nothing


class Rows:
    """The rows of a text, from a given character and line on."""

    def __init__(self, text: str, start: int, number: int, separator: str) -> None:
        self.text, self.start, self.number, self.separator = text, start, number, separator

    def blocks(self) -> Iterator[Line]:
        return lines.blocks(self.text, self.start, self.number)

    def split(self, blocks: Iterable[Line]) -> Iterator[tuple[int, list[str]]]:
        for number, line in lines.lines_of(blocks):
            if content := lines.content_of(line):
                yield number, lines.split(Line(number, content), self.separator)


def read_columns(rows: Rows, titles: list[Title]) -> tuple[tuple[Column, ...], Array]:
    """The columns, and the line of each row."""
    reader = _Reader(rows, len(titles))
    parts, size = [], 0
    for block in rows.blocks():
        parts.append(reader.plain_block(block) or reader.any_block(block))
        if (size := size + parts[-1][0].size) > limits.TABLE_BYTES:
            raise InputError(f"it has over {limits.TABLE_BYTES:,} entries. Save it as .npy.")
    values, numbers = map(np.concatenate, zip(*parts, strict=True))
    return reader.columns(titles, values), numbers


def _decimal_mark(rows: Rows) -> tuple[str, str]:
    """The mark, or else nothing and why the entries with a comma cannot be read."""
    may_hold_comma = rows.separator != "," or rows.text.find('"', rows.start) >= 0
    if not may_hold_comma or rows.text.find(",", rows.start) < 0:
        return ".", ""
    proofs: dict[str, Entry] = {}  # of each mark, an entry that the other does not fit
    with_comma, has_point = None, False
    for number, entries in rows.split(rows.blocks()):
        for entry in entries:
            if ("," in entry or "." in entry) and lines.is_number(entry):
                marks = [mark for mark, form in _CONVENTIONS.items() if form.fullmatch(entry)]
                if len(marks) == 1 and marks[0] not in proofs:
                    proofs[marks[0]] = Entry(number, entry)
                if marks and "," in entry:
                    with_comma = with_comma or Entry(number, entry)
                has_point = has_point or bool(marks and "." in entry)
    if with_comma is None or len(proofs) == 1:
        return next(iter(proofs), ".") if with_comma else ".", ""
    if not proofs and rows.separator == ";" and not has_point:
        return ",", ""
    first, cause = proofs.get(",", with_comma), "its comma may mark decimals or thousands"
    if other := proofs.get("."):
        cause = f"line {other.line} has {shown(other.text)}"
    return "", f"{shown(first.text)} on line {first.line} is ambiguous: {cause}. {_REMEDY}"


class _Reader:
    """Converts blocks of rows, and keeps what each column's odd entries were."""

    def __init__(self, rows: Rows, width: int) -> None:
        self._rows, self._width = rows, width
        self._mark, self._ambiguity = _decimal_mark(rows)
        self._has_numbers = np.zeros(width, bool)
        self._faults: dict[int, str] = {}
        self._gaps: dict[int, Entry] = {}
        self._words: dict[int, dict[str, int]] = {}
        self._shortest: tuple[int, list[str]] | None = None
        # Where semicolons and tabs are usual, so is 1.520 for a count of 1520.
        self._may_group = (
            self._mark == "."
            and rows.separator in ";\t"
            and not _DECIMAL_POINT.search(rows.text, rows.start)
            and rows.text.find(".", rows.start) >= 0
            and rows.text.find(",", rows.start) < 0
        )
        self._grouped: dict[int, Entry] = {}
        self._bare: set[int] = set()

    def plain_block(self, block: Line) -> tuple[Array, Array] | None:
        """The values and lines of a block that holds nothing but numbers, which is quick."""
        if self._mark != "." or self._may_group or not _ONLY_NUMBERS.fullmatch(block.text):
            return None
        separator, count = self._rows.separator, block.text.count("\n") + 1
        if len(block.text) > 2 * limits.TABLE_COLUMNS or not block.text.strip():
            return None
        try:
            values = np.loadtxt(
                io.StringIO(block.text), delimiter=separator.strip(" ") or None, ndmin=2
            )
        except ValueError:
            return None
        if values.shape != (count, self._width) or not np.isfinite(values).all():
            return None
        self._has_numbers[:] = True
        return values, np.arange(block.number, block.number + count, dtype=np.int32)

    def any_block(self, block: Line) -> tuple[Array, Array]:
        """The values and lines of a block that may hold gaps, words and comments."""
        numbers, table = [], []
        for number, entries in self._rows.split([block]):
            if any(entries[self._width :]):
                raise lines.ragged(number, lines.filled(entries), self._width)
            if len(entries) < (len(self._shortest[1]) if self._shortest else self._width):
                self._shortest = number, entries
            numbers.append(number)
            table.append(entries[: self._width] + [""] * (self._width - len(entries)))
            if len(table) * self._width > limits.TABLE_BYTES // 8:
                raise lines.ragged(number, entries, self._width)
        values = np.empty((len(table), self._width))
        for column, texts in enumerate(zip(*table, strict=True)):
            values[:, column] = self._converted(column, texts, numbers)
        return values, np.array(numbers, np.int32)

    def _converted(self, column: int, texts: tuple[str, ...], numbers: list[int]) -> Array:
        if self._may_group:
            self._note_grouping(column, texts, numbers)
        has_commas = self._mark == ","
        if not (has_commas and "." in "".join(texts)):
            plain = [text.replace(",", ".") for text in texts] if has_commas else texts
            with contextlib.suppress(ValueError):
                if np.isfinite(values := np.array(plain, float)).all():
                    self._has_numbers[column] = True
                    return values
        known: dict[str, float] = {}
        for number, text in zip(numbers, texts, strict=True):
            if text not in known:
                known[text] = self._value(column, number, text)
        return np.array([known[text] for text in texts])

    def _value(self, column: int, number: int, text: str) -> float:
        if lines.is_number(text):
            self._has_numbers[column] = True
            if "," in text and self._ambiguity:
                self._faults.setdefault(column, self._ambiguity)
            elif _CONVENTIONS[self._mark or "."].fullmatch(text.replace("_", "")):
                with contextlib.suppress(ValueError):
                    if math.isfinite(value := float(text.translate(_TO_PLAIN[self._mark or "."]))):
                        return value
        elif lines.has_no_value(text):
            self._gaps.setdefault(column, Entry(number, text))
            if "inf" in text.lower():
                self._faults.setdefault(column, missing(Entry(number, text)))
            return math.nan
        if column not in self._faults:
            self._faults[column] = (
                f"the entry {shown(text)} on line {number} is not a number. Give a finite number."
            )
        words = self._words.setdefault(column, {})
        if text in words or len(words) < _MOST_WORDS:
            return words.setdefault(text, len(words))
        return math.nan

    def _note_grouping(self, column: int, texts: tuple[str, ...], numbers: list[int]) -> None:
        for number, text in zip(numbers, texts, strict=True):
            if text.isdigit():
                self._bare.add(column)
            elif "." in text and (column not in self._grouped or text.endswith("0")):
                self._grouped[column] = Entry(number, text)

    def columns(self, titles: list[Title], values: Array) -> tuple[Column, ...]:
        needed = int(np.flatnonzero(self._has_numbers).max(initial=0)) + 1
        if self._shortest and len(self._shortest[1]) < needed:
            raise lines.ragged(*self._shortest, needed)
        doubts = {}
        for column, (line, text) in self._grouped.items():
            doubt = f"the point of {shown(text)} on line {line} may mark decimals or thousands"
            # Whatever writes 987 without decimals would not write 1.520 with its last 0.
            if column in self._bare and text.endswith("0"):
                self._faults.setdefault(column, f"{doubt}. {_REMEDY}")
            elif self._rows.separator == ";":
                doubts[column] = f"{doubt}. It is read as a decimal point. {_REMEDY}"
        return tuple(
            Column(
                title,
                values[:, column],
                bool(self._has_numbers[column]),
                () if self._has_numbers[column] else tuple(self._words.get(column, ())),
                self._faults.get(column, ""),
                self._gaps.get(column),
                doubts.get(column, ""),
            )
            for column, title in enumerate(titles)
        )
