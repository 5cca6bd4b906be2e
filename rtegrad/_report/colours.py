"""From a group's values to colours."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import BoundaryNorm, ListedColormap, LogNorm, Normalize, SymLogNorm

from rtegrad._model.arrays import Array
from rtegrad._report.channels import delay
from rtegrad._report.groups import Group, Panel
from rtegrad._report.noise import resolved

MOST_DECADES = 8
_SPIKE = 0.015  # a peak over less of the cells, as at a beam, hides the rest on a linear scale
_TISSUE_COLOURS = (
    *("#e6a86c", "#56b4e9", "#f0e442", "#009e73", "#cc79a7"),
    *("#0060a0", "#d55e00", "#a6d854", "#7b5aa6", "#7a4b2a"),
)


def shown_values(group: Group, panel: Panel, cells: tuple[Any, ...] = (...,)) -> Array:
    """The numbers to draw in those cells, with NaN for a blank."""
    values = panel.values[cells]
    if group.scale == "linear":
        return values.astype(float)
    clear = resolved(values, None if panel.stderr is None else panel.stderr[cells])
    return np.where(clear, np.abs(values) if group.scale == "log" else delay(values), np.nan)


def tissue_colours(tissues: Mapping[int, str]) -> dict[int, Any]:
    colours: Any = _TISSUE_COLOURS
    if len(tissues) > len(colours):  # steps of the golden ratio keep neighbours apart
        colours = colormaps["turbo"](np.arange(len(tissues)) * 0.618034 % 1)
    return dict(zip(sorted(tissues), colours, strict=False))


def colour_scale(group: Group, images: Sequence[Array]) -> dict[str, Any]:
    """The `cmap` and `norm` of a group's images."""
    if group.tissues is not None:
        colours = tissue_colours(group.tissues)
        edges = np.array([*colours, max(colours) + 1]) - 0.5
        palette = ListedColormap(list(colours.values()))
        return {"cmap": palette, "norm": BoundaryNorm(edges, len(colours))}
    values = np.concatenate([image[np.isfinite(image)] for image in images])
    if group.signed:
        return {"cmap": "RdBu_r", "norm": _centred(np.abs(values))}
    low, high = (float(values.min()), float(values.max())) if values.size else (1.0, 1.0)
    if group.scale == "log":
        low = max(float(np.quantile(values, 0.01)) if values.size else 0, high / 10**MOST_DECADES)
        return {"cmap": "inferno", "norm": LogNorm(min(low, high / 10), high)}
    high = high if high > low else low + (abs(low) or 1.0)
    wraps = group.scale == "phase" and high - low > 1.8 * math.pi
    return {"cmap": "twilight_shifted" if wraps else "viridis", "norm": Normalize(low, high)}


def _centred(sizes: Array) -> Normalize:
    limit = float(sizes.max(initial=0)) or 1.0
    if sizes.any() and np.mean(sizes > limit / 4) < _SPIKE:
        return SymLogNorm(10 ** math.floor(math.log10(limit) - 2), vmin=-limit, vmax=limit)
    return Normalize(-limit, limit)
