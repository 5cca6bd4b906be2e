"""What is drawn over a map: the outlines of tissues, sources and detectors."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from matplotlib.patches import Annulus

from rtegrad._model.arrays import Array
from rtegrad._report.groups import Mark
from rtegrad._report.slices import Cut

_FAINT = 0.5  # the opacity of a mark that is off its slice
_NEAR = 0.03  # of the box: a mark that near a slice is on it


def draw_outlines(axes: Any, labels: Array, bounds: Array) -> None:
    """The faces between cells of different labels."""
    segments = []
    for axis, step in enumerate(np.eye(2)):
        starts = np.argwhere(np.diff(labels, axis=axis) != 0) + step
        segments.append(np.stack([starts, starts + 1 - step], axis=1))
    points = bounds[:, 0] + np.concatenate(segments) * np.ptp(bounds, axis=1) / labels.shape
    width = 0.5 if max(labels.shape) < 120 else 0.25
    lines = LineCollection(list(points), colors="0.45", linewidths=width, alpha=0.7)
    axes.add_collection(lines, autolim=False)


def draw_marks(axes: Any, marks: Sequence[Mark], bounds: Array, cut: Cut) -> None:
    """Marks that are off a slice are projected onto it, and faint."""
    hidden = [axis for axis in range(len(bounds)) if axis not in cut.shown]
    for mark in marks:
        off = (np.abs(mark.position - cut.level) > _NEAR * np.ptp(bounds, axis=1))[hidden].any()
        place = _draw_ring(axes, mark, bounds, cut) if mark.ring else mark.position[cut.shown]
        place = np.clip(place, *bounds[cut.shown].T)  # a beam may start far outside
        draw_mark(axes, mark, place[0], place[1], faint=bool(off))


def draw_mark(axes: Any, mark: Mark, x: float, y: float, faint: bool = False) -> None:
    style = _style(mark.is_source, large=bool(mark.label)) | {"clip_on": False}
    order = 5 + 2 * (not faint)
    (line,) = axes.plot(
        x, y, scalex=False, scaley=False, alpha=_FAINT if faint else 1, zorder=order, **style
    )
    line.set_in_layout(False)
    if mark.label:
        centred = {"ha": "center", "va": "center_baseline"}
        axes.text(x, y, mark.label, fontsize=6.5, zorder=order, in_layout=False, **centred)


def mark_legend(marks: Sequence[Mark]) -> list[tuple[Line2D, str]]:
    kinds = sorted({mark.is_source for mark in marks}, reverse=True)
    return [(Line2D([], [], **_style(one)), "source" if one else "detector") for one in kinds]


def _style(is_source: bool, large: bool = True) -> dict[str, Any]:
    return {
        "marker": "*" if is_source else "o",
        "markersize": (18 if is_source else 10.5) * (1 if large else 0.55),
        "color": "#ff8a80" if is_source else "white",
        "markeredgecolor": "black",
        "markeredgewidth": 0.6,
        "linestyle": "none",
    }


def _draw_ring(axes: Any, mark: Mark, bounds: Array, cut: Cut) -> Array:
    """Draw it flat on the box's nearest face. Returns a point on it, for its number."""
    assert mark.ring is not None
    (inner, outer), centre = mark.ring, mark.position[cut.shown]
    facing = int(np.abs(bounds - mark.position[:, None]).min(axis=1).argmin())
    along = np.eye(2)[int(cut.shown[0] == facing)]
    if facing not in cut.shown:
        shade: dict[str, Any] = {
            "facecolor": (1, 1, 1, 0.45 * bool(mark.label)),
            "edgecolor": "0.3",
        }
        axes.add_artist(Annulus(tuple(centre), outer, outer - inner, linewidth=0.5, **shade))
    else:
        for side in (-1, 1):
            ends = centre + side * np.outer(mark.ring, along)
            style = {"color": "0.15", "linewidth": 5, "solid_capstyle": "butt"}
            axes.plot(*ends.T, scalex=False, scaley=False, zorder=4, **style)
    places = centre + np.outer((1, -1), along) * (inner + outer) / 2
    return np.asarray(places[int((places[0] > bounds[cut.shown, 1]).any())])
