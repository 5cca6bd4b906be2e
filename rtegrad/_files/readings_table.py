"""Tables with a row for each reading, of one source or of all, in which readings may be missing."""

import contextlib
import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rtegrad._errors import InputError
from rtegrad._files.table_layouts import read_table, value_column
from rtegrad._files.table_text import UNITS, Table, split_table
from rtegrad._input.spelling import folded, shown
from rtegrad._input.value_checks import Layout
from rtegrad._model.arrays import Array

_NAMES = {
    "source": ("source", "sources", "src", "s"),
    "detector": ("detector", "detectors", "det", "d"),
    "column": ("gate", "gates", "bin", "frequency", "freq"),
    "amplitude": ("amplitude", "amp", "magnitude", "modulus"),
    "phase": ("phase",),
    "real": ("real", "re"),
    "imaginary": ("imaginary", "imag", "im"),
}
_AXES = ("source", "detector", "column")
_NOT_VALUES = ("", "index", "id", "row", "unnamed:_0", "stderr", "distance", "time")
_TIME = re.compile(r"(?<![a-z0-9])(times?|t|tof|[pn]s)(?![a-z0-9])")


class _WrongGuess(InputError):
    """Columns with no known names did not fit the meanings that their order gave them."""


class TabledReadings(NamedTuple):
    values: Array  # in one of the layout's shapes, with NaN where a reading is missing
    doubts: tuple[str, ...] = ()


def read_readings(text: str, key: str | None, layout: Layout) -> TabledReadings:
    table, named = None, {}
    with contextlib.suppress(InputError):  # it may yet be a column with decimal commas
        table = split_table(text, gaps=True)
        named = _named_columns(table)
    try:
        return _read(text, table, named, key, layout)
    except InputError as error:
        titles = table.header.entries if table and table.header else []
        times = [title for title in titles if _TIME.search(folded(title))]
        if len(times) != 1 or "column" in named or layout.complex or layout.shape[1] == 1:
            raise
        # A time that was taken for an index needs no mention, but any other fault does.
        guessed = isinstance(error, _WrongGuess) or re.match(r"gate = \S+ on line", str(error))
        start = "the" if guessed else f"{error} The"
        raise InputError(
            f"{start} column {shown(times[0])} seems to hold times, "
            f"but a reading is placed by its gate's number. {_remedy(layout)}"
        ) from None


def _remedy(layout: Layout) -> str:
    header = "source," * ((layout.sources or 1) > 1) + "detector,"
    if layout.shape[1] == 1:
        return f"Give the header {header}value, and a row for each reading."
    return (
        f"Give the header {header}gate,value and a row for each reading. Number the "
        f"{layout.shape[1]} gates from 0; each is final/gates wide, unless gates lists their edges."
    )


def _read(
    text: str, table: Table | None, named: dict[str, int], key: str | None, layout: Layout
) -> TabledReadings:
    if table is not None and "detector" in named and ("source" in named or layout.complex):
        return _from_rows(table, named, key, layout)
    if layout.complex:
        raise InputError(
            "modulated light has complex readings. Give a header that names source, detector and "
            "frequency, and then amplitude and phase, or real and imaginary."
        )
    try:
        return TabledReadings(read_table(text, key, replace(layout, sources=None)))
    except InputError:
        if table is None:
            raise
        if "detector" not in named and (layout.sources or 1) > 1 and layout.shape[1] == 1:
            with contextlib.suppress(InputError):  # a row for each source
                by_source = replace(layout, shape=layout.shapes[-1][:2], sources=None)
                if not _places_readings(table, layout):
                    return TabledReadings(read_table(text, key, by_source))
        columns = named or _guessed_columns(table, layout)
        if "detector" not in columns or ("column" not in columns and layout.shape[1] > 1):
            raise
    try:
        return _from_rows(table, columns, key, layout)
    except InputError as error:
        if named:
            raise
        order = ", ".join("gate" if axis == "column" else axis for axis in columns)
        raise _WrongGuess(
            f"no header names the columns, so they were guessed to be {order} and value. "
            f"Read that way, {error} {_remedy(layout)}"
        ) from None


def _titles(table: Table) -> list[str]:
    return [folded(UNITS.sub("", name)) for name in table.header.entries] if table.header else []


def _named_columns(table: Table) -> dict[str, int]:
    """`source_index` and `SourceIndex` are `source`, but `source_x` is not."""
    endings = r"_?(index|idx|id|number|no|nr|deg|degrees|rad|radians|part|delay)\.?$"
    stems = [re.sub(endings, "", title) for title in _titles(table)]
    found = {own: [n for n, stem in enumerate(stems) if stem in _NAMES[own]] for own in _NAMES}
    return {own: columns[0] for own, columns in found.items() if len(columns) == 1}


def _guessed_columns(table: Table, layout: Layout) -> dict[str, int]:
    """With no header, the columns are those that are needed, in order, and then the value."""
    several = (layout.sources or 1) > 1
    wanted = _AXES[not several : 2 + (layout.shape[1] > 1)]
    for axes in (wanted, _AXES) if several else (wanted, _AXES[1:], _AXES):
        if len(table.numeric) == len(axes) + 1:
            indices = table.numbers(table.numeric[:-1])
            if np.isfinite(indices).all() and not (indices % 1).any():
                return dict(zip(axes, table.numeric, strict=False))
    return {}


def _places_readings(table: Table, layout: Layout) -> bool:
    """Whether its first columns are whole numbers that fit the sources and the detectors."""
    if not _guessed_columns(table, layout):
        return False
    places = table.numbers(table.numeric[:2])
    return bool((places >= 0).all() and (places <= [layout.sources, layout.shape[0]]).all())


def _from_rows(
    table: Table, named: dict[str, int], key: str | None, layout: Layout
) -> TabledReadings:
    shape = ((layout.sources or 1) if "source" in named else 1, *layout.shape)
    counts = dict(zip(_AXES, shape, strict=True))
    last = "frequency" if layout.complex else "gate"
    if "source" in named and layout.sources is None:  # an experiment's own objective
        if np.ptp(table.numbers([named["source"]])):
            raise InputError("it holds several sources. Give it to the top-level objective.")
        named = {name: column for name, column in named.items() if name != "source"}
    if "column" not in named and shape[2] > 1:
        raise InputError(f"the scenario has {shape[2]} of them, so add a column named {last}.")
    labels = {axis: table.numbers([named[axis]])[:, 0] for axis in _AXES if axis in named}
    firsts, doubts = _first_numbers(labels, counts)
    flat = np.zeros(len(table.rows), int)
    for axis, count in counts.items():
        indices = labels[axis] - firsts[axis] if axis in labels else np.zeros(len(flat))
        if (wrong := ~((indices >= 0) & (indices < count) & (indices % 1 == 0))).any():
            row, name = int(wrong.argmax()), last if axis == "column" else axis
            raise InputError(
                f"{name} = {labels[axis][row]:g} on line {table.rows[row].line} is not an index. "
                f"The scenario has {count}; number them from 0 or from 1."
            )
        flat = flat * count + indices.astype(int)
    order = np.argsort(flat, kind="stable")
    if (repeats := np.flatnonzero(np.diff(flat[order]) == 0)).size:
        first, second = (table.rows[row].line for row in order[repeats[0] : repeats[0] + 2])
        raise InputError(f"lines {first} and {second} are for the same reading. Give each once.")
    numbers = (
        _complex_values(table, named, doubts) if layout.complex else _values(table, named, key)
    )
    values = np.full(shape, np.nan, numbers.dtype)
    values.flat[flat] = numbers
    return TabledReadings(values if "source" in named else values[0], tuple(doubts))


def _first_numbers(
    labels: dict[str, Array], counts: dict[str, int]
) -> tuple[dict[str, int], list[str]]:
    """Whether each column counts from 0 or from 1. One that does not show it follows the others."""
    shown = {
        axis: int(values.min() > 0)
        for axis, values in labels.items()
        if values.min() == 0 or values.max() == counts[axis]
    }
    optodes = {first for axis, first in shown.items() if axis != "column"}
    usual = optodes or set(shown.values())
    doubts = []
    if len(shown) < len(labels) and len(usual) != 1:
        doubts.append("the table does not show whether it counts from 0 or 1; 0 is assumed.")
    return {axis: shown.get(axis, min(usual, default=0)) for axis in labels}, doubts


def _values(table: Table, named: dict[str, int], key: str | None) -> Array:
    if key is None and ("phase" in named or "imaginary" in named):
        raise InputError(
            "it holds complex readings, which need time.frequencies. Add those, or choose a column "
            "with key."
        )
    titles, taken = _titles(table), [named[axis] for axis in _AXES if axis in named]
    others = [column for column in table.numeric if column not in taken]
    if titles and len(others) > 1:
        others = [n for n in others if titles[n] == "value"] or [
            n for n in others if titles[n] not in _NOT_VALUES
        ]
    if not others and key is None:
        raise InputError("the rows give places but no values. Fill in a column of values.")
    return table.numbers([value_column(table, others, key)])[:, 0]


def _complex_values(table: Table, named: dict[str, int], doubts: list[str]) -> Array:
    if "real" in named and "imaginary" in named:
        real, imaginary = table.numbers([named["real"], named["imaginary"]]).T
        return real + 1j * imaginary
    if table.header is None or "amplitude" not in named or "phase" not in named:
        raise InputError(
            "modulated light has complex readings. Give columns named amplitude and phase, or "
            "real and imaginary."
        )
    amplitude, phase = table.numbers([named["amplitude"], named["phase"]]).T
    if (negative := np.flatnonzero(amplitude < 0)).size:
        line = table.rows[negative[0]].line
        raise InputError(f"the amplitude on line {line} is negative. Give it as it is, not in dB.")
    title = table.header.entries[named["phase"]].lower()
    if re.search("deg|\N{DEGREE SIGN}", title):
        phase = np.radians(phase)
    elif "rad" not in title and (np.abs(phase) > 2 * np.pi).any():
        doubts.append("phases are read as radians. If they are degrees, write: phase (deg).")
    return amplitude * np.exp(-1j * phase)
