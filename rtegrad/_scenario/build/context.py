"""What the builders share while one scenario is resolved."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from rtegrad._input.units import LIGHT, METRES, SECONDS
from rtegrad._model.arrays import Array
from rtegrad._model.grid import Grid
from rtegrad._model.medium import Medium
from rtegrad._model.surface import Surface
from rtegrad._scenario.read.document import Document
from rtegrad._scenario.read.report import Report, available
from rtegrad._scenario.schema.keys import Modulation, Root, Time

_Value = TypeVar("_Value")


@dataclass
class Context:
    document: Document
    root: Root
    report: Report
    inherited: dict[Hashable, Any]  # what the scenario that this one derives from kept
    kept: dict[Hashable, Any] = field(default_factory=dict)
    resolved: dict[str, Any] = field(default_factory=dict)  # by key, where it differs from given
    valid_grid: Grid | None = None
    valid_surface: Surface | None = None  # its medium has only the labels
    valid_medium: Medium | None = None
    first_volume: tuple[str, Array] | None = None  # its key, and its corner in metres

    @property
    def surface(self) -> Surface:
        return available(self.valid_surface)

    @property
    def speed(self) -> float:
        """The scenario's, or else light's in vacuum if it names its units, or else 1."""
        units, given = self.root.units, self.root.medium.speed
        return given or (LIGHT * SECONDS[units.time] / METRES[units.length] if units else 1.0)

    @property
    def final_time(self) -> float:
        return self.root.time.final if isinstance(self.root.time, Time) else math.inf

    @property
    def frequencies(self) -> tuple[float, ...]:
        return tuple(self.root.time.frequencies) if isinstance(self.root.time, Modulation) else ()

    @property
    def wavenumbers(self) -> Array:
        return 2 * math.pi * np.array(self.frequencies, dtype=float) / self.speed

    @property
    def grid(self) -> Grid:
        return available(self.valid_grid)

    def keep(self, identity: Hashable, make: Callable[[], _Value]) -> _Value:
        """Make something slow only once, for this scenario and those derived from it."""
        if identity not in self.kept:
            known = identity in self.inherited
            self.kept[identity] = self.inherited[identity] if known else make()
        return self.kept[identity]
