"""A scenario with every default filled in: as a tree, as files, and as a hash."""

import hashlib
import io
import json
import math
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import yaml

from rtegrad._formulas.fields import CallableField
from rtegrad._formulas.parse import Formula
from rtegrad._model.arrays import Array
from rtegrad._model.fields.field import cell_averages
from rtegrad._model.grid import Grid
from rtegrad._model.velocity import bin_rule
from rtegrad._scenario.read.document import child_key
from rtegrad._scenario.read.overrides import key_parts
from rtegrad._scenario.schema.section import Section

SCENARIO_FILE = "scenario.yaml"
_SHOWN_WHEN_EMPTY = ("solver.tolerance", "solver.max_seconds")
_AVERAGED_DIRECTIONS = 32


def resolved_tree(value: Any, resolved: dict[str, Any], key: str = "") -> Any:
    """Plain values, with arrays and callable fields where the scenario has data."""
    if key in resolved:
        return resolved[key]
    if isinstance(value, Section):
        keys = {name: child_key(key, name) for name in type(value).model_fields}
        tree = {name: resolved_tree(getattr(value, name), resolved, k) for name, k in keys.items()}
        return {n: v for n, v in tree.items() if v is not None or keys[n] in _SHOWN_WHEN_EMPTY}
    if isinstance(value, dict):
        return {n: resolved_tree(item, resolved, child_key(key, n)) for n, item in value.items()}
    if isinstance(value, list):
        return [resolved_tree(item, resolved, child_key(key, i)) for i, item in enumerate(value)]
    return value.text if isinstance(value, Formula) else value


def yaml_and_arrays(tree: dict[str, Any], grid: Grid) -> tuple[str, dict[str, Array]]:
    """The text of scenario.yaml, and the arrays that it names, each stored once."""
    arrays: dict[str, Array] = {}
    names: dict[str, str] = {}
    comments = []

    def as_file(key: str, data: Array | CallableField) -> dict[str, str]:
        if isinstance(data, CallableField):
            over = "each cell and all directions" if data.uses_velocity else "each cell"
            comments.append(
                f"# {key} was a Python function. Its file holds its average over {over},\n"
                "# so this scenario does not repeat the result exactly.\n"
            )
        values = _values(data, grid)
        name = names.setdefault(_digest(values), f"{key.replace('.', '_')}.npy")
        arrays[name] = values
        return {"file": name}

    plain = _with_data_as(as_file, tree, ignored=set())
    _share_detector_lists(plain)
    text = yaml.dump(plain, Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=math.inf)
    return "".join(comments) + text, arrays


def averaged_keys(text: str) -> tuple[str, ...]:
    """The keys that the comments of a scenario.yaml name as averages of functions."""
    return tuple(re.findall(r"^# ([\w.]+) was a Python function\.", text, re.MULTILINE))


def npy_bytes(values: Array) -> bytes:
    buffer = io.BytesIO()
    np.save(buffer, values, allow_pickle=False)
    return buffer.getvalue()


def fingerprint(
    tree: dict[str, Any], grid: Grid, ignore: Iterable[str], marks: Mapping[CallableField, str]
) -> str:
    """A function with no mark counts as its averages, as it does in older checkpoints."""

    def hashed(_: str, data: Array | CallableField) -> dict[str, str]:
        if isinstance(data, CallableField) and data in marks:
            return {"function": marks[data]}
        return {"data": _digest(_values(data, grid))}

    plain = _with_data_as(hashed, tree, {".".join(key_parts(key)) for key in ignore})
    return hashlib.sha256(json.dumps(plain, sort_keys=True).encode()).hexdigest()


def _with_data_as(
    convert: Callable[[str, Any], Any], value: Any, ignored: set[str], key: str = ""
) -> Any:
    if isinstance(value, np.ndarray | CallableField):
        return convert(key, value)
    if not isinstance(value, dict | list):
        return value
    items = {
        name: _with_data_as(convert, item, ignored, child_key(key, name))
        for name, item in (value.items() if isinstance(value, dict) else enumerate(value))
        if child_key(key, name) not in ignored
    }
    return items if isinstance(value, dict) else list(items.values())


def _values(data: Array | CallableField, grid: Grid) -> Array:
    if isinstance(data, np.ndarray):
        return data
    if not data.uses_velocity:
        return cell_averages(data, grid)
    directions = bin_rule(grid.dimension, _AVERAGED_DIRECTIONS, points=1)[0][:, :, 0].T
    total = np.zeros(grid.cells)
    for direction in directions:
        total += cell_averages(data, grid, direction)
    return total / len(directions)


def _digest(values: Array) -> str:
    digest = hashlib.sha256(repr(values.shape).encode())
    digest.update(np.ascontiguousarray(values, dtype="<f8").data)
    return digest.hexdigest()


def _share_detector_lists(tree: dict[str, Any]) -> None:
    """Make equal lists one object, which YAML writes once and then refers to."""
    seen: dict[str, list[Any]] = {}
    for part in (tree, *tree.get("experiments", ())):
        objective = part.get("objective", {})
        if detectors := objective.get("detectors"):
            objective["detectors"] = seen.setdefault(repr(detectors), detectors)


class _Dumper(yaml.SafeDumper):
    """Writes lists of values, detectors and file references on one line each."""

    def represent_list(self, data: Any) -> yaml.SequenceNode:
        is_flat = not any(isinstance(item, dict) for item in data)
        return self.represent_sequence("tag:yaml.org,2002:seq", data, flow_style=is_flat)

    def represent_dict(self, data: Any) -> yaml.MappingNode:
        is_short = "file" in data or "radius" in data
        return self.represent_mapping("tag:yaml.org,2002:map", data, flow_style=is_short)

    def represent_str(self, data: str) -> yaml.ScalarNode:
        # Double quotes escape line breaks and the like, which reading would otherwise tidy.
        needs_escapes = re.search(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]", data)
        return self.represent_scalar("tag:yaml.org,2002:str", data, '"' if needs_escapes else None)


_Dumper.add_representer(list, _Dumper.represent_list)
_Dumper.add_representer(dict, _Dumper.represent_dict)
_Dumper.add_representer(str, _Dumper.represent_str)
