"""Time and memory against threads, particles, steps and cells, and those of whole commands."""

import multiprocessing
import tempfile
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import rtegrad
from benchmarks.report import table, with_spread
from benchmarks.timing import REPEATS, timed, whole_process

METHODS = ("potd", "pdto", "coupled")
VARYING = {"medium.sigma": "2 + x*y"}  # so that no method skips cells


def ratios(slow, fast):
    """Times of two (changes, options) on inverse_2d, taken in turn."""
    scenarios = [
        (rtegrad.load("inverse_2d", changes), options) for changes, options in (slow, fast)
    ]
    rtegrad.gradient(scenarios[1][0], **scenarios[1][1])
    times = [
        [timed(rtegrad.gradient, scenario, **options).seconds for scenario, options in scenarios]
        for _ in range(REPEATS)
    ]
    return with_spread([slow / fast for slow, fast in times])


def seconds(method, threads=1):
    particles = 3e7 if method == "pdto" else 1e7
    options = {"method": method, "particles": particles, "threads": threads}
    return timed(rtegrad.gradient, rtegrad.load("inverse_2d"), **options).seconds


def two_cores():
    """Two separate one-thread runs share no lock, so they show what the machine itself allows."""
    rows = []
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        for method in METHODS:
            seconds(method), list(pool.map(seconds, [method] * 2))  # warm-up
            speeds = []
            for _ in range(2 * REPEATS + 1):
                threads, alone = seconds(method, 2), seconds(method)
                separate = sum(alone / each for each in pool.map(seconds, [method] * 2))
                speeds.append((alone / threads, separate))
            rows.append([f"`{method}`", *map(with_spread, np.transpose(speeds))])
    return table(["Method", "Speed on two threads", "Of two separate runs at once"], rows)


def growth():
    rows = []
    for method in METHODS:
        one = {"method": method, "threads": 1}
        larger = ({"solver.particles": 1e7}, {"time.step": 0.001}, {"domain.cells": [126, 127]})
        peaks = [
            whole_process(f"run inverse_2d --method {method} --particles {count}").megabytes
            for count in ("1e6", "1e7", "3e7")
        ]
        rows.append(
            [
                f"`{method}`",
                *(ratios((VARYING | change, one), (VARYING, one)) for change in larger),
                ", ".join(f"{peak:.0f}" for peak in peaks),
            ]
        )
    header = ["Method", "Time, 10x particles", "10x steps", "10x cells"]
    return table([*header, "Peak MB at N = 1e6, 1e7, 3e7"], rows)


def dense_cell():
    rows = []
    for place in ((20, 20), (5, 30)):
        sigma = np.full((40, 40), 2.0)
        sigma[place] = 1000
        options = {"method": "coupled", "threads": 1}
        rows.append([list(place), ratios(({"medium.sigma": sigma}, options), ({}, options))])
    return table(["Cell with sigma = 1000", "Time of `coupled`, against the uniform medium"], rows)


def commands():
    with tempfile.TemporaryDirectory() as cache:
        first = whole_process("run inverse_2d", NUMBA_CACHE_DIR=cache)
    rows = [["`run inverse_2d`, the first time", f"{first.seconds:.3g}", f"{first.megabytes:.0f}"]]
    lines = {
        "--help": REPEATS,
        "run inverse_2d": REPEATS,
        "compare --methods fvm,potd,pdto": 3,
        "convergence --N 1e3..1e6": 3,
        "run inverse_3d --set domain.cells=64 --method coupled": 1,
        "run inverse_3d --set domain.cells=64 --method pdto": 1,
    }
    for line, repeats in lines.items():
        runs = [whole_process(line) for _ in range(repeats + 1)][1:]
        seconds = with_spread([run.seconds for run in runs])
        rows.append([f"`{line}`", seconds, f"{max(run.megabytes for run in runs):.0f}"])
    return table(["Whole command, with its figures", "Seconds", "Peak MB"], rows)


def measure():
    return {
        "threads": two_cores(),
        "growth": growth(),
        "dense": dense_cell(),
        "commands": commands(),
    }
