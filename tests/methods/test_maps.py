"""Jacobians where light is not diffuse, against adding-doubling or a plain Monte Carlo."""

import numpy as np
import pytest

import rtegrad


def column(thickness, cells, medium, changes=None):
    """A slab with no sides, read over all of its far face."""
    scenario = {
        "units": {"length": "mm", "time": "ns"},
        "domain": {
            "bounds": [[-0.5, 0.5], [-0.5, 0.5], [0, thickness]],
            "cells": [1, 1, cells],
            "boundary": ["periodic", "periodic", "vacuum"],
        },
        "time": "steady",
        "medium": medium,
        "initial": {"kind": "beam", "position": [0, 0, 0]},
        "objective": {
            "kind": "detectors",
            "detectors": [{"position": [0, 0, thickness], "radius": 0.75}],
        },
    }
    return rtegrad.load(scenario, changes)


def assert_sum(result, name, right, noise, place=(0, 0)):
    found = result.arrays[f"jacobian_{name}"][place].sum()
    stderr = result.arrays[f"jacobian_{name}_sum_stderr"][place]
    assert stderr < noise * abs(right)
    assert abs(found - right) < 4 * stderr
    assert result.warnings == []


@pytest.mark.parametrize(
    ("particles", "noise"), [(2e5, 0.04), pytest.param(3e6, 0.0125, marks=pytest.mark.slow)]
)
def test_the_map_in_sigma_of_an_absorber(particles, noise):
    slab = column(12, 12, {"mus": 5, "mua": 0.1, "g": 0.9, "n": 1.37})
    result = rtegrad.jacobian(slab, particles=particles)
    assert_sum(result, "sigma", -2.822e-3, noise)
    first, stderr = result.jacobian_sigma.flat[0], result.jacobian_sigma_stderr.flat[0]
    assert abs(first + 2.733e-4) < 4 * stderr < 12 * noise * 2.733e-4


@pytest.mark.parametrize("method", ["reciprocal", "auto"])
def test_unscattered_light_reaches_a_narrow_detector(method):
    changes = {
        "domain": {
            "bounds": [[-15, 15], [-15, 15], [0, 13]],
            "cells": [30, 30, 13],
            "boundary": "vacuum",
        },
        "objective.detectors.0": {"position": [0, 0, 13], "radius": 0.5, "aperture": 0.05},
        "solver": {"method": method, "particles": 2e4, "tolerance": 0.1},
    }
    slab = column(13, 13, {"mus": 1, "mua": 0.01, "g": 0, "n": 1.37}, changes)
    result = rtegrad.jacobian(slab)
    assert result.readings.item() == pytest.approx(2.429e-6, rel=0.03)
    assert rtegrad.simulate(slab).readings.item() == pytest.approx(2.429e-6, rel=0.03)
    # Each millimetre of the beam takes its toll of the 1.889e-6 that never scatters, and
    # of a part of the 5.4e-7 that does.
    for maps in (result.jacobian_absorption, result.jacobian_sigma):
        assert -1.889e-6 - 2e-7 < maps[0, 0, 15, 15, 6] < -1.889e-6 * 0.97


def test_a_faint_late_gate():
    changes = {"time": {"final": 5}, "objective.gates": 4}
    slab = column(16, 8, {"mus": 5, "mua": 0.02, "g": 0.8, "n": 1.4}, changes)
    result = rtegrad.jacobian(slab, particles=1.5e5)
    assert_sum(result, "absorption", -1.186e-2, 0.0125, (0, 1))
    assert (result.jacobian_absorption <= 0).all()


def test_the_flight_through_the_air_is_no_bias():
    beam = {"initial": {"kind": "beam", "position": [0, 0, -50], "direction": [0, 0, 1]}}
    slab = column(15, 15, {"mus": 10, "mua": 0.01, "g": 0.9, "n": 1.37}, beam)
    assert rtegrad.jacobian(slab, particles=2e4).warnings == []


@pytest.mark.slow
def test_the_slopes_in_sigma_near_the_source():
    rings = [{"position": [0, 0, 0], "inner_radius": r - 0.5, "radius": r + 0.5} for r in (2, 4, 6)]
    changes = {
        "domain": {
            "bounds": [[-40, 40], [-40, 40], [0, 40]],
            "cells": [20, 20, 10],
            "boundary": "vacuum",
        },
        "objective.detectors": rings,
    }
    block = column(40, 10, {"mua": 0.012, "musp": 1.1, "g": 0.8, "n": 1.4}, changes)
    result = rtegrad.jacobian(block, particles=2e6)
    for ring, slope in enumerate((0.55, -0.14, -0.62)):
        per_slope = result.readings.flat[ring] / 5.5
        assert_sum(result, "sigma", slope * per_slope, 0.07 / abs(slope), (ring, 0))


@pytest.mark.parametrize("method", ["reciprocal", "coupled"])
def test_a_gate_that_no_path_reached_is_not_known_to_be_zero(method):
    changes = {"time": {"final": 1}, "objective.gates": [0, 0.085, 1]}
    slab = column(16, 8, {"mus": 5, "mua": 0.02, "g": 0.8, "n": 1.4}, changes)
    result = rtegrad.jacobian(slab, method=method, particles=1000)
    assert np.abs(result.jacobian_absorption[0, 0]).max() < 1e-30
    assert result.jacobian_absorption_stderr[0, 0].min() > 1e-10
    assert result.jacobian_sigma_sum_stderr[0, 0] > 1e-10
