"""The errors that reach users without a traceback."""

from typing import Any


class InputError(ValueError):
    """Bad input. The message says where it is and what to do about it."""


class SettingError(InputError):
    """Bad input found by code that knows the scenario key, but not the file or the line."""

    def __init__(self, key: str, message: str) -> None:
        super().__init__(key, message)
        self.key = key
        self.message = message

    def __str__(self) -> str:
        return f"{self.key}: {self.message}"


class ClusterError(RuntimeError):
    """A Dask cluster cannot be reached or cannot do the work.

    `result` is the partial result of the work that was finished by then, or None.
    """

    result: Any = None
