"""The two versions that are compared, and the way to run each in a process of its own."""

import compileall
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.report import with_spread
from benchmarks.timing import Process, whole_process

CHECKOUT = Path(__file__).resolve().parents[2]
COMMIT = os.environ.get("COMMIT") or "bb513e7"
COLUMNS = [f"`{COMMIT}`", "Now"]


class Call(NamedTuple):
    """A function of the library, and the result's field to keep, if any."""

    function: str
    scenario: str | dict[str, Any]
    options: dict[str, Any]
    field: str | None = None


class Outcome(NamedTuple):
    cpu_seconds: float
    values: np.ndarray | None = None
    errors: np.ndarray | None = None


def scenario_file(name: str) -> str:
    """Both versions read the checkout's file, as a bundled scenario may have changed."""
    return str(CHECKOUT / "configs" / f"{name}.yaml")


@contextmanager
def both_versions() -> Iterator[tuple[Path, Path]]:
    """The folders that hold the earlier package and the present one."""
    archive = subprocess.run(["git", "archive", COMMIT], cwd=CHECKOUT, capture_output=True)
    if archive.returncode:
        raise SystemExit(f"git cannot unpack {COMMIT}: {archive.stderr.decode().strip()}")
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        versions = Path(folder), CHECKOUT
        for version in versions:  # Otherwise only the checkout would have its bytecode.
            compileall.compile_dir(version / "rtegrad", quiet=1)
        yield versions


def command(version: Path, line: str, **environment: str) -> Process:
    return whole_process(f"{line} --no-plots --threads 1", PYTHONPATH=str(version), **environment)


def in_turn(versions: Sequence[Path], call: Call, repeats: int) -> Iterator[list[Outcome]]:
    """For each seed, every version's outcome. A first round compiles, and is not counted."""
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        workers = [stack.enter_context(_start_worker(version)) for version in versions]
        for seed in range(repeats + 1):
            outcomes = [_ask(worker, call, seed, folder / "field.npy") for worker in workers]
            if seed:
                yield outcomes


def medians_and_ratio(pairs: Sequence[Sequence[float]], unit: str) -> list[str]:
    """Of the earlier version and the present one, and the first over the second."""
    earlier, present = np.transpose(pairs)
    medians = (np.median(side) for side in (earlier, present))
    shown = (f"{one:,.0f} {unit}" if one >= 100 else f"{one:.3g} {unit}" for one in medians)
    return [*shown, with_spread(earlier / present)]


def _start_worker(version: Path) -> subprocess.Popen[str]:
    return subprocess.Popen(
        [sys.executable, Path(__file__).with_name("worker.py"), version],
        env=os.environ | {"PYTHONPATH": str(version)},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )


def _ask(worker: subprocess.Popen[str], call: Call, seed: int, file: Path) -> Outcome:
    request = call._asdict() | {"seed": seed, "file": str(file)}
    print(json.dumps(request), file=worker.stdin, flush=True)
    if not (reply := worker.stdout.readline()):
        raise SystemExit(f"{call.function} failed in {worker.args[-1]}.")
    return Outcome(float(reply), *(np.load(file) if call.field else ()))
