"""An optimization's checkpoint file."""

import contextlib
import hashlib
from pathlib import Path

import numpy as np

from rtegrad._errors import InputError
from rtegrad._model.arrays import Array
from rtegrad._results.folder import DAMAGE, check_format, read_arrays, write_arrays
from rtegrad._results.result import FORMAT_VERSION
from rtegrad._scenario.resolved import SCENARIO_FILE, averaged_keys, fingerprint
from rtegrad._scenario.scenario import Scenario

CHECKPOINT_FILE = "checkpoint.npz"
_FREE_TO_CHANGE = ("name", "optimize.iterations", "solver.max_seconds")


def problem_mark(scenario: Scenario) -> str:
    return scenario._fingerprint(_FREE_TO_CHANGE)


def state_to_resume(
    folder: Path, mark: str, state: dict[str, Array], scenario: Scenario
) -> dict[str, Array]:
    """The state that was read from the folder, once it is known to be this scenario's."""
    averaged: tuple[str, ...] = ()
    with contextlib.suppress(OSError):
        averaged = averaged_keys((folder / SCENARIO_FILE).read_text("utf-8", errors="replace"))
    given = [field.key for field in scenario._functions]
    if missing := [key for key in averaged if key not in given]:
        functions = ", ".join(f"'{key}': function" for key in missing)
        raise InputError(
            f"{folder}: {', '.join(missing)}: this was a Python function, which a folder cannot "
            "hold, so the run cannot be resumed without it. Give it again, as in "
            f"rtegrad.optimize(rtegrad.load(FOLDER, {{{functions}}}), resume=FOLDER)."
        )
    if mark == problem_mark(scenario):
        return state
    by_averages = fingerprint(scenario._tree, scenario._problem.grid, _FREE_TO_CHANGE, {})
    if mark == by_averages and set(given) == set(averaged):
        warning = (
            f"{', '.join(given)}: the checkpoint is from a version that knew a function only by "
            "its averages. They agree, but if this is another function, start a new run."
        )
        return state | {"warnings": np.array([warning])}
    same = f" Each function ({', '.join(given)}) must give the values that it gave." * bool(given)
    raise InputError(
        f"{folder}: the problem has changed since the checkpoint was written, so it cannot be "
        f"resumed. Only optimize.iterations and solver.max_seconds may differ.{same} Undo the "
        "change, or start a new run without --resume."
    )


def write_checkpoint(folder: Path, mark: str, state: dict[str, Array]) -> None:
    arrays = state | {"format_version": np.array(FORMAT_VERSION), "problem": np.array(mark)}
    write_arrays(folder / CHECKPOINT_FILE, arrays | {"digest": np.array(_digest(arrays))})


def read_checkpoint(folder: Path) -> tuple[str, dict[str, Array]]:
    """The mark of the problem that it belongs to, and the state."""
    path = folder / CHECKPOINT_FILE
    if not path.is_file():
        raise InputError(f"{folder}: there is no {CHECKPOINT_FILE}. Give a folder of optimize.")
    damaged = InputError(
        f"{path}: the checkpoint is damaged, and cannot be resumed. Restore it from a copy, or "
        f"start again with: rtegrad optimize {folder}"
    )
    try:
        arrays = read_arrays(path)
    except (*DAMAGE, KeyError, MemoryError):
        raise damaged from None
    if "format_version" not in arrays:
        raise damaged
    check_format(path, arrays["format_version"])
    if str(arrays.pop("digest", "")) != _digest(arrays):
        raise damaged
    del arrays["format_version"]
    return str(arrays.pop("problem")), arrays


def _digest(arrays: dict[str, Array]) -> str:
    digest = hashlib.sha256()
    for name, values in sorted(arrays.items()):
        digest.update(f"{name} {values.dtype.str} {values.shape}".encode())
        digest.update(values.tobytes())
    return digest.hexdigest()
