"""The gain of a second thread. It is wall time, so it needs two idle cores."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import rtegrad
from benchmarks.report import table, with_spread
from benchmarks.timing import timed

REPEATS = 15  # a ratio of two wall times is noisy on a shared machine
JOBS = {  # each a second or two on one thread
    "potd": (rtegrad.gradient, "inverse_2d", 3e6),
    "pdto": (rtegrad.gradient, "inverse_2d", 1e7),
    "coupled": (rtegrad.gradient, "inverse_2d", 3e6),
    "reciprocal": (rtegrad.jacobian, "channel", 1e5),
}


def seconds(method, threads=1):
    job, name, particles = JOBS[method]
    options = {"method": method, "particles": particles, "threads": threads}
    return timed(job, rtegrad.load(name), **options).seconds


def measure():
    """Two separate one-thread runs share no lock, so they show what the machine itself allows."""
    rows = []
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        for method in JOBS:
            seconds(method), list(pool.map(seconds, [method] * 2))  # warm-up
            figures = []
            for _ in range(REPEATS):
                threads, alone = seconds(method, 2), seconds(method)
                separate = sum(alone / each for each in pool.map(seconds, [method] * 2))
                figures.append((alone, alone / threads, separate))
            alone, *speeds = np.transpose(figures)
            rows.append([f"`{method}`", f"{np.median(alone):.2g} s", *map(with_spread, speeds)])
    header = ["Method", "One thread", "Speed on two threads", "Of two separate runs at once"]
    return {"threads": table(header, rows)}
