"""What the builders share while one scenario is resolved."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, TypeVar

from rtegrad._model.grid import Grid
from rtegrad._scenario.read.document import Document
from rtegrad._scenario.read.report import Report, available
from rtegrad._scenario.schema.keys import Root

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

    @property
    def grid(self) -> Grid:
        return available(self.valid_grid)

    def keep(self, identity: Hashable, make: Callable[[], _Value]) -> _Value:
        """Make something slow only once, for this scenario and those derived from it."""
        if identity not in self.kept:
            known = identity in self.inherited
            self.kept[identity] = self.inherited[identity] if known else make()
        return self.kept[identity]
