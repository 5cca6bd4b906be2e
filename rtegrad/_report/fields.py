"""Fields drawn in a result's own setting: its units, its body, its sources and detectors."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from rtegrad._model.arrays import Array
from rtegrad._report import captions
from rtegrad._report.contents import Part, is_tissue, parts_with
from rtegrad._report.groups import Group, Mark, Scene
from rtegrad._report.panels import field_figure
from rtegrad._results.result import Result

_MOST_MARKS = 200


class LeftOut(NamedTuple):
    """Stands for a figure that would show nothing."""

    note: str


Figures = Iterator[tuple[str, Figure | LeftOut]]  # by the stems of their files


def draw_fields(
    result: Result,
    what: str,
    groups: Sequence[Group],
    through: Array | None = None,
    marks: Sequence[Mark] | None = None,
) -> Figure:
    """In 3D the slices pass `through` a point, or else the peak. Tissue shows its optodes."""
    if marks is None:
        marks = [mark._replace(label="") for mark in optodes(result)] if is_tissue(result) else []
    scene = Scene(captions.unit(result, "length"), result.arrays.get("labels"), marks)
    return field_figure(captions.title(result, what), result.bounds, groups, scene, through)


def optodes(result: Result) -> list[Mark]:
    """Every point and beam, and the detectors of the first experiment that has any."""
    marks = []
    if "source_position" in result.arrays:
        rows = result.source_position.reshape(-1, len(result.bounds))
        marks += [Mark(row, True, str(n) if len(rows) > 1 else " ") for n, row in enumerate(rows)]
    for part in parts_with(result, "readings")[:1]:
        inner, outer = (part.arrays.get(f"detector_{name}radii") for name in ("inner_", ""))
        for n, row in enumerate(part.arrays.get("detector_positions", ())):  # older results lack it
            ring = None if inner is None or outer is None else (inner[n], outer[n])
            marks.append(Mark(row, False, str(n), ring if ring and ring[0] > 0 else None))
    return [mark for mark in marks if np.isfinite(mark.position).all()][:_MOST_MARKS]


def first_few(result: Result, parts: list[Part]) -> tuple[list[Part], str]:
    """The experiments that a figure has room for, and words for its title if that is not all."""
    most = 4 if len(result.bounds) == 3 else 12
    return parts[:most], f"the first {most} of {len(parts)}" if len(parts) > most else ""
