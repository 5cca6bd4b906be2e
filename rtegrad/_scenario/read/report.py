"""Collects what is wrong with a scenario, so that it is all said at once."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar

from rtegrad._errors import InputError, SettingError
from rtegrad._scenario.read.document import Document

_MOST_LINES = 50
_Value = TypeVar("_Value")


class Unavailable(Exception):
    """A value is needed whose fault has been reported already."""


class Fault(NamedTuple):
    key: str
    message: str
    line: int | None = None  # where the key does not lead to it


class Report:
    def __init__(self, document: Document, faults: list[Fault]) -> None:
        self._document = document
        self._faults = list(faults)
        self.notes = list(document.notes)
        self.warnings: list[str] = []

    def add(self, key: str, message: str) -> None:
        self._faults.append(Fault(key, message))

    def note(self, key: str, message: str) -> None:
        self.notes.append(f"{self._document.as_typed(key)}: {message}")

    def warn(self, key: str, message: str) -> None:
        """For input that can be used, but gives a result that may be wrong."""
        self.warnings.append(f"{self._document.as_typed(key)}: {message}")

    @contextmanager
    def checking(self, key: str) -> Iterator[None]:
        """Record an InputError in the block against the key, and carry on after the block."""
        try:
            yield
        except SettingError as error:
            self.add(error.key, error.message)
        except InputError as error:
            self.add(key, str(error))
        except Unavailable:
            pass

    def attempt(self, key: str, build: Callable[..., _Value], *arguments: Any) -> _Value | None:
        """What `build` returns, or None if it finds a fault or depends on one."""
        with self.checking(key):
            return build(*arguments)
        return None

    def raise_faults(self) -> None:
        if not self._faults:
            return
        document = self._document
        faults = sorted(
            dict.fromkeys(self._faults),
            key=lambda fault: fault.line or document.line_of(fault.key) or 0,
        )
        lines = [document.describe(*fault) for fault in faults[:_MOST_LINES]]
        if len(faults) > _MOST_LINES:
            lines.append(f"... and {len(faults) - _MOST_LINES} more.")
        raise InputError("\n".join(lines))


def available(value: _Value | None) -> _Value:
    """The result of an attempt, which must have succeeded for the caller to go on."""
    if value is None:
        raise Unavailable
    return value
