"""Reads the probe and the readings of a SNIRF file.

Most makers break the specification: scalars come as arrays, strings at a fixed length, and indices
as floats. So every entry is read as a flat array, whatever its shape and type.
"""

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rtegrad._errors import InputError
from rtegrad._model.arrays import Array

INTENSITY, AMPLITUDE, PHASE, GATE, PROCESSED = 1, 101, 102, 201, 99999
_INDICES = ("sourceIndex", "detectorIndex", "wavelengthIndex", "dataType", "dataTypeIndex")


class Series(NamedTuple):
    """One column of the data. Indices count from 0, and are -1 where the file has none."""

    source: int
    detector: int
    wavelength: int
    kind: int
    parameter: int  # the index of its frequency or its gate
    unit: str
    times: Array  # in the file's unit
    values: Array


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


def read_snirf(path: Path) -> Snirf:
    with _opened(path) as file:
        if not (recordings := _numbered(file, "nirs")) or "probe" not in recordings[0]:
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
        )


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[Any]:
    import h5py

    try:
        with h5py.File(path, "r") as file:
            yield file
    except InputError:
        raise
    except Exception as error:  # HDF5 has many errors of its own
        raise InputError("the file is damaged, or is not a SNIRF file. Export it again.") from error


def _numbered(group: Any, stem: str) -> list[Any]:
    """The members in the order of their numbers, in which 10 comes after 9."""
    matches = (re.fullmatch(rf"{stem}(\d*)", name) for name in group)
    return [group[m[0]] for m in sorted(filter(None, matches), key=lambda m: int(m[1] or 0))]


def _array(group: Any, *names: str) -> Array:
    """The first of the named datasets that holds anything."""
    for name in names:
        if name in group and group[name].size:
            return np.asarray(group[name][()])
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


def _series(block: Any) -> Iterator[Series]:
    lists = _measurement_lists(block)
    data, times = _array(block, "dataTimeSeries").astype(float), _numbers(block, "time")
    if data.ndim < 2:
        data = data.reshape(-1, max(len(lists), 1))
    if data.shape[1] != len(lists) or (
        len(times) not in (2, len(data)) and data.shape[0] == len(lists)
    ):
        data = data.T
    if len(times) == 2 != len(data):  # the start and the step
        times = times[0] + times[1] * np.arange(len(data))
    if data.size and data.shape != (len(times), len(lists)):
        raise InputError(
            f"the data have shape {data.shape}, for {len(times)} times and {len(lists)} "
            "measurements. Export the file again."
        )
    if (offsets := _numbers(block, "dataOffset")).size == len(lists):
        data = data + offsets
    for column, ((source, detector, wavelength, kind, parameter), unit) in enumerate(lists):
        own = (times, data[:, column]) if data.size else (times[:0], times[:0])
        yield Series(source - 1, detector - 1, wavelength - 1, kind, parameter - 1, unit, *own)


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
