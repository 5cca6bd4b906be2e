"""Fits the measured phantoms of the SOLUS project, from a copy of its repository.

The data are by Andrea Farina and colleagues at the Politecnico di Milano, and are not bundled. Set
SOLUS to a clone of andreafarina/SOLUS on GitHub.
"""

import os
from pathlib import Path

import h5py
import numpy as np

import rtegrad
from benchmarks.report import table
from benchmarks.timing import timed

UNIFORM = "data/201806/EXP structs/Dati phantom silicone/Data_hete_10_0.2_6cm/EXP_Tomo_wave_800.mat"
INCLUSION = "data/202002/Data"
BIN = 2.0345e-3  # ns
BINS_A_GATE = 32
IMAGE_SEEDS = 3
AUTHORS = {"absorption": 0.00449, "reduced_sigma": 0.858}
# The record of each pair of optodes, in the order (0, 1), (0, 2), ... (7, 6).
RECORDS = """21 15 9 41 47 53 3 34 14 8 40 46 52 2 33 27 7 39 45 51 1 32 26 20 38 44 50 0
28 22 16 10 48 54 4 29 23 17 11 35 55 5 30 24 18 12 36 42 6 31 25 19 13 37 43 49"""


def scenario(optodes, response, gates, absorption, reduced_sigma):
    """The clock starts a little before the response does. Fibre sizes and g are our guesses."""
    positions = [[x, y, 0] for x, y in optodes]
    return {
        "units": {"length": "mm", "time": "ns"},
        "domain": {
            "bounds": [[-50, 50], [-44, 44], [0, 44]],
            "cells": [50, 44, 22],
            "boundary": "vacuum",
        },
        "time": {"final": gates * BINS_A_GATE * BIN},
        "medium": {"mua": absorption, "musp": reduced_sigma, "g": 0.8, "n": 1.41},
        "sources": [{"kind": "beam", "position": one} for one in positions],
        "objective": {
            "kind": "detectors",
            "detectors": [{"position": one, "radius": 1.5} for one in positions],
            "gates": gates,
            "response": np.column_stack([(np.arange(len(response)) + 0.5) * BIN, response]),
            "gain": "free",
            "misfit": "poisson",
        },
    }


def gated(curves, gates):
    return curves[..., : gates * BINS_A_GATE].reshape(*curves.shape[:-1], gates, -1).sum(axis=-1)


def window(counts, rise, tail):
    """Each curve's gates from this share of its peak on the way up, to that on the way down."""
    peaks, is_early = (
        counts.max(axis=-1, keepdims=True),
        np.arange(counts.shape[-1]) < counts.argmax(axis=-1)[..., None],
    )
    return (counts > np.where(is_early, rise, tail) * peaks) & (peaks > 0)


def uniform_scenario(root, factors):
    first, gates = 850, 72
    with h5py.File(root / UNIFORM) as file:
        curves, response = file["EXP/data/ref"][()], file["EXP/irf/data"][0]
        optodes = [(x, y) for y in file["EXP/grid/ys"][:, 0] for x in file["EXP/grid/xs"][:, 0]]
    counts = gated(curves.reshape(8, 8, -1)[..., first:], gates)
    start = (value * factor for value, factor in zip(AUTHORS.values(), factors, strict=True))
    changes = {
        "objective.target": np.where(window(counts, 0.5, 0.05), counts, np.nan),
        "objective.channels": {"min_distance": 20},
        "optimize": {"unknowns": ["mus", "mua"], "per": "tissue"},
    }
    return rtegrad.load(scenario(optodes, response[first:], gates, *start), changes)


def records(path, first):
    """The curves at 830 nm, without their background."""
    raw = np.fromfile(path, np.uint8, offset=764).reshape(-1, 204 + 2 * 4096)
    curves = raw[2::8, 204:].copy().view("<u2").astype(float)
    return (curves - curves[:, 449:500].mean(axis=1, keepdims=True))[:, first:]


def inclusion_scenario(root, unknowns):
    first, gates, folder = 670, 48, root / INCLUSION
    optodes = [(x, y) for y in (10, -10) for x in (19.5, 6.5, -6.5, -19.5)]
    pairs, order = ~np.eye(8, dtype=bool), [int(one) for one in RECORDS.split()]
    baseline, target = np.zeros((2, 8, 8, gates))
    for counts, name in ((baseline, "SOLm1246.DAT"), (target, "SOLm1250.DAT")):
        counts[pairs] = gated(records(folder / name, first)[order], gates)
    used = window(baseline, 0.5, 0.05) & (target > 0)
    changes = {
        "objective.target": np.where(used, target, np.nan),
        "objective.baseline": np.where(used, baseline, np.nan),
        "objective.channels": {"min_distance": 1},
        "optimize": {"unknowns": unknowns, "smoothing": 4},
    }
    response = records(folder / "SOLs0211.DAT", first)[0]
    return rtegrad.load(scenario(optodes, response, gates, 0.0075, 0.95), changes)


def uniform_row(root, factors):
    run = timed(rtegrad.optimize, uniform_scenario(root, factors), threads=2)
    found = run.result.fitted["medium"]
    cells = [
        f"{found[name]:.3g} +- {found[f'{name}_stderr']:.1g} ({found[name] / value - 1:+.1%})"
        for name, value in AUTHORS.items()
    ]
    return [f"{factors[0]:g} and {factors[1]:g} times the authors'", *cells, f"{run.seconds:.0f}"]


def inclusion_row(root, unknowns):
    """Each cell lists the seeds, which change the noise of the Jacobians."""
    figures = []
    for seed in range(IMAGE_SEEDS):
        run = timed(rtegrad.optimize, inclusion_scenario(root, unknowns), seed=seed, threads=2)
        image = run.result
        peak = np.unravel_index(image.absorption.argmax(), image.absorption.shape)
        x, y, z = (getattr(image, axis)[cell] for axis, cell in zip("xyz", peak, strict=True))
        height = image.absorption.max()
        figures.append([f"{np.hypot(x, y):.1f}", f"{z:.0f}", f"{height:.3f}", f"{run.seconds:.0f}"])
    return [f"`{', '.join(unknowns)}`", *map(", ".join, zip(*figures, strict=True))]


def measure():
    if "SOLUS" not in os.environ:
        print("Skipped: set SOLUS to the path of a clone of andreafarina/SOLUS.")
        return {}
    root = Path(os.environ["SOLUS"])
    uniform = [uniform_row(root, factors) for factors in ((2, 0.5), (0.5, 2))]
    images = [inclusion_row(root, unknowns) for unknowns in (["mua"], ["mus", "mua"])]
    peak = ["Peak's distance from the centre, mm", "Its depth, mm", "Its absorption, per mm"]
    return {
        "solus": table(
            ["Start", "Absorption, per mm", "Reduced sigma, per mm", "Seconds"], uniform
        ),
        "inclusion": table(["Unknowns", *peak, "Seconds"], images),
    }
