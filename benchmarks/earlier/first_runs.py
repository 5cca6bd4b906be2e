"""Whole commands that find no compiled kernels, in both versions."""

import tempfile
from pathlib import Path

from benchmarks.earlier.versions import COLUMNS, both_versions, command, medians_and_ratio
from benchmarks.report import table

REPEATS = 3
LINES = ("run inverse_2d", "simulate skin", "jacobian channel", "run skin")
SAMPLE = "--particles 1e3"  # With more, faster paths could hide a slower compilation.


def first_seconds(version: Path, line: str) -> float:
    with tempfile.TemporaryDirectory() as cache:
        return command(version, f"{line} {SAMPLE}", NUMBA_CACHE_DIR=cache).cpu_seconds


def measure() -> dict[str, str]:
    rows = []
    with both_versions() as versions:
        for line in LINES:
            seconds = [[first_seconds(one, line) for one in versions] for _ in range(REPEATS)]
            rows.append([f"`{line}`", *medians_and_ratio(seconds, "s")])
    return {"earlier-start": table([f"First run, with `{SAMPLE}`", *COLUMNS, "Ratio"], rows)}
