"""Sums a recording's samples over a window of time, and reads no others."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rtegrad._errors import InputError
from rtegrad._files.remarks import Remarks
from rtegrad._files.snirf import PHASE, Block, Series, Snirf, read_samples
from rtegrad._files.unit_names import unit_named
from rtegrad._model.arrays import Array

Place = tuple[int, int, int]  # of the source, the detector, and the gate or the frequency


class Sums(NamedTuple):
    """An entry for each reading that has samples. Phases are summed as points on a circle."""

    places: Array  # shaped (readings, 3)
    totals: Array
    counts: Array
    remarks: Remarks


def window_sums(
    file: Snirf, placed: list[tuple[Place, Series]], window: list[float], second: float
) -> Sums:
    """The series are of one kind. `second` is the file's unit of time."""
    remarks, series = Remarks(), [own for _, own in placed]
    if any((unit := unit_named(own.unit)) and unit.kind == "decibel" for own in series):
        raise InputError("the readings are in decibels. Export them on a linear scale.")
    radians = _radians(file, series, remarks) if series and series[0].kind == PHASE else None
    slack = 1e-9 * max(map(abs, window))
    low, high = (window[0] - slack) / second, (window[1] + slack) / second
    totals, counts = np.zeros(len(series), complex if radians else float), np.zeros(len(series))
    for number, values in _samples(file, series, low, high):
        totals[number] += (np.exp(1j * radians[number] * values) if radians else values).sum()
        counts[number] += len(values)
    firsts: dict[Place, int] = {}
    blocks: dict[Place, list[Block]] = {}
    for number in np.flatnonzero(counts).tolist():
        place, block = placed[number][0], series[number].block
        first, earlier = firsts.setdefault(place, number), blocks.setdefault(place, [])
        if block in earlier:
            remarks.warnings[:] = [
                f"the file lists source {place[0]} with detector {place[1]} (counted from 0) "
                "twice for one reading, and the first is read. Export each once."
            ]
        elif rival := next((other for other in earlier if _overlap(other, block)), None):
            note = (
                f"{block.name} repeats readings of {rival.name}; only the first block's are read."
            )
            remarks.notes += [note] * (note not in remarks.notes)
        else:  # a block may go on where another one ends
            earlier.append(block)
            if first != number:
                totals[first] += totals[number]
                counts[first] += counts[number]
    _check_reach(series, window, second, bool(firsts), remarks)
    kept = list(firsts.values())
    return Sums(np.array(list(firsts)), totals[kept], counts[kept], remarks)


def _samples(
    file: Snirf, series: list[Series], low: float, high: float
) -> Iterator[tuple[int, Array]]:
    """Runs of finite samples, each with the number of its series."""
    for block in _blocks(series):
        columns = {number: own.column for number, own in enumerate(series) if own.block is block}
        for slab in read_samples(file, block, low, high):
            for number, column in columns.items():
                yield number, slab[np.isfinite(slab[:, column]), column]


def _blocks(series: list[Series]) -> list[Block]:
    return [block for block in dict.fromkeys(own.block for own in series) if block.shape[0]]


def _overlap(first: Block, second: Block) -> bool:
    return first.span[0] <= second.span[1] and second.span[0] <= first.span[1]


def _radians(file: Snirf, phases: list[Series], remarks: Remarks) -> list[float]:
    """In each one's unit. Without a unit, all samples decide, so that all windows agree."""
    units = [unit_named(own.unit) or unit_named(own.unit[:3]) for own in phases]
    sizes = [unit.size if unit and unit.kind == "angle" else None for unit in units]
    assumed = 1.0
    if unnamed := [own for own, size in zip(phases, sizes, strict=True) if size is None]:
        samples = _samples(file, unnamed, -math.inf, math.inf)
        is_large = any((np.abs(values) > 2 * math.pi).any() for _, values in samples)
        taken, assumed = ("degrees", math.pi / 180) if is_large else ("radians", 1.0)
        remarks.notes.append(f"the file names no unit of phase, so {taken} are assumed.")
    return [size or assumed for size in sizes]


def _check_reach(
    series: list[Series], window: list[float], second: float, has_samples: bool, remarks: Remarks
) -> None:
    blocks = _blocks(series)
    ends = [time * second for block in blocks for time in block.span]
    span = f"runs from {min(ends):g} to {max(ends):g} s" if ends else "has no samples"
    if not has_samples:
        raise InputError(f"the window holds no sample: the recording {span}. Choose one within it.")
    step = (max(ends) - min(ends)) / max(blocks[0].shape[0] - 1, 1)
    if window[0] < min(ends) - 2 * step or window[1] > max(ends) + 2 * step:
        remarks.notes.append(f"it reaches past the recording, which {span}.")
