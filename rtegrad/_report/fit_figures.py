"""A fit's readings against its data, with the residuals under them."""

import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from rtegrad._model.arrays import Array
from rtegrad._report import captions
from rtegrad._report.channels import channels_of
from rtegrad._report.contents import Part, parts_with
from rtegrad._report.fields import Figures
from rtegrad._report.panels import new_figure
from rtegrad._results.result import Result

_MOST_SOURCES, _COLUMNS = 8, 4
_RESIDUAL = "data / fit - 1 (%)"
_DECADES = 10


def fit_figures(result: Result) -> Figures:
    if "readings_target" not in result.arrays or not np.isfinite(result.readings_target).any():
        return
    has_curves = "gates" in result.arrays and result.gates.shape[-1] > 3
    yield "residuals", _curves(result) if has_curves else _points(result)


def _fitted(arrays: dict[str, Array]) -> tuple[Array, Array, Array]:
    """The readings with their gains, their errors, and the data. Each is NaN without data."""
    gains = arrays["gains"][..., None] if "gains" in arrays else 1
    absent = 0 * arrays["readings_target"].real
    return (
        arrays["readings"] * gains + absent,
        arrays["readings_stderr"] * np.abs(gains) + absent,
        arrays["readings_target"],
    )


def _left_out(arrays: dict[str, Array]) -> Array:
    """The data that the fit did not use."""
    return np.isfinite(arrays["readings_target"]) & (arrays.get("readings_fitted", 1) == 0)


def _crosses_caption(result: Result) -> str:
    return "crosses were not fitted" if _left_out(result.arrays).any() else ""


def _residuals(fit: Array, data: Array) -> Array:
    return 100 * (data / np.where(fit > 0, fit, np.nan) - 1)


def _curves(result: Result) -> Figure:
    every = [one for one in parts_with(result, "readings_target") if "readings" in one.arrays]
    parts = every[:_MOST_SOURCES]
    columns = min(len(parts), _COLUMNS)
    rows = math.ceil(len(parts) / columns)
    some = f"the first {len(parts)} of {len(every)} sources" if len(every) > len(parts) else ""
    what = captions.joined("fit (lines) and data (dots)", _crosses_caption(result), some)
    title = captions.title(result, what)
    figure = new_figure(title, 2.4 + 4 * columns, 0.6 + 4.4 * rows)
    grid = figure.add_gridspec(2 * rows, columns, height_ratios=[2, 1] * rows)
    handles: dict[int, Any] = {}
    for place, part in enumerate(parts):
        row, column = divmod(place, columns)
        top = figure.add_subplot(grid[2 * row, column], title=part.caption)
        handles |= _draw_curves(
            result, part, top, figure.add_subplot(grid[2 * row + 1, column], sharex=top)
        )
    if 1 < len(handles) <= 10:
        labels = [f"detector {n}" for n in sorted(handles)]
        lines = [handles[n] for n in sorted(handles)]
        figure.legend(lines, labels, loc="outside right center", fontsize=8, frameon=False)
    return figure


def _draw_curves(result: Result, part: Part, top: Any, bottom: Any) -> dict[int, Any]:
    """Returns each detector's line."""
    (fit, _, data), gates, lines = _fitted(part.arrays), part.arrays["gates"], {}
    times = ((gates[1:] + gates[:-1]) / 2)[: fit.shape[1]]
    residuals, left_out = _residuals(fit, data), _left_out(part.arrays)
    for number in np.flatnonzero(np.isfinite(data).any(axis=1)).tolist():
        style = {"color": f"C{number}", "markersize": 3, "linewidth": 1}
        (lines[number],) = top.plot(times, np.where(fit[number] > 0, fit[number], np.nan), **style)
        shown = np.where(data[number] > 0, data[number], np.nan)
        crossed = left_out[number]
        for axes, values, marker in ((top, shown, "o"), (bottom, residuals[number], ".-")):
            axes.plot(times, np.where(crossed, np.nan, values), marker, **style)
            axes.plot(times[crossed], values[crossed], "x", **style | {"markersize": 4})
    _log_scale(top, data)
    top.set_ylabel("reading, as the data are")
    top.tick_params(labelbottom=False)
    bottom.set_xlabel(captions.with_unit("time", captions.unit(result, "time")))
    _residual_scale(bottom, residuals[~left_out], _RESIDUAL)
    return lines


def _points(result: Result) -> Figure:
    """Against distance where that is known, or else in the order of the channels."""
    fit, stderr, data = (one.reshape(-1, one.shape[-1]) for one in _fitted(result.arrays))
    x, label = np.arange(len(fit), dtype=float), "channel, in the order of source and detector"
    channels, read = channels_of(result), np.isfinite(result.readings).any(axis=-1).ravel()
    if channels is not None and np.isfinite(channels.distances).all():
        x[read] = channels.distances
        label = captions.with_unit("distance from the source", captions.unit(result, "length"))
    phased = bool(np.iscomplexobj(fit) and result.frequencies.any())
    what = "fit (filled) and data (circles), with the fit's 2 standard errors"
    figure = new_figure(captions.title(result, what), 7.5, 5.8 + 1.8 * phased)
    top, *bottom = figure.subplots(2 + phased, sharex=True, height_ratios=[2, 1, 1][: 2 + phased])
    top.set_title(_crosses_caption(result), fontsize=9)
    sizes, measured = np.abs(fit), np.abs(data) if np.iscomplexobj(data) else data
    lit = np.where(sizes > 0, sizes, np.nan)
    for column in range(fit.shape[1]):
        name = captions.frequency(result, column) if np.iscomplexobj(fit) else f"gate {column}"
        style: dict[str, Any] = {"color": f"C{column}", "linestyle": "none", "marker": "o", "ms": 3}
        top.plot(x, lit[:, column], label=name, **style)
        top.plot(
            x,
            np.where(measured > 0, measured, np.nan)[:, column],
            **style | {"ms": 7, "fillstyle": "none", "mew": 0.6},
        )
        bars = 200 * stderr[:, column] / lit[:, column]
        bottom[0].errorbar(x, _residuals(sizes, measured)[:, column], bars, elinewidth=0.5, **style)
        if phased and result.frequencies[column]:
            bottom[1].plot(x, -np.angle(data * np.conj(fit))[:, column], **style)
    rows, columns = np.nonzero(_left_out(result.arrays).reshape(fit.shape) & (measured > 0))
    top.plot(x[rows], measured[rows, columns], "x", color="0.2", ms=5, mew=0.6)
    _log_scale(top, measured)
    top.set_ylabel("amplitude" if phased else "reading")
    _residual_scale(bottom[0], _residuals(sizes, measured), _RESIDUAL)
    if phased:
        _residual_scale(bottom[1], np.angle(data * np.conj(fit)), "data - fit, phase (rad)")
    bottom[-1].set_xlabel(label)
    if 1 < fit.shape[1] <= 10:
        top.legend(fontsize=8, frameon=False)
    return figure


def _log_scale(axes: Any, data: Array) -> None:
    if (positive := data[data > 0]).size:
        axes.set_yscale("log")
        axes.set_ylim(max(positive.min(), positive.max() / 10**_DECADES) / 2, 2 * positive.max())


def _residual_scale(axes: Any, residuals: Array, label: str) -> None:
    """A few wild ones, of readings that are only noise, run off it."""
    axes.axhline(0, color="0.6", linewidth=0.6, zorder=0)
    axes.set_ylabel(label)
    sizes = np.abs(residuals[np.isfinite(residuals)])
    if sizes.any():
        reach = min(1.3 * sizes.max(), 3 * np.quantile(sizes, 0.9)) or sizes.max()
        axes.set_ylim(-reach, reach)
