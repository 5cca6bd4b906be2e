"""Changes to single keys of a scenario, from `--set` and from the library's arguments."""

import dataclasses
import re
from collections.abc import Mapping
from typing import Any

from rtegrad._errors import InputError, SettingError
from rtegrad._input import limits
from rtegrad._input.spelling import folded, shown
from rtegrad._scenario.read.document import Document
from rtegrad._scenario.read.medium_keys import (
    note_override,
    own_parts,
    with_own_names,
    without_rivals,
)
from rtegrad._scenario.read.python_input import Copier, GivenArray
from rtegrad._scenario.read.report import Fault
from rtegrad._scenario.read.yaml_input import Unreadable, parse_yaml


def parse_override(text: str) -> tuple[str, Any]:
    """Split `key.path=value`. The value is YAML, whose scalars stay text, or else plain text."""
    key, equals, value = text.partition("=")
    if not equals:
        raise InputError(f"{shown(text)} has no value. Write key=value, as in solver.seed=1.")
    key, value = ".".join(key_parts(key)), value.strip()
    if value.startswith(("#", "&", "|", ">")):  # YAML would drop these without a word
        return key, value
    try:
        parsed = parse_yaml(value)
    except Unreadable:
        return key, value
    if parsed.faults:
        raise InputError(f"{key}: {parsed.faults[0].key}: {parsed.faults[0].message}")
    return key, parsed.value


def key_parts(key: object) -> list[str]:
    """The parts of `experiments.0.initial` or `experiments[0].initial`."""
    dotted = re.sub(r"\[\s*(-?\d+)\s*\]", r".\1", key) if isinstance(key, str) else ""
    parts = [folded(part) for part in dotted.split(".")]
    if not all(parts) or len(parts) > limits.NESTING:
        raise InputError(f"{shown(key)} is not a key. Write one such as solver.particles.")
    return [str(int(part)) if _is_index(part) else part for part in parts]


def with_overrides(
    document: Document, overrides: Mapping[str, Any], faults: list[Fault]
) -> Document:
    """The document with the overrides in it. What is wrong with them is added to `faults`."""
    tokens, typed = dict(document.overrides), dict(document.typed)
    tree = with_own_names(document.tree, typed, faults)
    for given, value in overrides.items():
        parts = own_parts(key_parts(given))
        key = changed = ".".join(parts)
        note_override(typed, key_parts(given))
        try:
            copied = Copier(faults).copy(value, key)
            first_new = ".".join(parts[: _depth_present(tree, parts) + 1])
            others = tree if copied is None else without_rivals(tree, parts)
            tree = with_own_names(_replaced(others, parts, 0, copied), typed, faults)
            changed = first_new
        except InputError as error:
            message = error.message if isinstance(error, SettingError) else str(error)
            faults.append(Fault(key, message))
        tokens.pop(changed, None)  # the order of the tokens is the order of the changes
        tokens[changed] = object()
    return dataclasses.replace(document, tree=tree, overrides=tokens, typed=typed)


def _is_index(part: str) -> bool:
    return part.isdecimal() and len(part) < 10


def _depth_present(branch: Any, parts: list[str]) -> int:
    for depth, part in enumerate(parts):
        if isinstance(branch, dict) and part in branch:
            branch = branch[part]
        elif isinstance(branch, list) and _is_index(part) and int(part) < len(branch):
            branch = branch[int(part)]
        else:
            return depth
    return len(parts)


def _replaced(branch: Any, parts: list[str], depth: int, value: Any) -> Any:
    if depth == len(parts):
        return value
    part, parent = parts[depth], ".".join(parts[:depth])
    if isinstance(branch, GivenArray) and _is_index(part):
        branch = branch.values.tolist()
    elif branch is None and _is_index(part) and not parent.endswith("tissues"):
        branch = []
    if isinstance(branch, list):
        if not _is_index(part) or int(part) > len(branch):
            raise InputError(
                f"{parent} is a list of {len(branch)}, and has no such item. "
                f"Number its items from 0, as in {parent}.0, or set the whole list."
            )
        index = int(part)
        old = branch[index] if index < len(branch) else None
        return [*branch[:index], _replaced(old, parts, depth + 1, value), *branch[index + 1 :]]
    if _is_index(part) and depth and not parent.endswith("tissues"):
        raise InputError(f"{parent} is not a list. Set the whole of it.")
    mapping = branch if isinstance(branch, dict) else {}
    return {**mapping, part: _replaced(mapping.get(part), parts, depth + 1, value)}
