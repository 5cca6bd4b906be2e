"""Fit a phantom's absorption and scattering to time-resolved curves in a CSV file.

    python docs/examples/phantom_fit.py

There is no instrument here, so `measure` writes the two files that one would give. To fit your own
curves, describe your set-up in `PHANTOM` and call `fit` on the folder that holds your files.
"""

from pathlib import Path

import numpy as np

import rtegrad

TRUE_MUA, TRUE_MUSP = 0.012, 0.9  # per millimetre
PHANTOM = {
    "name": "phantom",
    "units": {"length": "mm", "time": "ns"},
    "domain": {
        "bounds": [[-40, 40], [-40, 40], [0, 32]],
        "cells": [20, 20, 8],
        "boundary": "vacuum",
    },
    "time": {"final": 1.5},
    "medium": {"mua": 0.02, "musp": 0.6, "g": 0.6, "n": 1.4},  # the starting guess
    "initial": {"kind": "beam", "position": [0, 0, 0]},
    "objective": {
        "kind": "detectors",
        # On a uniform block, a ring reads the curve of a small detector, with far less noise.
        "detectors": [
            {"position": [0, 0, 0], "inner_radius": 11, "radius": 13},
            {"position": [0, 0, 0], "inner_radius": 19, "radius": 21},
        ],
        "gates": 30,
    },
}


def measure(folder, particles=6e6):
    """Writes response.csv and counts.csv, as an instrument with unknown gains would."""
    times = np.linspace(0, 400, 21)
    response = np.column_stack([times, np.exp(-(((times - 200) / 60) ** 2))])
    np.savetxt(folder / "response.csv", response, "%g", ",", header="time (ps),value", comments="")

    truth = {
        "medium.mua": TRUE_MUA,
        "medium.musp": TRUE_MUSP,
        "objective.response": {"file": folder / "response.csv"},
    }
    curves = rtegrad.simulate(rtegrad.load(PHANTOM, truth), particles=particles, seed=1).readings
    gains = np.array([[0.1], [0.25]]) * particles  # few counts, so their noise hides the paths'
    counts = np.random.default_rng(0).poisson(gains * curves)
    rows = [(detector, gate, count) for (detector, gate), count in np.ndenumerate(counts)]
    np.savetxt(folder / "counts.csv", rows, "%d", ",", header="detector,gate,value", comments="")


def fit(folder, particles=5e4, **options):
    """Returns the result, whose `fitted` holds the coefficients and their standard errors."""
    data = {
        "objective.target": {"file": folder / "counts.csv"},
        "objective.response": {"file": folder / "response.csv"},
        "objective.gain": "free",  # only the curves' shapes count
        "objective.misfit": "poisson",  # the data are counts of photons
        "optimize": {"unknowns": ["mua", "mus"], "per": "tissue"},
    }
    return rtegrad.optimize(rtegrad.load(PHANTOM, data), particles=particles, **options)


if __name__ == "__main__":
    folder = Path("outputs/phantom_data")
    folder.mkdir(parents=True, exist_ok=True)
    measure(folder)
    result = fit(folder, out="outputs")
    found = result.fitted["medium"]
    for name, true in (("absorption", TRUE_MUA), ("reduced_sigma", TRUE_MUSP)):
        value, stderr = found[name], found[f"{name}_stderr"]
        print(f"{name} is {value:.4f} +- {stderr:.4f} per mm, and the truth is {true}.")
    for warning in result.warnings:
        print(f"Warning: {warning}")
    rtegrad.export(result, "csv")
    print(f"The figures and the tables are in {result.folder}.")
