"""The kinds of value in the schema, and the spellings that each accepts."""

import contextlib
import math
import numbers
import re
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Annotated, Any, Literal, TypeAlias

import numpy as np
from pydantic import BeforeValidator, Field, PlainValidator

from rtegrad._errors import InputError, SettingError
from rtegrad._formulas.parse import Formula, parse_formula
from rtegrad._input import limits, spelling
from rtegrad._input.spelling import keyword, nearest, read_number, shown
from rtegrad._scenario.read.python_input import GivenArray, GivenFunction
from rtegrad._scenario.schema.section import Section

_FILE_NAME = re.compile(r"(?i)\.(npy|npz|csv|tsv|txt|dat|mat|nii|nii\.gz)$")
_COMPLEX = re.compile(r"[-+\d.eE ]*\d[ij]")


def _any_number(value: Any) -> float:
    """A number, perhaps infinite or NaN, from a number, its text, or a formula such as 2*pi."""
    number = None
    if isinstance(value, str):
        number = read_number(value)
        if number is None:
            with contextlib.suppress(InputError):
                number = parse_formula(value).constant
    elif isinstance(value, numbers.Real) and not isinstance(value, bool):
        try:
            number = float(value)
        except OverflowError:
            number = math.inf
    if number is None:
        raise spelling.not_a_number(value)
    return number


def number(value: Any) -> float:
    found = _any_number(value)
    if not math.isfinite(found):
        fault = "NaN" if math.isnan(found) else "infinite"
        raise InputError(f"the value is {fault}. Give a finite number.")
    if abs(found) > limits.MAGNITUDE:
        raise InputError(f"{found:g} is too large. Keep it within {limits.MAGNITUDE:g}.")
    return found


def integer(value: Any) -> int:
    if isinstance(value, int) and not isinstance(value, bool) and value.bit_length() < 3000:
        return value
    is_plain = isinstance(value, str) and read_number(value) is not None
    return spelling.parse_integer(value if is_plain else repr(number(value)))


def text(value: Any) -> str:
    if isinstance(value, str | Path) and str(value).strip():
        return str(value).strip()
    if isinstance(value, int | float):
        return shown(value)
    raise InputError(f"{shown(value)} is not a name. Write some text, in quotes if it has symbols.")


def _unwrapped(value: Any) -> Any:
    is_small = isinstance(value, GivenArray) and value.values.size <= limits.ENTRIES
    return value.values.tolist() if is_small else value


def _is_word(value: Any, *words: str) -> bool:
    return isinstance(value, str) and spelling.folded(value) in words


def one_of(options: Collection[str]) -> BeforeValidator:
    return BeforeValidator(lambda value: keyword(value, options))


def list_of_up_to(most: int) -> BeforeValidator:
    """A list that is not empty. A lone value stands for a list of one."""

    def as_list(value: Any) -> list[Any]:
        value = _unwrapped(value)
        items = value if isinstance(value, list) else [value]
        if not 1 <= len(items) <= most:
            raise InputError(f"the list has {len(items):,} items. Give from 1 to {most:,}.")
        return items

    return BeforeValidator(as_list)


def per_axis(read: Callable[[Any], Any]) -> PlainValidator:
    """One value for every axis, or a list with one for each."""

    def validate(value: Any) -> Any:
        value = _unwrapped(value)
        return [read(item) for item in value] if isinstance(value, list) else read(value)

    return PlainValidator(validate)


def by_kind(value: Any, kinds: dict[str, type[Section]]) -> Section:
    """The section that the mapping's `kind` names."""
    options = ", ".join(kinds)
    if not isinstance(value, dict):
        raise InputError(f"{shown(value)} is not a mapping. Give one with a kind: {options}.")
    if value.get("kind") is None:
        if (typed := nearest("kind", value)) not in (None, "kind"):
            raise SettingError(str(typed), "unknown key. Did you mean 'kind'?")
        raise SettingError("kind", f"the key is missing. Add it, as one of: {options}.")
    try:
        kind = keyword(value["kind"], kinds)
    except InputError as error:
        raise SettingError("kind", str(error)) from None
    return kinds[kind].model_validate(value | {"kind": kind})


def cell_count(value: Any) -> int:
    count = integer(value)
    if count < 1:
        raise InputError(f"{shown(count)} is too small. An axis needs at least 1 cell.")
    return count


def _pair(value: Any, read_upper: Callable[[Any], float]) -> list[float]:
    value = _unwrapped(value)
    if not isinstance(value, list) or len(value) != 2:
        raise InputError(f"{shown(value)} is not a pair. Write [low, high].")
    low, high = number(value[0]), read_upper(value[1])
    if low >= high:
        raise InputError(f"[{low:g}, {high:g}] is empty. Write [low, high], with low below high.")
    return [low, high]


def interval(value: Any) -> list[float]:
    return _pair(value, number)


def affine(value: Any) -> list[list[float]]:
    """The first three rows of a 4 x 4 matrix, whose last row may be left out."""
    rows = (
        [_unwrapped(row) for row in value] if isinstance(value := _unwrapped(value), list) else []
    )
    if len(rows) in (3, 4) and all(isinstance(row, list) and len(row) == 4 for row in rows):
        matrix = [[number(entry) for entry in row] for row in rows]
        if matrix[3:] in ([], [[0, 0, 0, 1]]):
            return matrix[:3]
    raise InputError(
        "it is not an affine matrix. Give three rows of four numbers: a rotation, and then a shift."
    )


def box(value: Any) -> list[list[float]]:
    value = _unwrapped(value)
    if not isinstance(value, list) or not any(isinstance(_unwrapped(v), list) for v in value):
        value = [value]
    if len(value) > 3:
        raise InputError(f"there are {len(value)} axes. Give [low, high] for one, two or three.")
    return [_pair(pair, number) for pair in value]


def _upper_bound(value: Any) -> float:
    if value is None or _is_word(value, "none") or _any_number(value) == math.inf:
        return math.inf
    return number(value)


def coefficient_range(value: Any) -> list[float]:
    low, high = _pair(value, _upper_bound)
    if low < 0:
        raise InputError(f"the lower bound {low:g} is negative. Make it 0 or more.")
    return [low, high]


def gates(value: Any) -> int | list[float]:
    value = _unwrapped(value)
    count = len(value) - 1 if isinstance(value, list) else integer(value)
    if not 1 <= count <= limits.GATES:
        raise InputError(
            f"that makes {shown(max(count, 0))} gates. Give a count from 1 to {limits.GATES:,}, "
            "or a list of two or more edges."
        )
    return [number(edge) for edge in value] if isinstance(value, list) else count


Number: TypeAlias = Annotated[float, BeforeValidator(number)]
Integer: TypeAlias = Annotated[int, BeforeValidator(integer)]
Text: TypeAlias = Annotated[str, BeforeValidator(text)]
Vector: TypeAlias = Annotated[list[Number], list_of_up_to(3)]
Range: TypeAlias = Annotated[list[float], PlainValidator(coefficient_range)]
OptionalPositive: TypeAlias = Annotated[
    Annotated[Number, Field(gt=0)] | None,
    BeforeValidator(lambda value: None if _is_word(value, "none") else value),
]


class DataFile(Section):
    file: Text = Field(
        description="a .npy, .npz, .csv, .xlsx, .mat or .nii file, relative to the scenario"
    )
    key: Text | None = Field(None, description="the array of a .npz or .mat, or a table's column")


Data: TypeAlias = float | GivenArray | DataFile
FieldValue: TypeAlias = Data | Formula | GivenFunction
Simulated: TypeAlias = Literal["simulated"]


def data(value: Any) -> Data:
    if isinstance(value, Path):
        value = {"file": value}
    if isinstance(value, dict):
        return DataFile.model_validate(value)
    if isinstance(value, list):
        return _listed_array(value)
    if isinstance(value, str) and _FILE_NAME.search(value):
        raise InputError(f"{shown(value)} looks like a file. Write {{file: {shown(value)}}}.")
    return value if isinstance(value, GivenArray) else number(value)


def _listed_array(rows: list[Any]) -> GivenArray:
    def numbers_in(value: Any, depth: int) -> Any:
        value = _unwrapped(value)
        if isinstance(value, list) and depth < 4:
            return [numbers_in(item, depth + 1) for item in value]
        if isinstance(value, str) and _COMPLEX.fullmatch(value):
            with contextlib.suppress(ValueError):
                return complex(value.replace(" ", "").replace("i", "j"))
        return value if isinstance(value, complex) else _any_number(value)

    values = numbers_in(rows, 0)
    try:
        return GivenArray(np.array(values))
    except ValueError:
        raise InputError("the list's rows differ in length. Give each the same length.") from None


def field_value(value: Any) -> FieldValue:
    if isinstance(value, GivenFunction):
        return value
    if isinstance(value, str) and read_number(value) is None and not _FILE_NAME.search(value):
        return parse_formula(value)
    return data(value)


def constant_or_field(value: Any) -> FieldValue:
    found = field_value(value)
    is_constant = isinstance(found, Formula) and found.constant is not None
    return number(value) if is_constant else found


def word_or(word: str, read: Callable[[Any], Any]) -> PlainValidator:
    def validate(value: Any) -> Any:
        if _is_word(value, word):
            return word
        if isinstance(value, str) and value.isalpha() and nearest(value.lower(), [word]):
            raise InputError(f"{shown(value)} is not known. Did you mean '{word}'?")
        return read(value)

    return PlainValidator(validate)


AnyField: TypeAlias = Annotated[FieldValue, PlainValidator(field_value)]
Property: TypeAlias = Annotated[FieldValue, PlainValidator(constant_or_field)]
Target: TypeAlias = Annotated[FieldValue | Simulated, word_or("simulated", field_value)]
Scale: TypeAlias = Annotated[Data | Literal["target"] | None, word_or("target", data)]


def pairs(value: Any) -> list[list[int]]:
    """Of a source's number and a detector's."""
    with contextlib.suppress(TypeError, ValueError):
        table = np.array(_unwrapped(value), dtype=float)  # a file's numbers are text
        whole = np.isfinite(table).all() and not (table % 1).any()
        if whole and table.shape[1:] == (2,) and 0 <= table.min() <= table.max() < 2**31:
            return table.astype(int).tolist()
    raise InputError(
        f"{shown(value)} is not a list of channels. Give [[source, detector], ...], numbered from "
        "0, or {min_distance, max_distance}."
    )
