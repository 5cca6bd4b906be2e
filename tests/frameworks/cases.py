"""Small scenarios for the tests of `vjp` and of both frameworks."""

import re

import numpy as np
from numpy.linalg import norm

import rtegrad
from tests.support import ROOT, small

EXACT = {"solver.method": "fvm", "solver.fvm": {"order": 3, "velocities": 8}, "time.step": 0.05}
DETECTORS = [{"position": [1, 0], "radius": 0.6}, {"position": [0, 0.7], "radius": 0.5}]


def line():
    """Six cells for `fvm`, with no absorption and no objective."""
    return small(1, EXACT | {"domain.cells": 6, "objective": None})


def probed(changes=None):
    """Two broad sources that `fvm` can follow too. Source 1 and detector 0 are no channel."""
    scenario = {
        "domain": {"bounds": [[-1, 1], [-0.9, 0.7]], "cells": [8, 6], "boundary": "vacuum"},
        "time": {"final": 3},
        "medium": {"sigma": "3 + x", "absorption": 0.2},
        "experiments": [{"initial": "exp(-8*(x^2 + y^2))"}, {"initial": "exp(-6*(x^2 + 2*y^2))"}],
        "objective": {
            "kind": "detectors",
            "detectors": DETECTORS,
            "gates": 2,
            "channels": [[0, 0], [0, 1], [1, 1]],
        },
        "solver": {"method": "fvm", "fvm": {"order": 5, "refine": 3, "velocities": 32}},
    }
    return rtegrad.load(scenario, changes)


def modulated(changes=None):
    """A beam in modulated light, whose phases are about a radian."""
    scenario = {
        "domain": {"bounds": [[-1, 1], [-0.9, 0.7]], "cells": [8, 6], "boundary": "vacuum"},
        "time": {"frequencies": [0.05, 0.1]},
        "medium": {"sigma": 2, "absorption": 0.2},
        "sources": [{"kind": "beam", "position": [-1, 0]}],
        "objective": {"kind": "detectors", "detectors": DETECTORS},
        "solver": {"method": "coupled", "particles": 2e4},
    }
    return rtegrad.load(scenario, changes)


def random_weights(shape, kind=float):
    real, imaginary = np.random.default_rng(0).uniform(0.5, 1.5, (2, *shape))
    return real + 1j * imaginary if kind is complex else real


def slope_in_absorption(loss, model, seed=1, step=1e-4):
    """With one seed the paths stay the same and only their weights change, so this is smooth."""
    above, below = (float(loss(model(absorption=0.2 + h, seed=seed))) for h in (step, -step))
    return (above - below) / (2 * step)


def assert_agrees_with_fvm(method, passes):
    """`passes(scenario, weights)` gives a wrapper's measurement and its two derivatives."""
    weights = random_weights((2, 2, 2))
    diffuse = probed({"medium.sigma": "12 + 3*x", "time.final": 8})  # as reciprocal needs
    scenario = rtegrad.load(diffuse, {"solver.method": method, "solver.particles": 1e5})
    exact, errors = passes(diffuse, weights), rtegrad.vjp(scenario, weights)
    noises = [np.nan_to_num(rtegrad.simulate(scenario).readings_stderr)]
    noises += [3.2 / 48 * errors.gradient_stderr, 3.2 / 48 * errors.gradient_absorption_stderr]
    for found, noise, true in zip(passes(scenario, weights), noises, exact, strict=True):
        assert norm(noise) < 0.15 * norm(true)
        assert norm(found - true) < 2 * norm(noise) + 0.005 * norm(true)


def page_example(framework):
    """The variables that the framework's example in the docs leaves."""
    text, names = (ROOT / "docs" / "frameworks.md").read_text("utf-8"), {}
    exec(re.search(rf"```python\n(import {framework}\n.*?)```", text, re.DOTALL)[1], names)
    return names
