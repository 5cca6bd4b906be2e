"""The biases of `reciprocal`, against the retraced paths of `coupled`."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

import rtegrad
from benchmarks.report import table

TISSUE = {"sigma": 10, "anisotropy": 0.9, "absorption": 0.01, "index": 1.37}
FLUID = 0.05  # its sigma: clear, and yet enough to spare `coupled` its ghosts
LAYERS = {
    1: {"name": "scalp and skull", "sigma": 7.8, "absorption": 0.019, "anisotropy": 0.89},
    2: {"name": "fluid", "sigma": FLUID, "absorption": 0.004, "anisotropy": 0.89},
    3: {"name": "brain", "sigma": 9, "absorption": 0.02, "anisotropy": 0.89},
}


def slab(distance=12, cell=2, radius=3, time="steady", medium=TISSUE, dimension=3, **objective):
    def point(x, depth=0):
        return [x, 1, depth] if dimension == 3 else [x, depth]

    bounds = [[-16, 32], [-24, 24], [0, 24]] if dimension == 3 else [[-16, 32], [0, 24]]
    detectors = [{"position": point(1 + distance), "radius": radius}]
    cells = [round((high - low) / cell) for low, high in bounds]
    return {
        "units": {"length": "mm", "time": "ns"},
        "domain": {"bounds": bounds, "cells": cells, "boundary": "vacuum"},
        "time": time,
        "medium": medium,
        "sources": [{"kind": "beam", "position": point(1)}],
        "objective": {"kind": "detectors", "detectors": detectors, **objective},
    }


def layered(depth):
    labels = f"1 + (z > {depth}) + (z > {depth + 2})"
    return slab(16, radius=4, medium={"labels": labels, "tissues": LAYERS, "index": 1.37})


def head():
    channel = {"objective.channels": [[0, 0]], "time": "steady", "medium.tissues.3.sigma": FLUID}
    return rtegrad.load("head", channel)


CASES = {
    "steady": slab,
    "without the shortcut": lambda: slab() | {"solver": {"similarity": False}},
    "20 mm, by the midway method": lambda: slab(20, 1.6, 4),
    "2D, 20 mm": lambda: slab(20, 1, 3, dimension=2),
    "500 MHz": lambda: slab(time={"frequencies": [0.5]}),
    "four gates": lambda: slab(time={"final": 0.8}, gates=4),
    "index 1.37 over 1.6": lambda: slab(medium=TISSUE | {"index": "1.37 + 0.23 * (z > 4)"}),
    "absorption 0.05": lambda: slab(medium=TISSUE | {"absorption": 0.05}),
    "cells of 4 mm": lambda: slab(cell=4),
    "clear layer at 4 mm": lambda: layered(4),
    "clear layer at 8 mm": lambda: layered(8),
    "`head`, 12 mm": head,
}


def excess(found, known, errors):
    """The norm of their difference beyond what noise explains, and the noise, over the norm."""
    noise = sum(np.sum(one**2) for one in errors)
    size = np.sum(np.abs(found) ** 2)
    return (max(np.sum(np.abs(found - known) ** 2) - noise, 0) / size) ** 0.5, (noise / size) ** 0.5


def summed(results):
    """The mean and error of the reading and of the Jacobian's sum, over all gates."""
    rows = [
        (one.readings[tuple(one.channels[0])].sum(), one.jacobian_absorption.sum())
        for one in results
    ]
    return np.mean(rows, axis=0), np.std(rows, axis=0, ddof=1) / len(rows) ** 0.5


def row(name, runs=10):
    scenario = rtegrad.load(CASES[name]())
    ours, theirs = (
        [
            rtegrad.jacobian(scenario, method=method, particles=paths, seed=seed, threads=1)
            for seed in range(runs)
        ]
        for method, paths in (("reciprocal", 5e4), ("coupled", 3e5))
    )
    (found, error), (known, other_error) = summed(ours), summed(theirs)
    ratios = zip(np.abs(found / known), np.hypot(error, other_error) / np.abs(known), strict=True)
    cells = [f"{100 * (ratio - 1):+.1f} +- {100 * noise:.1f}" for ratio, noise in ratios]
    maps = [np.mean([one.jacobian_absorption for one in each], axis=0) for each in (ours, theirs)]
    bias, noise = excess(*maps, [one.jacobian_absorption_stderr / runs for one in ours + theirs])
    return [name, *cells, f"{100 * bias:.1f}", f"{100 * noise:.1f}"]


def scattering_sum():
    """Retracing is too noisy for it, so it is held against the readings of two media."""
    medium = TISSUE | {"sigma": 4, "anisotropy": 0.75, "absorption": 0.02}
    ring = [{"position": [8, 0, 0], "inner_radius": 10, "radius": 14}]
    changes = {"sources.0.position": [8, 0, 0], "objective.detectors": ring}
    scenario, step = rtegrad.load(slab(medium=medium), changes), 0.25
    ours = [rtegrad.jacobian(scenario, particles=1e5, seed=seed) for seed in range(8)]
    slopes = [4 * one.jacobian_sigma.sum() / one.readings.item() for one in ours]
    low, high = (
        rtegrad.simulate(scenario, sigma=4 * np.exp(way * step), particles=6e6, seed=1 + way)
        for way in (-1, 1)
    )
    known = np.log(high.readings.item() / low.readings.item()) / (2 * step)
    noise = np.hypot(*(one.readings_stderr.item() / one.readings.item() for one in (low, high)))
    found = f"{np.mean(slopes):.3f} +- {np.std(slopes, ddof=1) / len(slopes) ** 0.5:.3f}"
    header = ["d log(reading) / d log(sigma), by `reciprocal`", "By a difference of two readings"]
    return table(header, [[found, f"{known:.3f} +- {noise / (2 * step):.3f}"]])


def measure():
    with ThreadPoolExecutor(2) as pool:
        rows = list(pool.map(row, CASES))
    header = ["Case", "Reading, %", "Sum of the map, %", "Map, %", "Its noise, %"]
    return {"biases": table(header, rows), "scattering": scattering_sum()}
