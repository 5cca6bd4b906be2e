"""Delimited text to a table, whatever its separator, decimal mark and titles.

pandas, CleverCSV and genfromtxt must be told the decimal mark, and how many titles to skip.
"""

import contextlib
import re

from rtegrad._errors import InputError
from rtegrad._files.tables import header, lines
from rtegrad._files.tables.numbers import Rows, read_columns
from rtegrad._files.tables.table import Table

_ONE_NUMBER = re.compile(r" *[-+]?[\d.]+(?:,\d+)?(?:[eE][-+]?\d+)? *")


def parse_table(text: str, separator: str | None = None, first_number: int = 1) -> Table:
    """The table below any titles and comments. The text's first line has `first_number`."""
    text = lines.plain(text)
    sample = lines.last_lines(text, first_number)
    shape = header.typical_shape(sample, separator or lines.separator_of(sample))
    start, number, above = header.first_row(text, first_number, shape)
    titles, header_line, stray_units, warnings = header.read_header(above, shape)
    columns, numbers = read_columns(Rows(text, start, number, shape.separator), titles)
    return Table(columns, numbers, header_line, stray_units, warnings)


def possible_tables(text: str) -> tuple[Table, ...]:
    """One table, or two if lines such as `1,5` may be two numbers or one, in that order."""
    sample = [lines.plain(line.text) for line in lines.last_lines(text, 1)]
    rows = [line for line in sample if re.search(r"\d", line) and not re.search(r"[^\W\deE]", line)]
    if not any("," in line for line in rows) or not all(map(_ONE_NUMBER.fullmatch, rows)):
        return (parse_table(text),)
    try:
        single = parse_table(text, "\t")
    except InputError:
        return (parse_table(text),)
    if "," in single.columns[0].title.text:
        return (parse_table(text),)
    with contextlib.suppress(InputError):
        if len((double := parse_table(text)).columns) > 1:
            top = text.split("\n", double.header_line)[:-1]
            return (double,) if top and "," in top[-1] else (double, single)
    return (single,)
