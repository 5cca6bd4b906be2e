"""The text files of two makers of photon counters, as tables of time and curves."""

import re
from dataclasses import replace

import numpy as np

from rtegrad._errors import InputError
from rtegrad._files.tables.delimited import parse_table
from rtegrad._files.tables.table import Column, Table
from rtegrad._files.tables.titles import Title, read_title
from rtegrad._input.spelling import read_number

_TOP = 2**20  # characters in which a maker's marks are sought
_PICOQUANT = re.compile(r"(?im)^ *# ?(?:channels per curve|ns/(?:channel|bin))\s*$")
_BLOCK = re.compile(r"(?im)^ *\*BLOCK\b.*")
_END = re.compile(r"(?im)^ *\*END\b")
_EXPORT = "Export it again, with its header."


def instrument_table(text: str) -> Table | None:
    """The curves of a file from PicoQuant or Becker & Hickl, or None for any other text."""
    if _PICOQUANT.search(text, 0, _TOP):
        return _picoquant(text)
    return _becker_hickl(text) if _BLOCK.search(text, 0, _TOP) else None


def _picoquant(text: str) -> Table:
    """Each comment names the numbers on the next line, and each curve is a column."""
    counts = re.search(r"(?im)^ *# ?counts\s*$", text)
    top = text[: counts.start()] if counts else ""
    widths = set(_numbers_under(top, "ns/(?:channel|bin)"))
    if counts is None or not widths or not all(0 < width < np.inf for width in widths):
        raise InputError(f"this PicoQuant file lacks its #counts or its #ns/channel. {_EXPORT}")
    if len(widths) > 1:
        raise InputError("its curves have channels of different widths. Export each by itself.")
    table = _part(text, counts.end(), len(text))
    curves = [column for column in table.columns if column.has_numbers]
    stated, found = _numbers_under(top, "channels per curve"), len(table.lines)
    if stated and stated[0] != found:
        warning = f"it has {found:,} channels, but its header says {stated[0]:,.0f}. {_EXPORT}"
        table = replace(table, warnings=(warning,))
    times = Column(Title("time", "centre", "ns"), (np.arange(found) + 0.5) * widths.pop())
    return replace(table, columns=(times, *_titled(curves)), header_line=top.count("\n") + 1)


def _numbers_under(top: str, name: str) -> list[float]:
    found = re.search(rf"(?im)^ *# ?{name}\s*\n(.*)", top)
    numbers = [read_number(word.replace(",", ".")) for word in found[1].split()] if found else []
    return [number for number in numbers if number is not None]


def _becker_hickl(text: str) -> Table:
    """Each curve lies between `*BLOCK` and `*END`, with or without a column of times."""
    starts = list(_BLOCK.finditer(text))
    limits = [start.start() for start in starts[1:]] + [len(text)]
    tables, number, counted = [], 1, 0
    for start, limit in zip(starts, limits, strict=True):
        end = _END.search(text, start.end(), limit)
        if end is None and limit == len(text):
            raise InputError(f"its last block has no *END, so it is cut short. {_EXPORT}")
        number, counted = number + text.count("\n", counted, start.end()), start.end()
        body = text[start.end() : end.start() if end else limit]
        tables.append(parse_table(body, first_number=number))
    blocks = [[column for column in table.columns if column.has_numbers] for table in tables]
    (*times, _), first = blocks[0], tables[0]
    for table, (*own, _) in zip(tables, blocks, strict=True):
        is_alike = len(own) == len(times) <= 1 and len(table.lines) == len(first.lines)
        if not is_alike or (own and not np.array_equal(own[0].numbers(), times[0].numbers())):
            raise InputError(
                f"the block at line {table.lines[0]} is not a curve at the times of the first. "
                "Export each curve by itself, as times and counts."
            )
    named = re.search(r"(?i)time *\[[^\]]*\]", starts[0][0])
    times = [replace(own, title=read_title(named[0] if named else "time (ns)")) for own in times]
    columns = (*times, *_titled([block[-1] for block in blocks]))
    return Table(columns, first.lines, text.count("\n", 0, starts[0].end()) + 1)


def _part(text: str, start: int, end: int) -> Table:
    return parse_table(text[start:end], first_number=text.count("\n", 0, start) + 1)


def _titled(curves: list[Column]) -> list[Column]:
    return [replace(own, title=Title(f"curve {n}")) for n, own in enumerate(curves, start=1)]
