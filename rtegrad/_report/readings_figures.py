"""Readings: against distance for steady and modulated light, and against time for a pulse."""

import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from rtegrad._model.arrays import Array
from rtegrad._report import captions
from rtegrad._report.channels import Channels, channels_of, delay, rising_delay
from rtegrad._report.contents import parts_with
from rtegrad._report.fields import Figures, LeftOut
from rtegrad._report.noise import any_resolved, resolved
from rtegrad._report.panels import new_figure
from rtegrad._results.result import Result

_MOST_EXPERIMENTS = 12  # that get panels
_MARKERS = "os^Dv<>p"


def readings_figures(result: Result) -> Figures:
    if "readings" not in result.arrays:
        return
    has_data = "readings_target" in result.arrays
    if not (has_data or any_resolved(result.readings, result.readings_stderr)):
        yield "readings", LeftOut("The readings are zero or only noise, so they have no figure.")
    elif (channels := channels_of(result)) is not None:
        yield "readings", _against_distance(result, channels, has_data)
    else:
        yield "readings", _against_time(result, has_data)


def _against_distance(result: Result, channels: Channels, has_data: bool) -> Figure:
    """Colours tell frequencies apart, or else sources. Shapes tell sources apart."""
    frequencies = result.arrays.get("frequencies", np.zeros(1))
    columns, several = 1 + bool(frequencies.any()), len(frequencies) > 1
    what = "fit (filled) and data (circles)" if has_data else "readings, with 2 standard errors"
    if not several and frequencies.any():
        what = captions.joined(what, captions.frequency(result, 0))
    figure = new_figure(captions.title(result, what), 1.6 + 4.8 * columns, 4.3)
    amplitude, *phase = figure.subplots(1, columns, squeeze=False, sharex=True)[0]
    x = channels.distances
    label = captions.with_unit("distance from the source", captions.unit(result, "length"))
    if not np.isfinite(x).all():
        x, label = channels.detectors, "detector"
        channels = channels._replace(half_widths=np.zeros(len(x)))
        amplitude.locator_params(axis="x", integer=True, min_n_ticks=1)
    amplitude.set(xlabel=label, ylabel="amplitude detected" if phase else "mass detected")
    sources = np.unique(channels.sources)
    # Too many sources to tell apart are drawn as one.
    series = np.searchsorted(sources, channels.sources) * (len(sources) <= len(_MARKERS))
    for number, frequency in enumerate(frequencies):
        values, data = channels.values[:, number], channels.data[:, number]
        errors, sizes = 2 * channels.stderr[:, number], np.abs(values)
        plots = [(amplitude, _positive(sizes), errors, _positive(np.abs(data)))]
        if frequency:
            phases = _phases(values, errors / 2, x if label != "detector" else None)
            measured = phases - np.angle(data * np.conj(values))
            plots.append((phase[0], phases, errors / _positive(sizes), measured))
        for own in np.unique(series):
            rows, colour = series == own, f"C{number if several else own}"
            style: dict[str, Any] = {"marker": _MARKERS[own], "color": colour, "linewidth": 1}
            style["markersize"] = max(6.5 - 2 * number, 3) if several else 4.5  # amplitudes overlap
            widths = channels.half_widths[rows] if channels.half_widths.any() else None
            for axes, y, bars, circles in plots:
                axes.errorbar(x[rows], y[rows], bars[rows], widths, linestyle="none", **style)
                if has_data:
                    axes.plot(x[rows], circles[rows], "o", color=colour, fillstyle="none", ms=11)
    _scale_amplitudes(amplitude, channels)
    for axes in phase:
        axes.set(xlabel=label, ylabel=captions.PHASE)
        axes.set_title("these bars are upper bounds", fontsize=9)
    for axes in (amplitude, *phase):
        axes.grid(color="0.92")
    _name_series(figure, result, sources if series.any() else sources[:0], several)
    return figure


def _positive(sizes: Array) -> Array:
    return np.where(sizes > 0, sizes, np.nan)


def _phases(values: Array, stderr: Array, distances: Array | None) -> Array:
    """NaN where a reading is only noise."""
    phases, rows = np.full(len(values), np.nan), np.flatnonzero(resolved(values, stderr))
    if distances is None:
        phases[rows] = delay(values[rows])
    else:
        rows = rows[np.argsort(distances[rows], kind="stable")]
        phases[rows] = rising_delay(values[rows])
    return phases


def _log_scale(axes: Any, sizes: Array) -> None:
    axes.set_yscale("log")
    axes.set_ylim(sizes.min() / 3, sizes.max() * 3)  # a bar that reaches zero runs off it


def _scale_amplitudes(axes: Any, channels: Channels) -> None:
    sizes = np.abs([channels.values, channels.data])
    if (sizes := sizes[sizes > 0]).size:
        _log_scale(axes, sizes)
    if dark := np.count_nonzero(~channels.values.any(axis=1)):
        axes.set_title(f"no light reached {dark} of the {len(channels.values)}", fontsize=9)


def _name_series(figure: Figure, result: Result, sources: Array, by_frequency: bool) -> None:
    handles = []
    if by_frequency and len(result.frequencies) <= 10:
        for n in range(len(result.frequencies)):
            label = captions.frequency(result, n)
            handles.append(Line2D([], [], color=f"C{n}", linewidth=4, label=label))
    for n, source in enumerate(sources):
        colour, label = "0.3" if by_frequency else f"C{n}", f"source {source}"
        handles.append(Line2D([], [], color=colour, marker=_MARKERS[n], linewidth=0, label=label))
    if handles:
        figure.legend(handles=handles, loc="outside right center", fontsize=9, frameon=False)


def _against_time(result: Result, has_data: bool) -> Figure:
    """Time curves, or one point a detector where there is one gate. Circles are the data."""
    parts = parts_with(result, "readings")[:_MOST_EXPERIMENTS]
    columns = min(len(parts), 4) or 1
    rows = math.ceil(len(parts) / columns) or 1
    what = "fit (lines) and data (circles)" if has_data else "readings, with 2 standard errors"
    figure = new_figure(captions.title(result, what), 2 + 3.6 * columns, 0.7 + 3.1 * rows)
    time = captions.with_unit("time", captions.unit(result, "time"))
    for place, (_, caption, arrays) in enumerate(parts, 1):
        axes = figure.add_subplot(rows, columns, place, title=caption, ylabel="mass detected")
        values, stderr, gates = arrays["readings"], arrays["readings_stderr"], arrays["gates"]
        data = arrays.get("readings_target")
        if data is not None and "gains" in arrays:
            data = data / arrays["gains"][:, None]
        x = (gates[1:] + gates[:-1]) / 2
        axes.set_xlabel(f"{time}, at the middle of each gate")
        if len(x) == 1:
            x, values, stderr = np.arange(len(values)), values.T, stderr.T
            data = None if data is None else data.T
            axes.set_xlabel("detector")
            axes.locator_params(axis="x", integer=True, min_n_ticks=1)
        positive = values[values > 0]
        logarithmic = positive.size and positive.max() > 30 * positive.min()
        for n, curve in enumerate(_positive(values) if logarithmic else values):
            bars = None if has_data else 2 * stderr[n]
            axes.errorbar(
                x, curve, bars, marker=".", color=f"C{n}", linewidth=1, label=f"detector {n}"
            )
            if data is not None and n < len(data):
                circles = _positive(data[n]) if logarithmic else data[n]
                axes.plot(x[: len(circles)], circles, "o", color=f"C{n}", fillstyle="none")
        if logarithmic:
            _log_scale(axes, positive if data is None else np.append(positive, data[data > 0]))
            if (values == 0).any():
                axes.set_ylabel("mass detected, where not zero")
        if place == 1 and 1 < len(values) <= 10:
            figure.legend(loc="outside right center", fontsize=8, frameon=False)
    return figure
