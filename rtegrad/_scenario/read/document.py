"""A scenario as it was written, and where each of its values came from."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from rtegrad._files.nifti import Geometry

_OVERRIDE_LABEL = "option or argument"


@dataclass(frozen=True)
class Place:
    """The line of a key or a list item, and the places of what it holds."""

    line: int
    inside: dict[str, "Place"]


class Volume(NamedTuple):
    """The NIfTI file that stands in for the domain."""

    origin: tuple[object, ...]  # its key, its name, and the override that gave it
    geometry: Geometry


@dataclass(frozen=True, eq=False)
class Document:
    tree: dict[str, Any]  # never changed: overrides copy the branches that they touch
    name: str  # for a scenario that gives none
    folder: Path  # where its relative paths start
    file: str | None = None
    places: Place | None = None
    notes: tuple[str, ...] = ()
    averaged: tuple[str, ...] = ()  # keys whose files were written in place of functions
    # Each overridden key has its own token, which tells one override of it from the next.
    overrides: dict[str, object] = field(default_factory=dict)
    typed: dict[str, str] = field(default_factory=dict)  # the other names that keys were given by
    volume: Volume | None = None

    def override_of(self, key: str) -> object | None:
        """The token of the latest override that set this key, one above it, or one of its items."""
        for changed, token in reversed(self.overrides.items()):
            is_item = changed.removeprefix(f"{key}.").replace(".", "").isdigit()
            if f"{key}.".startswith(f"{changed}.") or is_item:
                return token
        return None

    def line_of(self, key: str) -> int | None:
        """The line of the key, or of its nearest ancestor that the file has."""
        if self.places is None or self.override_of(key) is not None:
            return None
        place = self.places
        for part in self.as_typed(key).split("."):
            if part not in place.inside:
                break
            place = place.inside[part]
        return place.line

    def describe(self, key: str, message: str, line: int | None = None) -> str:
        """One line of an error: `file:line: key: message`."""
        if line is None and self.override_of(key) is not None:
            origin = _OVERRIDE_LABEL
        else:
            origin = f"{self.file}:{line or self.line_of(key)}" if self.file else ""
        text = ": ".join(part for part in (origin, self.as_typed(key)[:200], message) if part)
        return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)

    def as_typed(self, key: str) -> str:
        for own, name in self.typed.items():
            if f"{key}.".startswith(f"{own}."):
                return child_key(own.rpartition(".")[0], name) + key.removeprefix(own)
        return key


def child_key(key: str, part: object) -> str:
    return f"{key}.{part}" if key else str(part)
