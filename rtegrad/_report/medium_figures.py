"""The medium, with the sources and detectors on it."""

import numpy as np

from rtegrad._model.arrays import Array
from rtegrad._report import captions
from rtegrad._report.fields import Figures, draw_fields, optodes
from rtegrad._report.groups import Group, Mark, Panel
from rtegrad._report.slices import into_body
from rtegrad._results.result import Result

_FIELDS = ("sigma", "absorption", "index", "anisotropy")


def medium_figures(result: Result, always: bool = False) -> Figures:
    """Unless `always`, a medium without labels is drawn only to show where things are on it."""
    arrays, marks = result.arrays, optodes(result)
    if "labels" in arrays:
        named = result.summary.get("tissues", {})
        tissues = {int(label): str(name) for label, name in named.items()}
        # Without tissues, labels only tell the body from the outside.
        labels = arrays["labels"] if tissues else np.minimum(arrays["labels"], 1)
        group = Group("", [Panel("", labels)], tissues=tissues or {1: "body"})
        yield "tissues", draw_fields(result, "tissues", [group], _viewpoint(result, marks), marks)
    elif always or (marks and len(result.bounds) > 1) or {"index", "anisotropy"} & set(arrays):
        groups = [
            Group(captions.quantity(result, name), [Panel("", arrays[name])])
            for name in _FIELDS
            if name in arrays and np.ptp(arrays[name]) > 0
        ]
        what = "medium, sources (stars) and detectors (circles)" if groups and marks else "medium"
        point = _viewpoint(result, marks)
        yield "medium", draw_fields(result, what, groups or [_uniform(result)], point, marks)


def _uniform(result: Result) -> Group:
    """One tissue, named by its coefficients."""
    length = captions.unit(result, "length")
    lines = [
        f"{name} {result.arrays[name].flat[0]:.4g}" + (f"/{length}" if length else "")
        for name in captions.SYMBOLS
        if name in result.arrays
    ]
    labels = np.broadcast_to(1, result.sigma.shape)
    return Group("", [Panel("", labels)], tissues={1: "\n".join(lines)})


def _viewpoint(result: Result, marks: list[Mark]) -> Array:
    point = marks[0].position if marks else result.bounds.mean(axis=1)
    if len(result.bounds) == 3 and "labels" in result.arrays:
        return into_body(point, result.bounds, result.labels)
    return point
