"""Whole commands: the first time, when they compile their kernels, and afterwards."""

import tempfile

from benchmarks.report import table, with_spread
from benchmarks.timing import REPEATS, whole_process

# Of the bundled scenarios' commands, these compile most. Their samples are too small to count.
FIRST = (
    "run inverse_2d",
    "run inverse_3d --particles 1e3",
    "simulate channel --particles 1e3",
    "compare --particles 1e3",
)
WARM = {
    "--help": REPEATS,
    "run inverse_2d --no-plots": 2 * REPEATS,
    "run inverse_2d --no-plots --method auto": REPEATS,
    "run inverse_2d --no-plots --method coupled": REPEATS,
    "run inverse_2d": 3,
    "compare --methods fvm,potd,pdto": 3,
    "convergence --N 1e3..1e6": 1,
    "run inverse_3d --set domain.cells=64 --method coupled": 1,
    "run inverse_3d --set domain.cells=64 --method pdto": 1,
}


def row(label, runs):
    seconds = with_spread([run.seconds for run in runs]) if runs[1:] else f"{runs[0].seconds:.3g}"
    return [label, seconds, f"{max(run.megabytes for run in runs):.0f}"]


def measure():
    rows = []
    with tempfile.TemporaryDirectory() as bytecode:  # as Python keeps it, unless it is told not to
        usual = {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": bytecode}
        for line, repeats in WARM.items():
            runs = [whole_process(line, **usual) for _ in range(repeats + 1)]
            rows.append(row(f"`{line}`", runs[1:]))
        for line in FIRST:
            with tempfile.TemporaryDirectory() as cache:
                first = whole_process(f"{line} --no-plots", NUMBA_CACHE_DIR=cache, **usual)
            rows.append(row(f"`{line} --no-plots`, the first time", [first]))
    return {"commands": table(["Whole command", "Seconds", "Peak MB"], rows)}
