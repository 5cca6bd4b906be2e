"""Values of J and of its gradient that were worked out by hand."""

import math

import numpy as np
import pytest

import rtegrad
from tests.support import slow

OMEGA = {1: 2, 2: 2 * math.pi, 3: 4 * math.pi}
METHODS = ["coupled", "potd", "pdto", "fvm"]


def uniform(dimension, objective):
    """f is 3 exp(-a c t) everywhere, whatever sigma is. At the final time a c t is 0.4."""
    return {
        "domain": {"bounds": [[0, 3], [0, 0.5], [1, 3]][:dimension], "cells": 2},
        "time": {"final": 0.4},
        "medium": {"sigma": 1, "absorption": 0.5, "speed": 2},
        "initial": 3,
        "objective": objective,
        "solver": {"particles": 2e5, "fvm": {"order": 5}},
    }


def assert_values(result, objective, slope):
    for name, exact in (("objective", objective), ("gradient_absorption_integral", slope)):
        stderr = result.summary[f"{name}_stderr"]
        assert stderr < 0.006 * abs(exact)
        assert abs(result.summary[name] - exact) < 4 * stderr + 1e-4 * abs(exact), name


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dimension", [1, 2, slow(3)])
@pytest.mark.parametrize("kind", ["density", "phase_space", "linear"])
def test_a_uniform_field(method, dimension, kind):
    f, volume = 3 * math.exp(-0.4), (3, 1.5, 3)[dimension - 1]
    measure = volume * (1 if kind == "density" else OMEGA[dimension])
    objective, value, slope = {"target": 0.5}, (f - 0.5) ** 2 / 2, (f - 0.5) * -0.8 * f
    if kind == "linear":
        objective, value, slope = {"weight": 5}, 5 * f, 5 * -0.8 * f
    result = rtegrad.gradient(uniform(dimension, {"kind": kind} | objective), method=method)
    assert_values(result, measure * value, measure * slope)
    np.testing.assert_allclose(result.gradient_absorption.mean(), measure * slope / volume, 0.02)


@pytest.mark.parametrize("method", METHODS)
def test_velocity_bins_have_their_own_targets(method):
    """f is 0.5 or 1.5 on the two halves of the circle, and the targets are 1 and -1."""
    objective = {"kind": "phase_space", "velocity_bins": 2, "target": "where(vy > 0, 1, -1)"}
    changes = {"initial": "0.5 + (vy > 0)", "medium": {"sigma": 0, "absorption": 0}}
    result = rtegrad.gradient(uniform(2, objective) | changes, method=method)
    measure = 1.5 * math.pi
    assert_values(result, measure * (0.5**2 + 1.5**2) / 2, measure * -0.4 * (0.5 + 0.5) * 1.5)


@pytest.mark.parametrize("method", ["coupled", "pdto"])
@pytest.mark.parametrize(("scale", "divisor"), [(None, 1), (0.2, 0.2), ("target", 0.25)])
def test_a_detector_behind_an_absorber(method, scale, divisor):
    detectors = [{"position": 2, "radius": 0.1}]
    scenario = {
        "domain": {"bounds": [0, 2], "cells": 4, "boundary": "vacuum"},
        "time": {"final": 3, "step": 1e-4},
        "medium": {"sigma": 0, "absorption": 0.4},
        "initial": {"kind": "beam", "position": 0, "direction": 1, "mass": 3},
        "objective": {"kind": "detectors", "detectors": detectors, "target": 0.25, "scale": scale},
    }
    reading = 3 * math.exp(-0.8)
    residual = (reading - 0.25) / divisor
    result = rtegrad.gradient(scenario, method=method, particles=64)
    assert_values(result, residual**2 / 2, residual / divisor * -2 * reading)


@pytest.mark.parametrize(
    ("direction", "number"),
    [([-1, -1, -1], 0), ([1, -1, -1], 1), ([-1, 1, -1], 3), ([-1, -1, 1], 4), ([1, 1, 1], 6)],
)
def test_velocity_bins_in_3d_go_round_each_band_of_vz(direction, number):
    """A beam's mass of 1 is in one octant. The target of each is its number, in both spellings."""
    size = 3 * 4 * math.pi / 8
    exact = size * np.sum((np.eye(8)[number] / size - np.arange(8)) ** 2) / 2
    formula = "4*(vz > 0) + where(vy < 0, vx > 0, 2 + (vx < 0))"
    beam = {"kind": "beam", "position": [1, 0.2, 2], "direction": direction}
    changes = {"domain.cells": 1, "initial": beam, "medium": {"sigma": 0}}
    for target in (np.arange(8.0).reshape(1, 1, 1, 8), formula):
        objective = {"kind": "phase_space", "velocity_bins": 8, "target": target}
        result = rtegrad.simulate(rtegrad.load(uniform(3, objective), changes), particles=100)
        assert result.objective == pytest.approx(exact)
