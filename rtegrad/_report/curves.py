"""Fields of one dimension, as curves."""

import math
from typing import Any

import numpy as np

from rtegrad._model.arrays import Array
from rtegrad._report.captions import with_unit
from rtegrad._report.colours import MOST_DECADES, shown_values, tissue_colours
from rtegrad._report.groups import Group, Panel, Scene
from rtegrad._report.overlays import draw_mark


def draw_curves(axes: Any, bounds: Array, group: Group, scene: Scene | None = None) -> None:
    scene = scene or Scene()
    axes.set(xlabel=with_unit("$x$", scene.unit), ylabel=group.quantity, xlim=tuple(bounds))
    if group.tissues is not None:
        _draw_layers(axes, bounds, group, scene)
        return
    peak = max(_draw_curve(axes, bounds, group, panel, scene) for panel in group.panels)
    if group.scale == "log" and peak > 0:
        axes.set_yscale("log")
        axes.set_ylim(max(axes.get_ylim()[0], peak / 10**MOST_DECADES), 2 * peak)
    if group.signed:
        axes.axhline(0, color="0.7", linewidth=0.6, zorder=0)
    if scene.labels is not None:
        edges = np.linspace(bounds[0], bounds[1], len(scene.labels) + 1)[1:-1]
        for edge in edges[np.diff(scene.labels) != 0]:
            axes.axvline(edge, color="0.7", linewidth=0.6, linestyle=":", zorder=0)
    if 0 < len(axes.get_legend_handles_labels()[1]) <= 12:
        axes.legend(fontsize=8, edgecolor="none")


def _draw_curve(axes: Any, bounds: Array, group: Group, panel: Panel, scene: Scene) -> float:
    """Returns its largest value."""
    values = shown_values(group, panel)
    stderr = None if group.scale == "phase" else panel.stderr  # it is mostly the amplitude's
    if scene.labels is not None:
        values[scene.labels == 0] = np.nan
    if group.scale == "phase" and (known := np.isfinite(values)).any():
        # Whole turns are counted from where the light is brightest.
        sizes, unwrapped = np.abs(panel.values[known]), np.unwrap(values[known])
        values[known] = unwrapped - (unwrapped - values[known])[sizes.argmax()]
    edges = np.linspace(bounds[0], bounds[1], len(values) + 1)
    x = (edges[1:] + edges[:-1]) / 2
    style: dict[str, Any] = {"marker": "o" if len(x) < 12 else None, "linewidth": 1.4}
    if panel.series is not None:
        style |= {"color": f"C{panel.series}", "linestyle": ":" if panel.stderr is None else "-"}
    if panel.title in ("reference", "truth"):
        style |= {"color": "black", "linestyle": "--", "zorder": 3}
    banded = stderr is not None and stderr.any()
    label = panel.title + (r" $\pm$ 2 standard errors" if banded else "")
    (line,) = axes.plot(x, values, label=label.strip(), **style)
    if stderr is not None and banded:
        low, high = values - 2 * stderr, values + 2 * stderr
        low = np.maximum(low, values / 10) if group.scale == "log" else low
        axes.fill_between(x, low, high, color=line.get_color(), alpha=0.25, linewidth=0)
    return float(np.max(values, initial=-math.inf, where=np.isfinite(values)))


def _draw_layers(axes: Any, bounds: Array, group: Group, scene: Scene) -> None:
    labels, colours = group.panels[0].values, tissue_colours(group.tissues or {})
    edges = np.linspace(bounds[0], bounds[1], len(labels) + 1)
    starts = [0, *(np.flatnonzero(np.diff(labels)) + 1)]
    for start, end in zip(starts, [*starts[1:], len(labels)], strict=True):
        if (colour := colours.get(int(labels[start]))) is not None:
            axes.axvspan(edges[start], edges[end], color=colour, linewidth=0)
    axes.set(ylim=(0, 1), yticks=[])
    for mark in scene.marks:
        draw_mark(axes, mark, mark.position[0].clip(*bounds), 0.65 if mark.is_source else 0.35)
