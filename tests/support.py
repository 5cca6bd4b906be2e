"""Scenarios and assertions that several test files share."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.linalg import norm

import rtegrad

DATA = Path(__file__).parent / "data"
ROOT = Path(__file__).parents[1]
PAPER = ("inverse_1d", "inverse_2d", "control_1d", "control_2d")
PARTICLE_METHODS = ("potd", "pdto", "coupled")
COMMAND = (sys.executable, "-m", "rtegrad")


def slow(*values):
    """A dear case, which `make test` leaves to `make test-all`."""
    return pytest.param(*values, marks=pytest.mark.slow)


def reference(name, column="gradient"):
    values = np.genfromtxt(DATA / "reference" / f"{name}.csv", delimiter=",", names=True)[column]
    return values.reshape(40, 40) if name.endswith("2d") else values


def distance(values, exact):
    return norm(values - exact) / norm(exact)


def small(dimension, changes=None):
    """A smooth problem with a varying medium, on an uneven box with unequal cell counts."""
    axes = "xyz"[:dimension]
    shifted = " + ".join(f"({x} - 0.3)^2" for x in axes)
    scenario = {
        "domain": {
            "bounds": [[-1, 1], [-0.9, 0.7], [-0.6, 0.9]][:dimension],
            "cells": {1: [16], 2: [8, 6], 3: [5, 4, 3]}[dimension],
        },
        "time": {"final": 0.6, "step": 0.01},
        "medium": {"sigma": f"2 + sin(pi*x) + 0.5*{axes[-1]}"},
        "initial": f"exp(-8*({' + '.join(f'{x}^2' for x in axes)}))",
        "objective": {"kind": "linear", "weight": f"(1 + vx) * exp(-5*({shifted}))"},
    }
    return rtegrad.load(scenario, changes)


def beamed(dimension, changes=None):
    """`small` in a vacuum, with a beam on one side and a detector on the other."""
    beam = {
        "kind": "beam",
        "position": [-1, 0, 0][:dimension],
        "direction": [1, 0.2, 0.1][:dimension],
    }
    detector = {"position": [1, 0, 0][:dimension], "radius": 0.6}
    base = {
        "domain.boundary": "vacuum",
        "time": {"final": 4, "step": 0.02},
        "medium.absorption": 0.2,
        "initial": beam | {"width": 0.2 * (dimension > 1)},
        "objective": {"kind": "detectors", "detectors": [detector]},
        "solver.particles": 2e4,
    }
    return rtegrad.load(small(dimension, base), changes)


def quick_reconstruction(changes=None):
    quick = {"truth.particles": 2e6, "solver.particles": 3e4, "optimize.iterations": 40}
    return rtegrad.load("reconstruct_1d", quick | (changes or {}))


def accurate(scenario, job=rtegrad.gradient, refine=None):
    """The high-order finite-volume answer, refined."""
    usual, velocities = {1: (12, 64), 2: (8, 64), 3: (4, 128)}[scenario.sigma.ndim]
    scheme = {"order": 5, "refine": refine or usual, "velocities": velocities}
    longest = scenario._problem.final_time
    return job(rtegrad.load(scenario, {"solver.fvm": scheme, "time.step": longest}), method="fvm")


def assert_field_agrees(values, stderr, exact, slack=0.005, noise=0.0151):
    """The error is what the error bars say, and they are too small to hide a bias of 5%."""
    assert norm(stderr) < noise * norm(exact)
    assert norm(values - exact) < 2 * norm(stderr) + slack * norm(exact)


def assert_number_agrees(value, stderr, exact, slack=0.0):
    assert stderr < 0.01 * abs(exact)
    assert abs(value - exact) <= 4 * stderr + slack * abs(exact)


def assert_same_bits(first, second):
    assert first.arrays.keys() == second.arrays.keys()
    for name, values in first.arrays.items():
        np.testing.assert_array_equal(values, second.arrays[name], err_msg=name)


def command(*arguments, **options):
    line = [*COMMAND, *map(str, arguments)]
    return subprocess.run(line, capture_output=True, text=True, timeout=300, **options)


def summary_of(*arguments, **options):
    done = command(*arguments, "--json", **options)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


def assert_balanced(balance):
    ended = (
        balance["specular"]
        + balance["remaining"]
        + balance["absorbed"]
        + sum(balance["escaped"].values())
    )
    assert ended == pytest.approx(balance["initial"], rel=1e-11)


def shows_data(path):
    """Axes and their text are grey, so colour is data, unless it is a colour bar's.

    Beside a colour bar there must be a patch of colour, as a map of NaN still has its marks.
    """
    from matplotlib.image import imread
    from scipy import ndimage

    picture = imread(path)[..., :3]
    coloured, has_bar = np.ptp(picture, axis=-1) > 0.1, False
    for box in ndimage.find_objects(ndimage.label(coloured)[0]):
        if _is_colour_bar(picture[box]) or _is_colour_bar(picture[box].swapaxes(0, 1)):
            coloured[box], has_bar = False, True
    if has_bar:
        coloured = ndimage.minimum_filter(coloured, 11)
    return np.count_nonzero(coloured) > 100


def _is_colour_bar(patch):
    """Whether it is a narrow upright strip, whose colour changes along it but not across it."""
    height, width = patch.shape[:2]
    if not 6 <= width < height / 4:
        return False
    inner = patch[width:-width, 2:-2]  # its ends may be pointed
    return np.ptp(inner, axis=1).max() < 0.05 < np.ptp(inner, axis=0).max()
