"""From a path, a bundled name or a dict to a Scenario."""

import contextlib
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from rtegrad._errors import InputError
from rtegrad._files.text import read_text
from rtegrad._input import limits
from rtegrad._input.spelling import nearest, shown
from rtegrad._scenario.build.context import Context
from rtegrad._scenario.build.problem import build
from rtegrad._scenario.build.volume_domain import validated
from rtegrad._scenario.bundled import bundled_names, bundled_path
from rtegrad._scenario.read.document import Document
from rtegrad._scenario.read.overrides import parse_override, with_overrides
from rtegrad._scenario.read.python_input import Copier
from rtegrad._scenario.read.report import Fault, Report
from rtegrad._scenario.read.yaml_input import Unreadable, parse_yaml
from rtegrad._scenario.resolved import SCENARIO_FILE, averaged_keys
from rtegrad._scenario.scenario import Scenario

__all__ = ["Scenario", "load", "parse_override"]

_DEFAULT_NAME = "scenario"
_CODE_PAGE_NOTE = (
    "The file is not UTF-8, and was read as Windows-1252. If a name looks wrong, save it as UTF-8."
)
_AVERAGED_WARNING = (
    "this was a Python function, and its file holds only its averages over cells and directions, "
    "so this is not the original problem. Give the function again, as in "
    "rtegrad.load(FOLDER, {{'{}': function}}), or accept the averages by deleting the "
    "comment at the top of the scenario."
)


def load(
    source: str | os.PathLike[str] | Mapping[str, Any] | Scenario,
    overrides: Mapping[str, Any] | None = None,
) -> Scenario:
    """Read and check a scenario.

    `source` is a YAML file, a result folder, the name of a bundled scenario, a dict, or a
    Scenario. `overrides` replaces values by their dotted keys, as in {"solver.method": "pdto"}.
    Raises InputError, with a line for each fault that was found.
    """
    faults: list[Fault] = []
    inherited = {}
    if isinstance(source, Scenario):
        changed = source._changed_functions()
        if not overrides and not changed:
            return source
        # Every cache knows a function by its field, so a new field leaves them all behind.
        inherited = {
            identity: value
            for identity, value in source._kept.items()
            if not any(value is field for field in changed)
        }
        document = source._document
    elif isinstance(source, Mapping):
        document = Document(Copier(faults).copy(source, ""), _DEFAULT_NAME, Path.cwd())
    elif isinstance(source, str | os.PathLike):
        document = _read_named(os.fsdecode(source), faults)
    else:
        raise InputError(f"{shown(source)} is not a scenario. Give a path, a name or a dict.")
    document, root = validated(with_overrides(document, overrides or {}, faults), faults)
    report = Report(document, faults)
    root.report_faults(report)
    if isinstance(source, Scenario) and not changed and all(map(_is_solvers, overrides or ())):
        report.raise_faults()
        return source._with_solver(document, root)
    context = Context(document, root, report, inherited)
    with np.errstate(all="ignore"):
        built = build(context)
        for key in document.averaged:
            if key in context.resolved and document.override_of(f"{key}.file") is None:
                report.warn(key, _AVERAGED_WARNING.format(key))
        return Scenario(context, built)


def _is_solvers(key: object) -> bool:
    return isinstance(key, str) and key.startswith("solver.")


def _read_named(source: str, faults: list[Fault]) -> Document:
    """A path into the checkout's `configs` works outside it too, as the README's first command."""
    path = Path(source)
    is_elsewhere = path.parent == Path("configs") and not path.parent.exists()
    if not (is_elsewhere and (bundled := bundled_path(path.name))):
        return _read(_find(source), faults)
    document = _read(bundled, faults)
    note = f"There is no folder 'configs' here, so the bundled {bundled.stem} was used."
    return replace(document, notes=(*document.notes, note))


def _find(source: str) -> Path:
    with contextlib.suppress(OSError, RuntimeError, ValueError):
        path = Path(source).expanduser()
        if path.is_dir():
            path /= SCENARIO_FILE
        if source and path.exists():
            return path
    if bundled := bundled_path(source):
        return bundled
    match = nearest(Path(source).stem, bundled_names())
    if os.path.isfile(f"{source}.yaml"):  # noqa: PTH113 - this one never raises
        match = f"{source}.yaml"
    raise InputError(
        f"{source[:300]!r} is not a file, a folder with a {SCENARIO_FILE}, or a bundled scenario. "
        + (f"Did you mean '{match}'? " if match else "Check the path. ")
        + f"The bundled ones are: {', '.join(bundled_names())}."
    )


def _read(path: Path, faults: list[Fault]) -> Document:
    name, folder = path.stem.strip() or _DEFAULT_NAME, path.absolute().parent
    empty = Document({}, name, folder, str(path))
    try:
        text, guessed = read_text(path, limits.SCENARIO_BYTES, "Put arrays in data files.")
        parsed = parse_yaml(text)
    except InputError as error:
        raise InputError(empty.describe("", str(error), line=1)) from None
    except Unreadable as error:
        lines = (empty.describe(*fault) for fault in error.args[-50:])
        raise InputError("\n".join(lines)) from None
    if not isinstance(parsed.value, dict):
        what = "is empty" if parsed.value is None else "has no lines of the form 'key: value'"
        message = f"the file {what}. Start from one that 'rtegrad scenarios NAME' prints."
        raise InputError(empty.describe("", message, parsed.places.line))
    faults += parsed.faults
    notes = (_CODE_PAGE_NOTE,) if guessed else ()
    return Document(
        parsed.value, name, folder, str(path), parsed.places, notes, averaged_keys(text)
    )
