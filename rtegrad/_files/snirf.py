"""Reads the probe and the readings of a SNIRF file.

Most makers break the specification: scalars come as arrays, strings at a fixed length, and indices
as floats. So every entry is read as a flat array, whatever its shape and type. The samples stay in
the file until a window of them is asked for.
"""

import contextlib
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rtegrad._errors import InputError
from rtegrad._files.guards import reading, require_small_chunks
from rtegrad._input import limits
from rtegrad._model.arrays import Array

INTENSITY, AMPLITUDE, PHASE, GATE, PROCESSED = 1, 101, 102, 201, 99999
HOMER = (
    "this is a Homer .nirs file, which is not read. Convert it to SNIRF with Homer3's Nirs2Snirf, "
    "and give that as the recording."
)
_MATLAB = (
    "this is a MATLAB file, and not SNIRF. If it is Homer's, convert it with Homer3's Nirs2Snirf; "
    "else give its array as objective.target."
)
_INDICES = ("sourceIndex", "detectorIndex", "wavelengthIndex", "dataType", "dataTypeIndex")
_SLAB = 2**21  # values that are read at once


@dataclass(frozen=True, eq=False)
class Block:
    """One group of data. Its times are in the file's unit."""

    name: str
    shape: tuple[int, int]  # of samples and columns
    is_transposed: bool
    times: Array  # one for each sample, or else the start and the step
    offsets: Array | None

    @property
    def span(self) -> tuple[float, float]:
        """The first and the last time, if it has samples."""
        if len(self.times) == self.shape[0]:
            return float(np.nanmin(self.times)), float(np.nanmax(self.times))
        return float(self.times[0]), float(self.times[0] + self.times[1] * (self.shape[0] - 1))

    def rows_between(self, low: float, high: float) -> range:
        """The least run of samples that holds those of these times."""
        if len(self.times) == self.shape[0]:
            inside = np.flatnonzero((self.times >= low) & (self.times <= high))
            return range(inside[0], inside[-1] + 1) if inside.size else range(0)
        start, step = self.times
        first, last = np.clip((np.array([low, high]) - start) / step, -1, self.shape[0])
        return range(max(math.floor(first), 0), min(math.ceil(last) + 1, self.shape[0]))

    def times_of(self, rows: range) -> Array:
        if len(self.times) == self.shape[0]:
            return self.times[rows.start : rows.stop]
        return self.times[0] + self.times[1] * np.arange(rows.start, rows.stop)


class Series(NamedTuple):
    """One column of the data. Indices count from 0, and are -1 where the file has none."""

    source: int
    detector: int
    wavelength: int
    kind: int
    parameter: int  # the index of its frequency or its gate
    unit: str
    block: Block
    column: int


class Snirf(NamedTuple):
    sources: Array  # positions, with two or three columns
    detectors: Array
    wavelengths: Array
    frequencies: Array
    delays: Array  # of the gates
    widths: Array
    units: dict[str, str]  # of "Length", "Time" and "Frequency"
    series: list[Series]
    recordings: int  # in the file; this is the first
    path: Path
    stamp: tuple[int, int]  # its size and its time of change
    renumbered: tuple[str, ...]  # the indices that count from 0, against the specification


def read_snirf(path: Path) -> Snirf:
    with _opened(path) as file:
        if not (recordings := _numbered(file, "nirs")) or "probe" not in recordings[0]:
            if "SD" in file:  # Homer's probe
                raise InputError(HOMER)
            raise InputError("the file has no /nirs/probe, so it is not SNIRF. Export it again.")
        probe, tags = recordings[0]["probe"], recordings[0].get("metaDataTags", {})
        if _numbers(probe, "useLocalIndex").any():
            raise InputError("its optodes are numbered within modules. Export it with global ones.")
        sources, detectors = _positions(probe)
        series = [one for block in _numbered(recordings[0], "data") for one in _series(block)]
        for one in series:
            if not (0 <= one.source < len(sources) and 0 <= one.detector < len(detectors)):
                raise InputError(
                    f"a measurement joins source {one.source + 1} and detector {one.detector + 1}, "
                    f"but the probe has {len(sources)} and {len(detectors)}, counted from 1. "
                    "Export it again."
                )
        if not series:
            raise InputError("the file lists no measurements. Export it with its data.")
        series, renumbered = _from_0(series)
        return Snirf(
            sources,
            detectors,
            _numbers(probe, "wavelengths"),
            _numbers(probe, "frequencies", "frequency"),
            _numbers(probe, "timeDelays", "timeDelay"),
            _numbers(probe, "timeDelayWidths", "timeDelayWidth"),
            {name: _text(tags, f"{name}Unit") for name in ("Length", "Time", "Frequency")},
            series,
            len(recordings),
            path.absolute(),
            _stamp(path),
            renumbered,
        )


def read_samples(file: Snirf, block: Block, low: float, high: float) -> Iterator[Array]:
    """The block's samples between two times, in slabs that are shaped (samples, columns)."""
    rows, columns = block.rows_between(low, high), block.shape[1]
    if len(rows) * columns > limits.STORED_VALUES:
        raise InputError(
            f"that is {len(rows) * columns:.3g} values of the recording, over the limit of "
            f"{limits.STORED_VALUES:,}. Choose a shorter window."
        )
    if not file.path.is_file() or _stamp(file.path) != file.stamp:
        raise InputError("the recording has changed since it was read. Give its file again.")
    with _opened(file.path) as stored:
        data, step = stored[block.name]["dataTimeSeries"], max(_SLAB // columns, 1)
        require_small_chunks(data)
        for start in rows[::step]:
            part = range(start, min(start + step, rows.stop))
            if data.ndim < 2:
                flat = data[part.start * columns : part.stop * columns] if data.ndim else data[()]
                values = np.reshape(flat, (-1, columns))
            else:
                chosen = slice(part.start, part.stop)
                values = data[:, chosen].T if block.is_transposed else data[chosen]
            times = block.times_of(part)
            values = values[(times >= low) & (times <= high)].astype(float)
            yield values if block.offsets is None else values + block.offsets


def _stamp(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns


def _from_0(series: list[Series]) -> tuple[list[Series], tuple[str, ...]]:
    """The series, with any index mended that is 0 for some readings and more for others."""
    renumbered = []
    for name, field, kinds in (
        ("wavelengthIndex", "wavelength", (INTENSITY, AMPLITUDE, PHASE, GATE)),
        ("dataTypeIndex", "parameter", (AMPLITUDE, PHASE)),
        ("dataTypeIndex", "parameter", (GATE,)),
    ):
        indices = [getattr(own, field) for own in series if own.kind in kinds]
        if min(indices, default=0) == -1 < max(indices):
            renumbered.append(name)
            series = [
                own._replace(**{field: getattr(own, field) + (own.kind in kinds)}) for own in series
            ]
    return series, tuple(dict.fromkeys(renumbered))


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[Any]:
    import h5py

    with reading("a SNIRF file", "Export it again."):
        with path.open("rb") as stored:
            is_matlab = stored.read(6) == b"MATLAB"
        if is_matlab and not h5py.is_hdf5(path):
            raise InputError(HOMER if path.suffix.lower() == ".nirs" else _MATLAB)
        with h5py.File(path, "r") as file:
            yield file


def _numbered(group: Any, stem: str) -> list[Any]:
    """The members in the order of their numbers, in which 10 comes after 9."""
    matches = (re.fullmatch(rf"{stem}(\d*)", name) for name in group)
    return [group[m[0]] for m in sorted(filter(None, matches), key=lambda m: int(m[1] or 0))]


def _array(group: Any, *names: str, most: int = limits.ENTRIES) -> Array:
    """The first of the named datasets that holds anything."""
    for name in names:
        if name in group and group[name].size:
            dataset = group[name]
            if dataset.size > most or dataset.nbytes > 16 * most:
                raise InputError(
                    f"{dataset.name} has {dataset.size:,} entries in {dataset.nbytes:,} bytes, "
                    f"and the limit is {most:,} numbers. Export a smaller part of the recording."
                )
            require_small_chunks(dataset)
            return np.asarray(dataset[()])
    return np.zeros(0)


def _numbers(group: Any, *names: str) -> Array:
    return _array(group, *names).astype(float).ravel()


def _texts(group: Any, name: str) -> list[str]:
    entries = _array(group, name).ravel().tolist()
    texts = (
        one.decode(errors="replace") if isinstance(one, bytes) else str(one) for one in entries
    )
    return [text.strip(" \0") for text in texts]


def _text(group: Any, name: str) -> str:
    return "".join(_texts(group, name))  # some store a string as an array of its letters


def _positions(probe: Any) -> tuple[Array, Array]:
    for suffix, widths in (("3D", (3,)), ("2D", (2, 3)), ("", (3, 2))):
        found = [
            _rows(_array(probe, f"{one}Pos{suffix}"), widths) for one in ("source", "detector")
        ]
        sources, detectors = found
        # Some fill the positions that they do not know with zeros.
        if sources.size and sources.shape[1] == detectors.shape[1] and any(map(np.any, found)):
            return sources, detectors
    raise InputError("the file has no positions of its optodes. Export it with its probe.")


def _rows(positions: Array, widths: tuple[int, ...]) -> Array:
    positions = np.atleast_2d(positions.astype(float))
    for rows in (positions, positions.T):
        if rows.ndim == 2 and rows.shape[1] in widths:
            return rows
    return np.zeros((0, 0))


def _series(group: Any) -> Iterator[Series]:
    lists = _measurement_lists(group)
    block = _block(group, len(lists))
    for column, ((source, detector, wavelength, kind, parameter), unit) in enumerate(lists):
        place = (source - 1, detector - 1, wavelength - 1)
        yield Series(*place, kind, parameter - 1, unit, block, column)


def _block(group: Any, columns: int) -> Block:
    """All but the samples, whose shape is checked."""
    data = group.get("dataTimeSeries")
    if data is None or not data.size:
        return Block(group.name, (0, columns), False, np.zeros(0), None)
    times = _array(group, "time", most=limits.SAMPLES).astype(float, copy=False).ravel()
    shape = data.shape if data.ndim > 1 else (data.size / max(columns, 1), columns)
    is_transposed = data.ndim > 1 and (
        shape[1] != columns or (len(times) not in (2, shape[0]) and shape[0] == columns)
    )
    shape = shape[::-1] if is_transposed else shape
    has_step = len(times) == 2 and np.isfinite(times).all() and times[1] > 0 and not shape[0] % 1
    if shape[1:] != (columns,) or not (len(times) == shape[0] or has_step):
        raise InputError(
            f"the data have shape {data.shape}, for {len(times)} times and {columns} "
            "measurements. Export the file again."
        )
    offsets = own if (own := _numbers(group, "dataOffset")).size == columns else None
    return Block(group.name, (int(shape[0]), columns), is_transposed, times, offsets)


def _measurement_lists(block: Any) -> list[tuple[list[int], str]]:
    """Each one's `_INDICES`, which are 0 where they are absent, and its unit."""
    if "measurementLists" not in block:
        return [
            ([int(_numbers(one, name)[:1].sum()) for name in _INDICES], _text(one, "dataUnit"))
            for one in _numbered(block, "measurementList")
        ]
    lists = block["measurementLists"]
    count, units = len(_numbers(lists, "sourceIndex")), _texts(lists, "dataUnit")
    columns = [_numbers(lists, name).reshape(count, -1)[:, :1].sum(axis=1) for name in _INDICES]
    rows = np.array(columns).T.astype(int).tolist()
    return list(zip(rows, units if len(units) == count else [""] * count, strict=True))
