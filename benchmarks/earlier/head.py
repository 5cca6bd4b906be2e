"""What colin27 costs besides its paths, in both versions."""

import json
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from benchmarks.against_mcx_tissue import given_head
from benchmarks.earlier.versions import (
    COLUMNS,
    Call,
    both_versions,
    command,
    in_turn,
    medians_and_ratio,
)
from benchmarks.report import table

REPEATS = 3
FEW_PATHS = 100  # They take next to no time, which leaves the work before and after them.
PATHS = 100_000


def fixed_seconds(versions: Sequence[Path], head: dict[str, Any]) -> list[list[float]]:
    call = Call("simulate", head, {"fluence": True, "particles": FEW_PATHS})
    return [[one.cpu_seconds for one in pair] for pair in in_turn(versions, call, REPEATS)]


def peak_megabytes(versions: Sequence[Path], head: dict[str, Any]) -> list[list[float]]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "colin27.yaml")
        path.write_text(json.dumps(head), "utf-8")
        line = f"simulate {path} --fluence --particles {PATHS}"
        peaks = [[command(one, line).megabytes for one in versions] for _ in range(REPEATS + 1)]
    return peaks[1:]  # The first round may compile, which takes memory.


def measure() -> dict[str, str]:
    if not (head := given_head()):
        return {}
    with both_versions() as versions:
        seconds, peaks = fixed_seconds(versions, head), peak_megabytes(versions, head)
    rows = [
        [f"A call with only {FEW_PATHS} paths", *medians_and_ratio(seconds, "s")],
        [f"Peak memory of the command, with {PATHS:,}", *medians_and_ratio(peaks, "MB")],
    ]
    return {"earlier-head": table(["The fluence of colin27", *COLUMNS, "Ratio"], rows)}
