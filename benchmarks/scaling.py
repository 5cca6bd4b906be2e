"""Time and memory against particles, steps and cells."""

import numpy as np

import rtegrad
from benchmarks.report import table, with_spread
from benchmarks.timing import timed, whole_process

METHODS = ("potd", "pdto", "coupled")
VARYING = {"medium.sigma": "2 + x*y"}  # so that no method skips cells


def ratios(slow, fast):
    """Processor times of two (changes, options) on inverse_2d, taken in turn."""
    scenarios = [
        (rtegrad.load("inverse_2d", changes), options) for changes, options in (slow, fast)
    ]
    rtegrad.gradient(scenarios[1][0], **scenarios[1][1])
    times = [
        [
            timed(rtegrad.gradient, scenario, **options).cpu_seconds
            for scenario, options in scenarios
        ]
        for _ in range(3)
    ]
    return with_spread([slow / fast for slow, fast in times])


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


def measure():
    return {"growth": growth(), "dense": dense_cell()}
