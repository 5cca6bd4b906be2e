"""Readings without time curves, as channels: a source, a detector and the distance between."""

import math
from typing import NamedTuple

import numpy as np

from rtegrad._model.arrays import Array
from rtegrad._report.contents import Part, is_tissue, parts_with, touches_body
from rtegrad._results.result import Result

_EARLIEST = -0.5  # radians: noise may take a delay of nothing below zero


class Channels(NamedTuple):
    """Each array has a row for each channel. Readings have a column for each frequency."""

    sources: Array
    detectors: Array
    distances: Array  # NaN where the result does not tell
    half_widths: Array  # of rings around their source, and otherwise 0
    values: Array
    stderr: Array
    data: Array  # NaN where there are none


def channels_of(result: Result) -> Channels | None:
    """None unless it is tissue, with one reading for each detector and frequency."""
    parts = parts_with(result, "readings")
    if not (parts and is_tissue(result)):
        return None
    if "gates" in result.arrays and result.gates.shape[-1] > 2:
        return None
    each = (_of_one_source(result, part) for part in parts)
    every = Channels._make(map(np.concatenate, zip(*each, strict=True)))
    present = np.isfinite(every.values).any(axis=1)
    return Channels._make(column[present] for column in every)


def _of_one_source(result: Result, part: Part) -> Channels:
    arrays, values = part.arrays, part.arrays["readings"]
    count, data = len(values), np.full_like(values, np.nan)
    distances, half_widths = np.full(count, np.nan), np.zeros(count)
    if part.source is not None and touches_body(result, part.source):
        distances = np.linalg.norm(arrays["detector_positions"] - part.source, axis=1)
    if "detector_radii" in arrays:
        inner, outer = arrays["detector_inner_radii"], arrays["detector_radii"]
        around = distances < inner
        half_widths = np.where(around, (outer - inner) / 2, 0)
        distances = np.where(around, (outer + inner) / 2, distances)
    if (target := arrays.get("readings_target")) is not None:
        data[: len(target)] = target / arrays.get("gains", np.ones(1))[:, None]
    numbers = np.full(count, part.number), np.arange(count)
    return Channels(*numbers, distances, half_widths, values, arrays["readings_stderr"], data)


def delay(values: Array) -> Array:
    """The phase of complex light, within one turn."""
    return np.asarray((-np.angle(values) - _EARLIEST) % (2 * math.pi) + _EARLIEST)


def rising_delay(values: Array) -> Array:
    """The phases of values in order of distance, with a turn added wherever they wrap."""
    phases = delay(values)
    wraps = np.diff(phases, prepend=phases[:1]) < -math.pi
    unwraps = np.diff(phases, prepend=phases[:1]) > 1.5 * math.pi
    return np.asarray(phases + 2 * math.pi * (np.cumsum(wraps) - np.cumsum(unwraps)))
