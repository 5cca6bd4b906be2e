"""The gradients of the paper's problems, in both versions."""

from collections.abc import Sequence
from pathlib import Path

from benchmarks.baseline import PAPER
from benchmarks.earlier.versions import (
    COMMIT,
    Call,
    both_versions,
    in_turn,
    medians_and_ratio,
    scenario_file,
)
from benchmarks.report import table
from benchmarks.timing import REPEATS

METHODS = ("coupled", "potd", "pdto")
PARTICLES = 10**6


def compare(versions: Sequence[Path], name: str, method: str) -> str:
    call = Call("gradient", scenario_file(name), {"method": method, "particles": PARTICLES})
    seconds = [[one.cpu_seconds for one in pair] for pair in in_turn(versions, call, REPEATS)]
    return "{} and {}: {}".format(*medians_and_ratio(seconds, "s"))


def measure() -> dict[str, str]:
    with both_versions() as versions:
        rows = [[f"`{name}`", *(compare(versions, name, one) for one in METHODS)] for name in PAPER]
    header = [f"`{COMMIT}` and now, N = {PARTICLES:,}", *(f"`{one}`" for one in METHODS)]
    return {"earlier-paper": table(header, rows)}
