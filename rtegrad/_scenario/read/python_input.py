"""Python values to the dicts, lists and scalars that the schema reads, as a private copy."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from rtegrad._errors import SettingError
from rtegrad._input import limits
from rtegrad._input.spelling import folded, shown
from rtegrad._model.arrays import Array
from rtegrad._scenario.read.document import child_key
from rtegrad._scenario.read.report import Fault

_DOUBLE_ROUNDING = 1e-12  # of an interval's length
SINGLE_ROUNDING = 2**-22  # of a number's size: two steps of a float32, to allow for arithmetic
_MOST_ROUNDING = 1e-3  # of an interval's length, where it is far from the origin


@dataclass(frozen=True, eq=False)
class GivenArray:
    """An array, hashed by identity so that what is made from it can be kept."""

    values: Array


@dataclass(frozen=True, eq=False)
class GivenFunction:
    """A callable. Giving it again makes a new one of these, since its state may have changed."""

    function: Callable[..., Any]


def was_single(value: float) -> bool:
    """Whether the number shows a float32's rounding, as 0.10000000149011612 does, and 0.5 not.

    Its type would not tell: `tolist` and a stored scenario.yaml keep the value only.
    """
    single = np.float32(value)
    return float(single) == value != float(str(single))


def onto_ends(value: float, low: float, high: float) -> float:
    """The end of the interval that differs from the value by rounding alone, or else the value."""
    for end in (low, high):
        slack = _DOUBLE_ROUNDING * (high - low)
        if was_single(value) or was_single(end) or value == float(np.float32(end)):
            slack = min(SINGLE_ROUNDING * max(abs(low), abs(high)), _MOST_ROUNDING * (high - low))
        if abs(value - end) <= slack:
            return end
    return value


class Copier:
    """Copies values, adding repeated keys to `faults`. Raises SettingError past a limit."""

    def __init__(self, faults: list[Fault]) -> None:
        self._faults = faults
        self._entries = 0

    def copy(self, value: Any, key: str, depth: int = 0) -> Any:
        self._entries += 1
        if depth > limits.NESTING:
            message = f"values are nested deeper than the limit of {limits.NESTING} levels."
            raise SettingError(key.partition(".")[0], f"{message} Does one hold itself?")
        if self._entries > limits.ENTRIES:
            message = f"the scenario is over the limit of {limits.ENTRIES:,} values."
            raise SettingError(key.partition(".")[0], f"{message} Give arrays in place of lists.")
        if isinstance(value, Mapping):
            return self._copy_mapping(value, key, depth)
        if isinstance(value, list | tuple | range):
            return [self.copy(item, child_key(key, i), depth + 1) for i, item in enumerate(value)]
        if isinstance(value, os.PathLike):
            return Path(os.fsdecode(value))
        if hasattr(value, "__array__") and not isinstance(value, type):
            return self._copy_array(np.asanyarray(value), key)
        return GivenFunction(value) if callable(value) else value

    def _copy_mapping(self, mapping: Mapping[Any, Any], key: str, depth: int) -> dict[str, Any]:
        copied: dict[str, Any] = {}
        for given, value in mapping.items():
            given = given.item() if isinstance(given, np.generic) else given  # as np.unique gives
            name = folded(given if isinstance(given, str) else shown(given))
            if name in copied:
                self._faults.append(Fault(child_key(key, name), "the key is repeated. Keep one."))
            copied[name] = self.copy(value, child_key(key, name), depth + 1)
        return copied

    def _copy_array(self, array: Array, key: str) -> Any:
        if array.size > limits.STORED_VALUES:
            message = f"the array is over the limit of {limits.STORED_VALUES:,} values."
            raise SettingError(key, f"{message} Use fewer cells.")
        if np.ma.is_masked(array):
            self._faults.append(Fault(key, "the array has masked entries. Fill them in."))
        if array.ndim == 0:
            return float(array) if array.dtype.kind == "f" else array.item()
        return GivenArray(np.array(array, order="C"))
