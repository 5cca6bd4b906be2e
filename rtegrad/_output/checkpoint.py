"""An optimization's checkpoint file."""

import hashlib
from pathlib import Path

import numpy as np

from rtegrad._errors import InputError
from rtegrad._model.arrays import Array
from rtegrad._output.folder import DAMAGE, check_format, read_arrays, write_arrays
from rtegrad._scenario.scenario import Scenario
from rtegrad._studies.result import FORMAT_VERSION

CHECKPOINT_FILE = "checkpoint.npz"
_FREE_TO_CHANGE = ("name", "optimize.iterations", "solver.max_seconds")


def problem_mark(scenario: Scenario) -> str:
    return scenario._fingerprint(_FREE_TO_CHANGE)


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
