"""What to draw: fields in groups, and the body that they lie in."""

from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

from rtegrad._model.arrays import Array

Scale = Literal["linear", "log", "phase"]


class Panel(NamedTuple):
    title: str
    values: Array
    stderr: Array | None = None
    through: Array | None = None  # a point for its slices, in place of the figure's
    series: int | None = None  # curves of one series have one colour


class Group(NamedTuple):
    """Panels of one quantity. They share one colour scale, or in 1D one set of axes.

    `log` shows the modulus and `phase` the delay. Both leave out cells that are only noise.
    """

    quantity: str
    panels: Sequence[Panel]
    signed: bool = False  # a diverging scale, centred on zero
    scale: Scale = "linear"
    tissues: Mapping[int, str] | None = None  # the values are labels, and these are their names


class Mark(NamedTuple):
    """A source or a detector."""

    position: Array
    is_source: bool
    label: str = ""
    ring: tuple[float, float] | None = None  # its inner and outer radii


class Scene(NamedTuple):
    """What all panels of a figure share."""

    unit: str = ""  # of length
    labels: Array | None = None  # 0 is left blank, and tissues are outlined
    marks: Sequence[Mark] = ()
