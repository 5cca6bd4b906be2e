"""The base of the schema: a mapping that is strict, and that keeps its valid keys."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, get_args

import pydantic

from rtegrad._errors import InputError, SettingError
from rtegrad._input.spelling import nearest, shown
from rtegrad._scenario.read.document import child_key
from rtegrad._scenario.read.report import Report, Unavailable

_RANGES = {
    "greater_than": ("small", "more than"),
    "greater_than_equal": ("small", "at least"),
    "less_than": ("large", "less than"),
    "less_than_equal": ("large", "at most"),
}


@dataclass(frozen=True)
class _Rejected:
    """Stands in for a bad value until `report_faults` removes it."""

    errors: tuple[SettingError, ...]  # their keys are relative to the value


_MISSING = _Rejected(())


class Section(pydantic.BaseModel):
    """Validation never fails as a whole, so that the valid keys can be checked further.

    After `report_faults`, reading a key whose value was bad raises Unavailable.
    """

    model_config = pydantic.ConfigDict(
        extra="allow", arbitrary_types_allowed=True, defer_build=True
    )

    @pydantic.model_validator(mode="before")
    @classmethod
    def _mark_missing(cls, given: Any) -> dict[str, Any]:
        fields = cls.model_fields
        if not isinstance(given, dict):
            remedy = f"Give one with the keys {', '.join(fields)}."
            if isinstance(given, str) and ":" in given:
                remedy = "Put a space after each colon."
            raise InputError(f"{shown(given)} is not a mapping. {remedy}")
        required = {name: _MISSING for name, field in fields.items() if field.is_required()}
        return required | {k: v for k, v in given.items() if v is not None or k not in fields}

    @pydantic.field_validator("*", mode="wrap")
    @classmethod
    def _keep_going(cls, value: Any, validate: pydantic.ValidatorFunctionWrapHandler) -> Any:
        if value is _MISSING:
            return value
        try:
            return validate(value)
        except pydantic.ValidationError as error:
            numbered = isinstance(value, list) and any(isinstance(item, dict) for item in value)
            return _Rejected(tuple(_located(details, numbered) for details in error.errors()))

    if not TYPE_CHECKING:  # or the type checker would accept any attribute

        def __getattr__(self, name: str) -> Any:
            if name in type(self).model_fields:
                raise Unavailable
            return super().__getattr__(name)

    def report_faults(self, report: Report, key: str = "") -> None:
        fields, values = type(self).model_fields, vars(self)
        for name in self.model_extra or ():
            meant = nearest(name, fields)
            report.add(child_key(key, name), _unknown_key(name, meant, type(self), not key))
            if meant and (values.get(meant) is _MISSING or meant not in self.model_fields_set):
                values.pop(meant, None)  # its absence is the same fault
        for name, value in list(values.items()):
            here = child_key(key, name)
            if value is _MISSING:
                report.add(here, f"the key is missing. Add it: {fields[name].description}.")
            if isinstance(value, _Rejected):
                del values[name]
                for error in value.errors:
                    report.add(child_key(here, error.key).rstrip("."), error.message)
            elif isinstance(value, Section):
                value.report_faults(report, here)
            elif isinstance(value, list | dict):
                for index, item in value.items() if isinstance(value, dict) else enumerate(value):
                    if isinstance(item, Section):
                        item.report_faults(report, child_key(here, index))

    @classmethod
    def all_keys(cls, key: str = "") -> Iterator[str]:
        """Every dotted key at or below this section, without the numbers of list items."""
        for name, field in cls.model_fields.items():
            yield child_key(key, name)
            for section in _sections_in(field.annotation):
                yield from section.all_keys(child_key(key, name))


def _sections_in(annotation: Any) -> Iterator[type[Section]]:
    if arguments := get_args(annotation):
        for argument in arguments:
            yield from _sections_in(argument)
    elif isinstance(annotation, type) and issubclass(annotation, Section):
        yield annotation


@functools.cache
def _homes(root: type[Section]) -> dict[str, list[str]]:
    """The shallowest dotted keys that end in each name."""
    homes: dict[str, list[str]] = {}
    for key in sorted(dict.fromkeys(root.all_keys()), key=lambda key: key.count(".")):
        found = homes.setdefault(key.rpartition(".")[2], [])
        if not found or found[0].count(".") == key.count("."):
            found.append(key)
    return homes


def _unknown_key(name: str, meant: str | None, section: type[Section], is_root: bool) -> str:
    if name.count(")") > name.count("("):
        return "unknown key. Inside { }, put quotes around a formula that has commas."
    if name.isdigit():
        return "unknown key. If it is the end of a number, use a decimal point, not a comma."
    if ":" in name:
        return "unknown key. Put a space after the colon."
    if meant == "reduced_sigma" and name.startswith("mu"):
        meant = "musp"  # its other name, which is nearer to what was typed
    advice = f"Did you mean '{meant}'?" if meant else "Remove or move it."
    if not meant and is_root and (homes := _homes(section).get(name)):
        advice = f"Did you mean {' or '.join(homes)}? Check the indentation."
    return f"unknown key. {advice} The keys here are: {', '.join(section.model_fields)}."


def _located(details: Any, numbered: bool) -> SettingError:
    """In a list of mappings, the key starts with the item's number."""
    error = _reworded(details)
    numbers = [part for part in details["loc"] if numbered and isinstance(part, int)]
    return SettingError(f"{numbers[0]}.{error.key}", error.message) if numbers else error


def _reworded(details: Any) -> SettingError:
    context = details.get("ctx", {})
    cause = context.get("error")
    if isinstance(cause, SettingError):
        return cause
    if cause is not None:
        return SettingError("", str(cause))
    value = shown(details["input"])
    if details["type"] in _RANGES:
        size, relation = _RANGES[details["type"]]
        (bound,) = context.values()
        if size == "small" and bound == 0 and value.startswith("-"):
            return SettingError("", f"{value} is negative. It must be {relation} 0.")
        return SettingError("", f"{value} is too {size}. It must be {relation} {bound:g}.")
    return SettingError("", f"{value} is not valid. {details['msg']}.")
