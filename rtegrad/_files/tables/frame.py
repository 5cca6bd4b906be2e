"""What a scenario knows of the data that a table must give: their axes, and where those lie."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rtegrad._input.value_checks import Layout
from rtegrad._model.arrays import Array
from rtegrad._model.grid import Grid

TIMES = ("time", "start", "centre", "end")


class Axis(NamedTuple):
    name: str
    length: int
    is_optional: bool = False  # data without it hold for all of its places
    quantities: tuple[str, ...] = ()  # that place a value on it; the first one is its index


class Units(NamedTuple):
    """The scenario's units of length and time."""

    metres: float
    seconds: float


@dataclass(frozen=True)
class Optodes:
    grid: Grid
    sources: tuple[tuple[float, ...], ...]
    detectors: tuple[tuple[float, ...], ...]
    radii: tuple[tuple[float, float], ...]  # the inner and the outer

    @cached_property
    def _arrays(self) -> tuple[Array, Array]:
        return np.array(self.detectors), np.array(self.radii)

    def distances(self, source: int) -> tuple[Array, Array]:
        """Each detector's distance from the source, and half its width if it lies around it."""
        positions, radii = self._arrays
        apart = self.grid.distances(positions, np.array(self.sources[source]))
        is_around = apart <= 1e-3 * radii[:, 1]
        middles, halves = radii.mean(axis=1), np.ptp(radii, axis=1) / 2
        return np.where(is_around, middles, apart), halves * is_around


@dataclass(frozen=True)
class Frame:
    layout: Layout
    units: Units | None = None  # None if the scenario names none
    gates: tuple[float, ...] = ()  # their edges, if the light is a pulse
    frequencies: tuple[float, ...] = ()
    optodes: Optodes | None = None  # None if a source has no position
    is_coefficient: bool = False  # its values are per unit of length

    @property
    def is_of_cells(self) -> bool:
        return self.layout.bounds is not None

    @cached_property
    def axes(self) -> tuple[Axis, ...]:
        """In the order of the array that is read."""
        layout = self.layout
        if self.is_of_cells:
            sides = zip(layout.axes, layout.shape, strict=True)
            return (
                *([Axis("frequency", layout.frequencies, True)] if layout.frequencies else []),
                *(Axis(name, count, False, (f"i{name}", name)) for name, count in sides),
                *([Axis("bin", layout.bins, True)] if layout.bins else []),
            )
        detectors, columns = layout.shape
        last = Axis("gate", columns, False, ("gate", "frequency", *(TIMES if self.gates else ())))
        if self.frequencies or layout.complex:
            last = Axis("frequency", columns, False, ("frequency", "gate"))
        return (
            Axis("source", layout.sources or 1, True, ("source",)),
            Axis("detector", detectors, False, ("detector", "distance")),
            last,
        )

    @property
    def header_advice(self) -> str:
        """How to write a table of readings that leaves no doubt."""
        names = [axis.name for axis in self.axes if axis.length > 1 or axis.name == "detector"]
        advice = f"Give the header {','.join(names)},value and a row for each reading."
        if "gate" not in names:
            return f"{advice} A column named distance may stand for detector."
        return (
            f"{advice} Number the gates from 0, or give a column named time; each is final/gates "
            "wide, unless gates lists their edges."
        )

    def axis_of(self, quantity: str) -> Axis | None:
        return next((axis for axis in self.axes if quantity in axis.quantities), None)

    def centres(self, axis: Axis) -> Array:
        """Of the cells along an axis of space."""
        assert self.layout.bounds is not None
        low, high = self.layout.bounds[self.layout.axes.index(axis.name)]
        return low + (np.arange(axis.length) + 0.5) * (high - low) / axis.length
