"""A result as CSV files, with one row for each cell, reading or entry."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from rtegrad._export.csv_text import Columns, write_table
from rtegrad._export.fields import Field, column_name, fields_of, is_like_readings, parts_of
from rtegrad._model.arrays import Array, lattice
from rtegrad._model.grid import AXES
from rtegrad._results.result import Result

_SPREADSHEET_ROWS = 2**20
# These are columns of other tables, or entries of the summary.
_ELSEWHERE = {"format_version", "objective", "objective_stderr", "readings_stderr"}
_ELSEWHERE |= {*AXES, *(f"jacobian_{axis}" for axis in AXES)}
_INDEX_TITLES = {"frequencies": ["frequency"], "objective_history": ["iteration"]}


def write_csv(result: Result, folder: Path) -> list[Path]:
    paths, fields = [], fields_of(result)
    for field in fields:
        if field.name.startswith("jacobian"):
            paths.append(write_table(folder / f"{field.name}.csv", _jacobian(result, field)))
        else:
            paths += [write_table(folder / f"{name}.csv", [one]) for name, one in _maps(field)]
    taken = {*_ELSEWHERE, *(field.name for field in fields)}
    rest = {name: values for name, values in result.arrays.items() if name not in taken}
    for name, columns in (*_array_tables(result, rest), *_summary_tables(result.summary)):
        paths.append(write_table(folder / f"{name}.csv", [columns]))
    return paths


def _coordinates(field: Field) -> dict[str, Array]:
    tidy = [np.array([float(f"{x:.15g}") for x in centres]) for centres in field.centres]
    return dict(zip(AXES, lattice(tidy), strict=False))


def _maps(field: Field) -> Iterator[tuple[str, Columns]]:
    """One for each source and frequency, as a scenario reads one field from a file."""
    counts, places = field.values.shape[: len(field.leading)], _coordinates(field)
    for index in np.ndindex(counts):
        values = field.values[index].ravel()
        axes = zip(field.leading, index, counts, strict=True)
        suffix = "".join(f"_{axis}{number}" for axis, number, count in axes if count > 1)
        if not np.isnan(values).all():
            yield field.name + suffix, places | parts_of(values)


def _jacobian(result: Result, field: Field) -> Iterator[Columns]:
    places, columns = _coordinates(field), field.values.shape[1]
    for channel, column in np.ndindex(field.values.shape[:2]):
        values = field.values[channel, column].ravel()
        kept = np.flatnonzero((values != 0) | (field.values.size < _SPREADSHEET_ROWS))
        labels = dict(zip(("source", "detector"), result.channels[channel], strict=True))
        labels |= {field.leading[1]: column} if columns > 1 else {}
        block = {title: np.full(len(kept), number) for title, number in labels.items()}
        yield block | {title: one[kept] for title, one in (places | parts_of(values)).items()}


def _array_tables(result: Result, rest: dict[str, Array]) -> Iterator[tuple[str, Columns]]:
    """Each table takes its arrays out of the `rest`, and what remains gets a plain one."""
    for name in [name for name in rest if is_like_readings(result, name)]:
        table = _readings(result, rest.pop(name), result.arrays.get(f"{name}_stderr"))
        yield name, table | (_with_gains(result, table) if name == "readings" else {})
    if "gains" in rest:
        yield "gains", _rows(["source", "detector"], {"value": _by_source(rest.pop("gains"), 2)})
    low, high = rest.pop("bounds").T
    yield "bounds", {"axis": list(AXES[: len(low)]), "low": low, "high": high}
    if "source_position" in rest:
        places = np.atleast_2d(rest.pop("source_position"))
        yield "sources", _rows(["source"], dict(zip(AXES, places.T, strict=False)))
    if "detector_positions" in rest:
        places = np.moveaxis(_by_source(rest.pop("detector_positions"), 3), -1, 0)
        columns = dict(zip(AXES, places, strict=False))
        for name, title in (("detector_radii", "radius"), ("detector_inner_radii", "inner_radius")):
            if name in rest:
                columns[title] = _by_source(rest.pop(name), 2)
        yield "detectors", _rows(["source", "detector"], columns)
    if "gates" in rest:
        edges = _by_source(rest.pop("gates"), 2)
        yield "gates", _rows(["source", "gate"], {"start": edges[:, :-1], "end": edges[:, 1:]})
    if "channels" in rest:
        pairs = dict(zip(("source", "detector"), rest.pop("channels").T, strict=True))
        yield "channels", _rows(["channel"], pairs)
    if "path_lengths" in rest:
        lengths, errors = rest.pop("path_lengths"), rest.pop("path_lengths_stderr")
        yield "path_lengths", _path_lengths(result, lengths, errors)
    if result.command == "convergence":
        size = "steps" if "steps" in rest else "particles"
        names = [size, *(one for one in rest if one.startswith(("error", "noise", "resolved")))]
        yield "convergence", {name: rest.pop(name) for name in names}
    for name, values in rest.items():
        values = np.atleast_1d(values)
        titles = _INDEX_TITLES.get(name) or [f"index{axis}" for axis in range(values.ndim)]
        yield name, _rows(titles, parts_of(values))


def _by_source(values: Array, axes: int) -> Array:
    return values if values.ndim == axes else values[None]


def _rows(titles: list[str], columns: dict[str, Array]) -> dict[str, Array]:
    """A row for each entry of arrays of one shape, led by its indices, unless it holds a NaN."""
    kept = np.all([one == one for one in columns.values()], axis=0)
    indices = dict(zip(titles, np.nonzero(kept), strict=True))
    return indices | {title: one[kept] for title, one in columns.items()}


def _readings(result: Result, values: Array, stderr: Array | None) -> dict[str, Array]:
    columns = parts_of(values) | ({} if stderr is None else {"stderr": stderr})
    titles = ["source", "detector", column_name(result)]
    table = _rows(titles, {title: _by_source(one, 3) for title, one in columns.items()})
    if values.shape[-1] == 1:
        del table[titles[-1]]
    return table


def _with_gains(result: Result, table: dict[str, Array]) -> dict[str, Array]:
    """The readings on the scale of their data, if a fit found gains."""
    if "gains" not in result.arrays:
        return {}
    gains = _by_source(result.arrays["gains"], 2)[table["source"], table["detector"]]
    parts = [part for part in ("value", "real", "imaginary") if part in table]
    return {f"{part}_with_gain": table[part] * gains for part in parts}


def _path_lengths(result: Result, lengths: Array, errors: Array) -> Columns:
    tissues = result.summary.get("tissues", {})
    names = [tissues[label] for label in sorted(tissues, key=int)] or ["medium"]
    sources, detectors = np.repeat(result.channels, len(names), axis=0).T
    return {
        "source": sources,
        "detector": detectors,
        "tissue": names * len(lengths),
        "value": lengths.ravel(),
        "stderr": errors.ravel(),
    }


def _summary_tables(summary: dict[str, Any]) -> Iterator[tuple[str, Columns]]:
    rest = {name: value for name, value in summary.items() if name not in ("folder", "nifti")}
    if tissues := rest.pop("tissues", None):
        yield "tissues", {"label": list(map(int, tissues)), "name": list(tissues.values())}
    for name, title in (("fitted", "tissue"), ("methods", "method")):
        if rows := rest.pop(name, None):
            titles = dict.fromkeys(key for row in rows.values() for key in row)
            columns = {key: [row.get(key) for row in rows.values()] for key in titles}
            yield name, {title: list(rows)} | columns
    entries = dict(_flattened(rest))
    yield "summary", {"name": list(entries), "value": list(entries.values())}


def _flattened(value: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    if not isinstance(value, dict | list):
        yield key, value
        return
    for name, item in value.items() if isinstance(value, dict) else enumerate(value):
        yield from _flattened(item, f"{key}.{name}" if key else str(name))
