"""Keys that stand for each other: other names, and a whole field for its tissues."""

from typing import Any

from rtegrad._input.spelling import OTHER_NAMES
from rtegrad._scenario.read.report import Fault

_PARTS = ("medium", "truth", "baseline_medium")
_SCATTERING = ("sigma", "reduced_sigma")
_TIME_RIVALS = {"final": ("frequencies",), "frequencies": ("final", "step")}


def own_parts(parts: list[str]) -> list[str]:
    return [OTHER_NAMES.get(part, part) for part in parts] if parts[0] in _PARTS else parts


def note_override(typed: dict[str, str], parts: list[str]) -> None:
    """Let the names in an override's key replace those that the scenario had for them."""
    key = ".".join(own := own_parts(parts))
    for replaced in [name for name in typed if f"{name}.".startswith(f"{key}.")]:
        del typed[replaced]
    typed |= {".".join(own[: n + 1]): part for n, part in enumerate(parts) if part != own[n]}


def with_own_names(tree: dict[str, Any], typed: dict[str, str], faults: list[Fault]) -> Any:
    """The tree with `mua` as `absorption`, and so on. `typed` gets the names as they were typed."""

    def renamed(mapping: Any, key: str) -> Any:
        if not isinstance(mapping, dict):
            return mapping
        found: dict[str, Any] = {}
        for name, value in mapping.items():
            own = OTHER_NAMES.get(name) or name
            if own != name and value is not None:
                typed[f"{key}.{own}"] = name
            if found.get(own) is None:
                found[own] = value
            elif value is not None:
                faults.append(Fault(f"{key}.{own}", f"it is another name for {own}. Keep one."))
        if isinstance(tissues := found.get("tissues"), dict):
            found["tissues"] = {n: renamed(one, f"{key}.tissues.{n}") for n, one in tissues.items()}
        return found

    return tree | {part: renamed(tree[part], part) for part in _PARTS if part in tree}


def without_rivals(tree: dict[str, Any], parts: list[str]) -> dict[str, Any]:
    """The tree without what would contradict an override of this key, in the tissues too."""
    *path, name = parts[:-1] if parts[1:] and parts[-1] == "file" else parts
    if path == ["time"] and name in _TIME_RIVALS:
        rivals: tuple[str, ...] = _TIME_RIVALS[name]
    elif parts[0] in _PARTS and name in OTHER_NAMES.values():
        rivals = _SCATTERING if name in _SCATTERING else (name,)
    else:
        return tree

    def cleared(mapping: Any, path: list[str], spared: str | None) -> Any:
        if not isinstance(mapping, dict) or (path and path[0] not in mapping):
            return mapping
        if path:
            return mapping | {path[0]: cleared(mapping[path[0]], path[1:], spared)}
        kept = {key: one for key, one in mapping.items() if key == spared or key not in rivals}
        if isinstance(tissues := kept.get("tissues"), dict):
            kept["tissues"] = {label: cleared(one, [], None) for label, one in tissues.items()}
        return kept

    return cleared(tree, path, name)
