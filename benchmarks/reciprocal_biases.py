"""The biases of `reciprocal`, against the retraced paths of `coupled`.

Usage: python -m benchmarks.reciprocal_biases [EFFORT [CASE ...]]
"""

import sys

import numpy as np

import rtegrad

TISSUE = {"sigma": 10, "anisotropy": 0.9, "absorption": 0.01, "index": 1.37}
LAYERS = {
    1: {"name": "scalp and skull", "sigma": 7.8, "absorption": 0.019, "anisotropy": 0.89},
    2: {"name": "fluid", "sigma": 0.009, "absorption": 0.004, "anisotropy": 0.89},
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


def layered(depth, fluid_sigma=0.009, **others):
    tissues = LAYERS | {2: LAYERS[2] | {"sigma": fluid_sigma}}
    labels = f"1 + (z > {depth}) + (z > {depth + 2})"
    return slab(medium={"labels": labels, "tissues": tissues, "index": 1.37}, **others)


def head():
    channel = {"objective.channels": [[0, 3]], "time": "steady"}
    return rtegrad.load("head", channel)


CASES = {
    "steady, 12 mm": slab,
    "20 mm, by the midway method": lambda: slab(20, 1.5, 4),
    "2D, 20 mm": lambda: slab(20, 1, 1, dimension=2),
    "500 MHz": lambda: slab(time={"frequencies": [0.5]}),
    "four gates": lambda: slab(time={"final": 0.8}, gates=4),
    "index 1.37 over 1.6": lambda: slab(medium=TISSUE | {"index": "1.37 + 0.23 * (z > 4)"}),
    "index 1": lambda: slab(medium=TISSUE | {"index": 1}),
    "absorption 0.05": lambda: slab(medium=TISSUE | {"absorption": 0.05}),
    "cells of 4 mm": lambda: slab(cell=4),
    "cells of 8 mm": lambda: slab(24, 8, 4),
    "6 mm": lambda: slab(6, 1, 1.5),
    "3 mm": lambda: slab(3, 1, 1),
    "1.5 mm": lambda: slab(1.5, 1, 0.5),
    "clear layer at 4 mm": lambda: layered(4, distance=20, radius=4),
    "clear layer at 8 mm": lambda: layered(8, distance=20, radius=4),
    "cloudy layer at 4 mm": lambda: layered(4, 2.7, distance=20, radius=4),
    "head, 26 mm": head,
}


def excess(found, known, errors):
    """The norm of their difference beyond what noise explains, and the noise, over the norm."""
    noise = sum(np.sum(one**2) for one in errors)
    size = np.sum(np.abs(found) ** 2)
    return (max(np.sum(np.abs(found - known) ** 2) - noise, 0) / size) ** 0.5, (noise / size) ** 0.5


def summed(results):
    """Each run's reading and the sums of its Jacobians, by gate or frequency."""
    names = ("jacobian_absorption", "jacobian_sigma")
    rows = []
    for one in results:
        reading = one.readings[tuple(one.channels[0])]
        rows.append(
            [reading, *(one.arrays[name][0].reshape(len(reading), -1).sum(1) for name in names)]
        )
    return np.mean(rows, axis=0), np.std(rows, axis=0, ddof=1) / len(rows) ** 0.5


def row(name, effort=1.0, runs=8):
    scenario = rtegrad.load(CASES[name]())
    ours, theirs = (
        [
            rtegrad.jacobian(scenario, method=method, particles=paths * effort, seed=seed)
            for seed in range(runs)
        ]
        for method, paths in (("reciprocal", 4e4), ("coupled", 2e5))
    )
    (found, error), (known, other_error) = summed(ours), summed(theirs)
    cells = []
    for value, reference, noise in zip(found, known, np.hypot(error, other_error), strict=True):
        size = np.linalg.norm(reference)
        bias = np.linalg.norm(value - reference) / size
        bias *= np.sign(np.linalg.norm(value) - size) if len(value) == 1 else 1
        cells.append(f"{100 * bias:+.1f} ± {100 * np.linalg.norm(noise) / size:.1f}")
    maps = [np.mean([one.jacobian_absorption for one in each], axis=0) for each in (ours, theirs)]
    errors = [one.jacobian_absorption_stderr / runs for one in ours + theirs]
    bias, noise = excess(*maps, errors)
    warned = any("biased" in warning for one in ours for warning in one.warnings)
    return [name, *cells, f"{100 * bias:.1f} (noise {100 * noise:.1f})", "yes" if warned else "no"]


if __name__ == "__main__":
    print(
        "| Case | Reading, % | Sum in absorption, % | Sum in sigma, % | Absorption map, % | Warns |"
    )
    print("| --- " * 6 + "|")
    for case in sys.argv[2:] or CASES:
        print(
            "| " + " | ".join(row(case, float(sys.argv[1]) if sys.argv[1:] else 1)) + " |",
            flush=True,
        )
