"""A result as one MATLAB file, of the version that `save -v7` writes."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import savemat

from rtegrad._errors import InputError
from rtegrad._input.spelling import in_bytes
from rtegrad._results.folder import write_whole
from rtegrad._results.result import Result

_MOST_BYTES = 2**31 - 2**10  # of one variable, apart from its header
_LONGEST_NAME = 63
_EXACT = 2**53  # whole numbers up to here fit a double


def write_mat(result: Result, folder: Path) -> list[Path]:
    for name, values in result.arrays.items():
        if values.nbytes > _MOST_BYTES:
            raise InputError(
                f"{name}: it takes {in_bytes(values.nbytes)}, and MATLAB reads at most 2 GB in one "
                "variable of such a file. Export as nifti, which MATLAB's niftiread reads."
            )
    summary = dict(result.summary)
    # A user's names need not be valid as the names of fields.
    if tissues := summary.get("tissues"):
        summary["tissues"] = _records(
            [{"label": int(n), "name": one} for n, one in tissues.items()]
        )
    if fitted := summary.get("fitted"):
        summary["fitted"] = _records([{"name": name} | row for name, row in fitted.items()])
    if placement := summary.get("nifti"):
        summary["nifti"] = {name: np.array(one, float) for name, one in placement.items()}
    variables, path = result.arrays | {"summary": _converted(summary)}, folder / "result.mat"
    options = {"long_field_names": True, "do_compression": True, "oned_as": "column"}
    write_whole(path, lambda file: savemat(file, variables, **options))
    return [path]


def _records(rows: list[dict[str, Any]]) -> Any:
    """A struct array."""
    keys = list(dict.fromkeys(key for row in rows for key in row))
    records = np.empty(len(rows), [(_identifier(key), object) for key in keys])
    for number, row in enumerate(rows):
        records[number] = tuple(_converted(row.get(key)) for key in keys)
    return records


def _converted(value: Any) -> Any:
    if isinstance(value, dict):
        return {_identifier(name): _converted(item) for name, item in value.items()}
    if isinstance(value, list):
        cells = np.empty((len(value), 1), object)
        for number, item in enumerate(value):
            cells[number, 0] = _converted(item)
        return cells
    if isinstance(value, str):  # MATLAB counts its characters in 16 bits
        return re.sub("[\ud800-\udfff\U00010000-\U0010ffff]", "\ufffd", value)
    if isinstance(value, int) and not isinstance(value, bool):
        return float(value) if abs(value) <= _EXACT else str(value)
    return np.nan if value is None else value


def _identifier(name: str) -> str:
    plain = re.sub(r"[^A-Za-z0-9_]", "_", name)
    return (plain if plain[:1].isalpha() else f"x{plain}")[:_LONGEST_NAME]
