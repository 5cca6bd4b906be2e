"""rtegrad against a program that the user has built, each on one thread and tallying a field."""

import os
import resource
import shutil
import subprocess
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

import rtegrad
from benchmarks.report import table, with_spread
from benchmarks.timing import timed

SEEDS = (1, 2, 3)
START_UP_PATHS = 100
MOST_ERRORS_APART = 4


class PeerRun(NamedTuple):
    absorbed: float
    cpu_seconds: float


class Contest(NamedTuple):
    peer: str
    work: str
    run_peer: Callable[[int, int], PeerRun]  # It takes the number of paths and a seed.
    peer_paths: int
    scenario: rtegrad.Scenario
    paths: int
    peer_starts_inside: bool  # Its share is then of the light that has entered.


def given_program(variable: str) -> Path | None:
    if not (name := os.environ.get(variable)):
        print(f"{variable} does not give the path of a program, so it is left out.")
        return None
    if not (found := shutil.which(name)):
        raise SystemExit(f"{variable} is {name}, which is not a program.")
    return Path(found).resolve()


def run_program(command: Sequence[str | Path], folder: str) -> tuple[str, float]:
    """What the program printed, and its processor time."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    done = subprocess.run(
        command,
        cwd=folder,
        env=os.environ | {"OMP_NUM_THREADS": "1"},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    if done.returncode:
        raise SystemExit(f"{command[0]} failed:\n{done.stdout}")
    return done.stdout, after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def require_same_share(contest: Contest, theirs: float, ours: float) -> None:
    """A path's absorbed share lies between 0 and 1, so it varies no more than a coin's toss."""
    variance = ours * (1 - ours) * (1 / contest.peer_paths + 1 / contest.paths) / len(SEEDS)
    if not abs(theirs - ours) <= MOST_ERRORS_APART * variance**0.5:
        raise SystemExit(
            f"{contest.peer} absorbs {theirs:.2%} and rtegrad {ours:.2%}, which noise cannot "
            "explain, so their speeds are not compared."
        )


def compare(contest: Contest) -> str:
    options = {"fluence": True, "threads": 1, "particles": contest.paths}
    rtegrad.simulate(contest.scenario, **options)  # This compiles the kernels.
    shares, rates = [], []
    for seed in SEEDS:
        start_up = contest.run_peer(START_UP_PATHS, seed)
        run = contest.run_peer(contest.peer_paths, seed)
        job = timed(rtegrad.simulate, contest.scenario, seed=seed, **options)
        balance = job.result.balance
        light = balance["initial"] - (balance["specular"] if contest.peer_starts_inside else 0)
        shares.append((run.absorbed, balance["absorbed"] / light))
        peer_rate = contest.peer_paths / (run.cpu_seconds - start_up.cpu_seconds)
        rates.append((peer_rate, contest.paths / job.cpu_seconds))
    theirs, ours = np.mean(shares, axis=0)
    require_same_share(contest, theirs, ours)
    peer_rates, our_rates = np.transpose(rates)
    shown = (f"{float(f'{np.median(side):.3g}'):,.0f}" for side in (peer_rates, our_rates))
    peer, ratio = contest.peer, with_spread(our_rates / peer_rates)
    return table(
        [
            "Work",
            f"{peer}, paths/s",
            "rtegrad, paths/s",
            "Ratio",
            f"Absorbed in {peer} and rtegrad",
        ],
        [[contest.work, *shown, ratio, f"{theirs:.2%} and {ours:.2%}"]],
    )
