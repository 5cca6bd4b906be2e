"""Checks on the values and the shape of an array, wherever it came from."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from rtegrad._errors import InputError, SettingError
from rtegrad._input import limits
from rtegrad._model.arrays import Array


def check_values(
    values: Array, key: str, signed: bool, place: Callable[[int], str], advice: str = ""
) -> None:
    """Refuse values that are not finite, or negative unless `signed`. `place` names an index."""
    lowest = -limits.MAGNITUDE if signed else 0.0
    # NaN carries through min and max, and fails both comparisons.
    if values.size == 0 or (values.min() >= lowest and values.max() <= limits.MAGNITUDE):
        return
    index = int(np.argmin((values >= lowest) & (values <= limits.MAGNITUDE)))
    value = float(values.flat[index])
    if not math.isfinite(value):
        fault, remedy = "NaN" if math.isnan(value) else "infinite", "Make it finite everywhere."
    elif value < 0 and not signed:
        fault, remedy = f"negative ({value:.6g})", "Make it 0 or more everywhere."
    else:
        fault, remedy = f"too large ({value:.6g})", f"Keep it within {limits.MAGNITUDE:g}."
    where = f"the value {place(index)}".rstrip()
    raise SettingError(key, f"{where} is {fault}. {remedy} {advice}".rstrip())


@dataclass(frozen=True)
class Layout:
    """The shape that data must have."""

    shape: tuple[int, ...]
    axes: tuple[str, ...]  # x, y and z, or detector and gate
    bounds: tuple[tuple[float, float], ...] | None = None  # where the axes are in space
    bins: int | None = None  # the length of an optional last axis
    complex: bool = False  # the last of its shapes then holds real and imaginary parts
    frequencies: int | None = None  # the length of an optional first axis, of complex fields
    sources: int | None = None  # the length of an optional first axis, of readings
    has_gaps: bool = False  # NaN stands for a missing value

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        if self.frequencies:
            return [self.shape, (self.frequencies, *self.shape), (self.frequencies, *self.shape, 2)]
        shapes = [self.shape] if self.bins is None else [self.shape, (*self.shape, self.bins)]
        if self.sources is None:
            return shapes
        one_column = [(self.sources, self.shape[0])] * (self.shape[1] == 1)
        return [*shapes, *one_column, *((self.sources, *shape) for shape in shapes)]

    @property
    def expectation(self) -> str:
        indices = ", ".join(f"i{axis}" if self.bounds else axis for axis in self.axes)
        binned = f", or {self.shapes[-1]} with the velocity bins last" if self.bins else ""
        binned = ", of complex numbers" if self.complex else binned
        if self.frequencies:
            binned = f", or {self.shapes[1]} with the frequencies first"
        if (self.sources or 1) > 1:
            binned += f", or {(self.sources, *self.shape)} with the sources first"
        return f"Expected shape {self.shape}, indexed [{indices}]{binned}."

    def match(self, found: tuple[int, ...]) -> tuple[int, ...] | None:
        """The shape to read `found` as. A lone row or column has only one order, so either fits."""
        if found in self.shapes:
            return found
        same_size = math.prod(found) == math.prod(self.shape)
        if same_size and _is_line(found) and _is_line(self.shape):
            return self.shape
        each = (self.sources or 1, *self.shape)
        fits = math.prod(found) == math.prod(each) and _is_line(found) and _is_line(each)
        return each if self.sources and fits else None

    def require(self, found: tuple[int, ...], dtype: np.dtype) -> tuple[int, ...]:
        """The shape to read an array as, which must fit and hold real numbers."""
        if dtype.kind not in "biuf" + "c" * self.complex:
            held = "Python objects" if dtype.hasobject else f"of type {dtype.name}"
            raise InputError(f"the data are {held}. Give real numbers. {self.expectation}")
        if (shape := self.match(found)) is not None:
            return shape
        advice = ""
        if found[::-1] in self.shapes:
            advice = " Transpose the data."
        elif math.prod(found) == math.prod(self.shape):
            advice = " Reshape the data."
        raise InputError(f"the data have shape {found}. {self.expectation}{advice}")


class Rows(Layout):
    """Any number of rows, of the length that its shape ends with."""

    @property
    def expectation(self) -> str:
        return f"Expected at most {limits.RESPONSE_ROWS:,} rows of {self.shape[1]} numbers."

    def match(self, found: tuple[int, ...]) -> tuple[int, ...] | None:
        fits = found[1:] == self.shape[1:] and 0 < found[0] <= limits.RESPONSE_ROWS
        return found if fits else None


def _is_line(shape: Sequence[int]) -> bool:
    return sum(length != 1 for length in shape) <= 1
