"""Lays out fields: curves in 1D, images in 2D, and a row of three slices for each in 3D."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.patches import Patch
from matplotlib.ticker import ScalarFormatter

from rtegrad._model.arrays import Array
from rtegrad._model.grid import AXES
from rtegrad._report.captions import joined, with_unit
from rtegrad._report.colours import colour_scale, shown_values, tissue_colours
from rtegrad._report.curves import draw_curves
from rtegrad._report.groups import Group, Panel, Scene
from rtegrad._report.overlays import draw_marks, draw_outlines, mark_legend
from rtegrad._report.slices import Cut, cuts_through, peak_of

_MOST_COLUMNS = 5
_MOST_NAMES = 48
_THINNEST = 8  # a side shorter than the longest by more than this is stretched
_UNRESOLVED = "0.88"  # the grey of a cell that is only noise


def new_figure(title: str, width: float, height: float) -> Figure:
    figure = Figure(figsize=(width, height), layout=ConstrainedLayoutEngine(wspace=0.08))
    title = title if len(title) <= 90 else title[:87] + "..."
    size = min(12, 125 * width / max(len(title), 1))
    figure.suptitle(title, parse_math=False, fontsize=size)
    return figure


def field_figure(
    title: str,
    bounds: Array,
    groups: Sequence[Group],
    scene: Scene | None = None,
    through: Array | None = None,
) -> Figure:
    """Slices pass `through` a point: by default the peak of the first signed group, if any."""
    scene = scene or Scene()
    if len(bounds) == 1:
        height = 3.9 if groups[0].tissues is None else 2.4
        figure = new_figure(title, 0.8 + 5.2 * len(groups), height)
        for place, group in enumerate(groups, 1):
            draw_curves(figure.add_subplot(1, len(groups), place), bounds[0], group, scene)
    else:
        figure = _maps(title, bounds, groups, scene, through)
    for group in groups:
        if group.tissues is not None:
            _name_tissues(figure, group, scene)
    return figure


def _maps(
    title: str, bounds: Array, groups: Sequence[Group], scene: Scene, through: Array | None
) -> Figure:
    panels = [panel for group in groups for panel in group.panels]
    if len(bounds) == 2:
        figure, places = _image_grid(title, bounds, groups)
        cuts: list[Sequence[Cut]] = [[Cut([0, 1])]] * len(panels)
    else:
        figure, places = _slice_grid(title, bounds, len(panels))
        if through is None:
            leading = next((group for group in groups if group.signed), groups[0]).panels[0]
            through = peak_of(leading.values, bounds, leading.stderr)
        points = (through if one.through is None else one.through for one in panels)
        cuts = [cuts_through(one, bounds, panels[0].values.shape, scene.unit) for one in points]
    rows = iter(zip(cuts, places, strict=True))
    for group in groups:
        views = [
            (panel, cut, figure.add_subplot(place))
            for panel in group.panels
            for cut, place in zip(*next(rows), strict=True)
        ]
        _draw_group(figure, bounds, group, scene, views)
    return figure


def _drawn_sides(bounds: Array) -> Array:
    """The box's sides on paper, as shares of the longest."""
    sides = np.ptp(bounds, axis=1)
    shares = sides / sides.max()
    return np.where(shares * _THINNEST < 1, 0.5, shares)


def _image_grid(title: str, bounds: Array, groups: Sequence[Group]) -> tuple[Figure, list[Any]]:
    columns = count = sum(len(group.panels) for group in groups)
    rows = 1
    if count > _MOST_COLUMNS:
        # Each group starts a row, so that its colour bar stands beside its own panels.
        most = max(len(group.panels) for group in groups)
        columns = math.ceil(most / math.ceil(most / 4))
        rows = sum(math.ceil(len(group.panels) / columns) for group in groups)
    width, height = _drawn_sides(bounds) * (2.25 if groups[0].tissues is None else 3.2)
    bars = len(groups) if rows == 1 else 1
    size = ((max(width, 1.4) + 0.8) * columns + bars + 0.3, (max(height, 1.3) + 0.8) * rows + 0.4)
    figure = new_figure(title, *size)
    grid, places, place = figure.add_gridspec(rows, columns), [], 0
    for group in groups:
        places += [[grid[place + number]] for number in range(len(group.panels))]
        place += len(group.panels) + (-len(group.panels) % columns if rows > 1 else 0)
    return figure, places


def _slice_grid(title: str, bounds: Array, rows: int) -> tuple[Figure, list[Any]]:
    """All three slices have one scale."""
    x, y, z = 2.9 * _drawn_sides(bounds)
    width, height = max(2 * x + y, 5.5) + 3.7, max(y, z, 1.4) + 1.0
    figure = new_figure(title, width, height * rows + 0.4)
    grid = figure.add_gridspec(rows, 3, width_ratios=(x, x, y), wspace=0.03)
    return figure, [[grid[row, column] for column in range(3)] for row in range(rows)]


def _draw_group(
    figure: Figure, bounds: Array, group: Group, scene: Scene, views: list[tuple[Panel, Cut, Any]]
) -> None:
    images = [shown_values(group, panel, cut.cells) for panel, cut, _ in views]
    if scene.labels is not None:
        for values, (_, cut, _) in zip(images, views, strict=True):
            values[scene.labels[cut.cells] == 0] = np.nan
    scale = colour_scale(group, images)
    stretch = _drawn_sides(bounds) / np.ptp(bounds, axis=1)
    for values, (panel, cut, axes) in zip(images, views, strict=True):
        across, up = cut.shown
        aspect = stretch[up] / stretch[across]
        frame = {"origin": "lower", "interpolation": "nearest", "aspect": aspect}
        frame["extent"] = tuple(bounds[cut.shown].ravel())
        labels = None if scene.labels is None else scene.labels[cut.cells]
        if group.scale != "linear":
            body = np.ones((1, 1)) if labels is None else np.where(labels.T, 1, np.nan)
            axes.imshow(body, cmap=ListedColormap([_UNRESOLVED]), **frame)
        image = axes.imshow(values.T, **frame, **scale)
        if labels is not None and group.tissues is None:
            draw_outlines(axes, labels, bounds[cut.shown])
        draw_marks(axes, scene.marks, bounds, cut)
        if group.tissues is not None and len(bounds) == 2:
            axes.set_anchor("W")  # or the layout finds no need of a margin for its labels
        axes.set_xlabel(with_unit(f"${AXES[across]}$", scene.unit))
        axes.set_ylabel(with_unit(f"${AXES[up]}$", scene.unit))
        remark = "" if math.isclose(aspect, 1) else "not to scale"
        axes.set_title(joined(panel.title, cut.caption, remark), fontsize=10, pad=9)
    if group.tissues is None:
        _add_bar(figure, image, group, [axes for _, _, axes in views])


def _add_bar(figure: Figure, image: Any, group: Group, beside: list[Any]) -> None:
    rows = len({axes.get_subplotspec().rowspan.start for axes in beside})
    shape: dict[str, Any] = {"shrink": 0.85 if rows == 1 else 0.7, "aspect": 22 * math.sqrt(rows)}
    pad = 0.05 if len(beside) < 3 else 0.02
    extend = "min" if group.scale == "log" else "neither"
    bar = figure.colorbar(image, ax=beside, label=group.quantity, pad=pad, extend=extend, **shape)
    if isinstance(bar.formatter, ScalarFormatter):
        bar.formatter.set_powerlimits((-3, 4))


def _name_tissues(figure: Figure, group: Group, scene: Scene) -> None:
    names = group.tissues or {}
    colours = list(tissue_colours(names).items())[:_MOST_NAMES]
    entries: list[Any] = [(Patch(color=colour), names[label][:40]) for label, colour in colours]
    entries += mark_legend(scene.marks)
    columns = math.ceil(len(entries) / (4 * figure.get_figheight() - 2))
    figure.set_figwidth(figure.get_figwidth() + 1.6 * columns - 1)
    handles, words = zip(*entries, strict=True)
    style = {"ncols": columns, "fontsize": 9, "frameon": False}
    for text in figure.legend(handles, words, loc="outside right center", **style).get_texts():
        text.set_parse_math(False)
