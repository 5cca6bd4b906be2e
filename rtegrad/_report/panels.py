"""Fields drawn as curves in 1D, images in 2D, and slices in 3D."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.colors import Normalize, SymLogNorm
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.ticker import ScalarFormatter

from rtegrad._model.arrays import Array
from rtegrad._model.grid import AXES

_MOST_COLUMNS = 5
_SPIKE = 10  # a peak this far above the rest, as at a beam, would hide it on a linear scale


class Panel(NamedTuple):
    title: str
    values: Array
    stderr: Array | None = None


class Group(NamedTuple):
    """Panels of one quantity. They share one colour scale, or in 1D one set of axes."""

    quantity: str
    panels: Sequence[Panel]
    signed: bool = False  # a diverging scale, centred on zero


class Mark(NamedTuple):
    position: Array
    marker: str
    label: str = ""


def new_figure(title: str, width: float, height: float) -> Figure:
    figure = Figure(figsize=(width, height), layout=ConstrainedLayoutEngine(wspace=0.08))
    figure.suptitle(title if len(title) <= 90 else title[:87] + "...", parse_math=False)
    return figure


def field_figure(
    title: str, bounds: Array, groups: Sequence[Group], marks: Sequence[Mark] = ()
) -> Figure:
    """In 3D, the slices pass through the largest value of the first signed group, if any.

    Marks are drawn on maps, and projected onto slices.
    """
    if len(bounds) == 1:
        figure = new_figure(title, 0.8 + 5.2 * len(groups), 3.9)
        for place, group in enumerate(groups, 1):
            draw_curves(figure.add_subplot(1, len(groups), place), bounds[0], group)
        return figure

    leading = next((group for group in groups if group.signed), groups[0]).panels[0].values
    cuts = _cuts(bounds, leading)
    columns = count = sum(len(group.panels) for group in groups)
    if count > _MOST_COLUMNS and len(cuts) == 1:
        columns = math.ceil(count / math.ceil(count / 4))
    bands = math.ceil(count / columns)
    width, height = np.ptp(bounds[:2], axis=1)
    band_height = 0.8 + 2.2 * (height / width if len(cuts) == 1 and 1 < width / height < 3 else 1)
    size = (3.1 * columns + 1.0 * len(groups) + 0.3, band_height * bands * len(cuts) + 0.5)
    figure = new_figure(title, *size)
    grid = figure.add_gridspec(bands * len(cuts), columns)
    place = 0
    for group in groups:
        scale, drawn = _colour_scale(group), []
        for panel in group.panels:
            band, column = divmod(place, columns)
            place += 1
            for row, (caption, index, shown) in enumerate(cuts):
                axes = figure.add_subplot(grid[band * len(cuts) + row, column])
                extent = tuple(bounds[shown].ravel())
                sides = np.ptp(bounds[shown], axis=1)
                aspect: Any = "equal" if sides.max() < 3 * sides.min() else "auto"
                image = axes.imshow(
                    panel.values[index].T, origin="lower", extent=extent, aspect=aspect, **scale
                )
                axes.set(xlabel=f"${AXES[shown[0]]}$", ylabel=f"${AXES[shown[1]]}$")
                axes.set_title(", ".join(filter(None, (panel.title, caption))), fontsize=10, pad=9)
                _draw_marks(axes, marks, shown)
                drawn.append(axes)
        shrink = 0.85 if len(cuts) * bands == 1 else 0.6
        bar = figure.colorbar(image, ax=drawn, label=group.quantity, shrink=shrink, aspect=25)
        if isinstance(bar.formatter, ScalarFormatter):
            bar.formatter.set_powerlimits((-3, 4))
    return figure


def _draw_marks(axes: Any, marks: Sequence[Mark], shown: list[int]) -> None:
    style = {"color": "white", "markeredgecolor": "black", "clip_on": False, "zorder": 5}
    for mark in marks:
        x, y = mark.position[shown]
        axes.plot(x, y, mark.marker, markersize=11, scalex=False, scaley=False, **style)
        axes.text(x, y, mark.label, ha="center", va="center_baseline", fontsize=6.5, zorder=6)


def draw_curves(axes: Any, bounds: Array, group: Group) -> None:
    for panel in group.panels:
        edges = np.linspace(bounds[0], bounds[1], len(panel.values) + 1)
        x = (edges[1:] + edges[:-1]) / 2
        style: dict[str, Any] = {"marker": "o" if len(x) < 12 else None, "linewidth": 1.4}
        if panel.title in ("reference", "truth"):
            style |= {"color": "black", "linestyle": "--", "zorder": 3}
        banded = panel.stderr is not None and panel.stderr.any()
        label = panel.title + (r" $\pm$ 2 standard errors" if banded else "")
        (line,) = axes.plot(x, panel.values, label=label.strip(), **style)
        if panel.stderr is not None and banded:
            low, high = panel.values - 2 * panel.stderr, panel.values + 2 * panel.stderr
            axes.fill_between(x, low, high, color=line.get_color(), alpha=0.25, linewidth=0)
    if group.signed:
        axes.axhline(0, color="0.7", linewidth=0.6, zorder=0)
    axes.set(xlabel="$x$", ylabel=group.quantity, xlim=tuple(bounds))
    if 0 < len(axes.get_legend_handles_labels()[1]) <= 10:
        axes.legend(fontsize=8, edgecolor="none")


def _cuts(bounds: Array, leading: Array) -> list[tuple[str, tuple[Any, ...], list[int]]]:
    """For each row of images: a caption, the index that takes it, and the axes that it shows."""
    if len(bounds) == 2:
        return [("", (...,), [0, 1])]
    peak = np.unravel_index(np.argmax(np.nan_to_num(np.abs(leading))), leading.shape)
    cuts = []
    for axis in (2, 1, 0):
        low, high = bounds[axis]
        position = low + (peak[axis] + 0.5) * (high - low) / leading.shape[axis]
        index = (*[slice(None)] * axis, peak[axis])
        others = [other for other in range(3) if other != axis]
        cuts.append((f"${AXES[axis]}$ = {position:.3g}", index, others))
    return cuts


def _colour_scale(group: Group) -> dict[str, Any]:
    values = np.nan_to_num(np.array([panel.values for panel in group.panels]))
    if group.signed:
        limit = float(np.abs(values).max()) or 1.0
        scale = Normalize(-limit, limit)
        if values.any() and limit > _SPIKE * np.quantile(np.abs(values[values != 0]), 0.99):
            scale = SymLogNorm(10 ** math.floor(math.log10(limit) - 2), vmin=-limit, vmax=limit)
        return {"cmap": "RdBu_r", "norm": scale, "interpolation": "nearest"}
    low, high = float(values.min()), float(values.max())
    high = high if high > low else low + (abs(low) or 1.0)
    return {"cmap": "viridis", "vmin": low, "vmax": high, "interpolation": "nearest"}
