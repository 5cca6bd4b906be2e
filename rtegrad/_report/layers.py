"""Flat layers as the cells hold them, which is not always where their formula put them."""

import numpy as np

from rtegrad._model.grid import AXES
from rtegrad._report.text import printable
from rtegrad._scenario.scenario import Scenario

_MOST_LAYERS = 20


def layer_lines(scenario: Scenario) -> list[str]:
    """A line for each layer, or none unless the labels vary along just one axis."""
    grid, medium = scenario._problem.grid, scenario._problem.medium
    if (labels := medium.labels) is None:
        return []
    axes = [n for n in range(labels.ndim) if (labels != labels.take([0], n)).any()]
    if len(axes) != 1:
        return []
    (axis,) = axes
    line = labels[tuple(slice(None) if n == axis else 0 for n in range(labels.ndim))]
    faces = np.array([0, *np.flatnonzero(line[1:] != line[:-1]) + 1, len(line)])
    if len(faces) > _MOST_LAYERS + 1:
        return []
    places = grid.low[axis] + faces * grid.spacing[axis]
    places[np.abs(places) < 1e-9 * grid.spacing[axis]] = 0  # or rounding would print as 1e-17
    unit = f" {scenario._units['length']}" if scenario._units else ""
    names = {0: "outside"} | medium.tissues
    lines = [f"Layers, with each interface on a face of the {grid.spacing[axis]:g}{unit} cells:"]
    for label, low, high in zip(line[faces[:-1]].tolist(), places, places[1:], strict=False):
        name = " ".join(printable(names.get(label, f"label {label}")).split())
        lines.append(f"  {name}: {AXES[axis]} from {low:g} to {high:g}{unit}")
    return lines
