"""Reads a sheet of an .xlsx workbook as a table."""

import re
import zipfile
from decimal import Decimal
from pathlib import Path
from typing import Any

from rtegrad._errors import InputError
from rtegrad._files.guards import reading
from rtegrad._files.tables import lines
from rtegrad._files.tables.delimited import parse_table
from rtegrad._files.tables.table import Table
from rtegrad._input import limits
from rtegrad._input.spelling import folded, shown

_MARKUP = 8  # bytes of a sheet's XML for each that its text may have
_TOO_LARGE = "the workbook is too large. Save the table as .csv, or the data as .npy."


def read_workbook(path: Path, key: str | None) -> tuple[Table, str | None]:
    """The table, and what is left of `key`, which may be a sheet, a column or `sheet.column`."""
    import openpyxl

    with (
        reading("an .xlsx workbook", "Save it again, without a password."),
        path.open("rb") as file,
    ):
        _check_size(zipfile.ZipFile(file))
        book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        sheets, key = _named_sheets(book.worksheets, key)
        texts = {sheet.title: text for sheet in sheets if (text := _text(sheet))}
    if not texts:
        raise InputError("the workbook has no rows of numbers. Fill them in, and save it again.")
    if len(texts) > 1:
        raise InputError(
            f"several sheets hold numbers. Add key: with one of {list(texts)[:20]}, and a column "
            "after a point if it needs one."
        )
    return parse_table(texts.popitem()[1], "\t"), key


def _check_size(archive: zipfile.ZipFile) -> None:
    """Sheets are read as streams, but the other parts are held whole."""
    sizes = {part.filename: part.file_size for part in archive.infolist()}
    held = [size for name, size in sizes.items() if re.fullmatch(r"(?!.*worksheets/).*\.xml", name)]
    if sum(held) > limits.TABLE_BYTES or sum(sizes.values()) > _MARKUP * limits.TABLE_BYTES:
        raise InputError(_TOO_LARGE)


def _named_sheets(sheets: list[Any], key: str | None) -> tuple[list[Any], str | None]:
    """Those that may hold the table, and the key without the sheet's name."""
    for sheet in sheets:
        if key is None or folded(key[: len(sheet.title)]) != folded(sheet.title):
            continue
        rest = key[len(sheet.title) :]
        if not rest:  # a sheet may well be named as one of its columns is
            return [sheet], key if _has_title(sheet, key) else None
        if rest[0] in ".!":
            return [sheet], rest[1:]
    return [sheet for sheet in sheets if sheet.sheet_state == "visible"], key


def _has_title(sheet: Any, name: str) -> bool:
    sheet.reset_dimensions()
    top = sheet.iter_rows(max_row=20, values_only=True)
    return any(folded(str(value)) == folded(name) for row in top for value in row)


def _text(sheet: Any) -> str:
    """The sheet with tabs between its cells and a line for each row, if it holds numbers."""
    sheet.reset_dimensions()  # which some programs state wrongly
    rows: list[tuple[str, int]] = []  # the text and the width of each
    size, has_numbers, percent_title = 0, False, None
    for row in sheet.iter_rows():
        entries = lines.filled([_entry(cell.value) for cell in row])
        for cell in row:
            if isinstance(cell.value, str):
                percent_title = cell if "%" in cell.value else percent_title
            elif percent_title and cell.value is not None and "%" in cell.number_format:
                raise InputError(
                    f"{cell.coordinate} is formatted as a percentage below "
                    f"{shown(percent_title.value)}, so its unit is open. Keep one of the two."
                )
        has_numbers = has_numbers or any(lines.is_number(lines.plain(own)) for own in entries)
        rows.append(("\t".join(entries), max(len(entries), 1)))
        if (size := size + len(rows[-1][0]) + 1) > limits.TABLE_BYTES:
            raise InputError(_TOO_LARGE)
    width = max((count for _, count in rows), default=0)
    if width * len(rows) > limits.TABLE_BYTES:
        raise InputError(_TOO_LARGE)
    padded = (text + "\t" * (width - count) for text, count in rows)
    return "\n".join(padded) if has_numbers else ""


def _entry(value: Any) -> str:
    if isinstance(value, float) and not value.is_integer() and abs(value) < float("inf"):
        # Without a decimal mark, it fits whichever one the cells that hold text may use.
        sign, digits, exponent = Decimal(repr(value)).as_tuple()
        return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return "" if value is None else re.sub(r'[\t\r\n"]', " ", str(value)).strip()
