"""Writes columns as CSV, in which numbers keep every digit and text stays text."""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

from rtegrad._results.folder import write_whole

Columns = Mapping[str, Any]  # by title: arrays of numbers, or lists of anything, of one length

_ROWS_AT_ONCE = 2**16
# A spreadsheet that expects another separator starts a new cell there, quoted or not.
_INNER_FORMULA = re.compile(r"([;\t\r\n])(?=[\s\"]*[-=+@\uff0b\uff0d\uff1d\uff20])")


def write_table(path: Path, blocks: Iterable[Columns]) -> Path:
    """The blocks have the same titles, and follow one another."""

    def write(file: IO[bytes]) -> None:
        for number, columns in enumerate(blocks):
            if number == 0:
                # Excel reads UTF-8 only after this mark, which other readers may trip over.
                texts = (one for one in columns.values() if isinstance(one, list))
                mark = "" if all(str(one).isascii() for one in texts) else "\ufeff"
                file.write(f"{mark}{','.join(map(_text, columns))}\n".encode())
            for start in range(0, len(next(iter(columns.values()))), _ROWS_AT_ONCE):
                cells = (_cells(one[start : start + _ROWS_AT_ONCE]) for one in columns.values())
                lines = "\n".join(map(",".join, zip(*cells, strict=True)))
                file.write(f"{lines}\n".encode(errors="backslashreplace"))

    write_whole(path, write)
    return path


def _cells(column: Any) -> Iterable[str]:
    if not isinstance(column, np.ndarray):
        return map(_cell, column)
    plain = column.dtype.kind in "iuf" and not np.isnan(column).any()
    return map(repr if plain else _cell, column.tolist())


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return _text(value)
    if value is None or value != value:
        return ""
    return repr(int(value) if isinstance(value, bool) else value)


def _text(text: str) -> str:
    """An apostrophe keeps a spreadsheet from reading a formula, a number or a date."""
    text = _INNER_FORMULA.sub(r"\1'", text.replace("\0", ""))
    if text and not text[0].isalpha():
        text = f"'{text}"
    return '"' + text.replace('"', '""') + '"' if re.search(r'[,;"\t\r\n]', text) else text
