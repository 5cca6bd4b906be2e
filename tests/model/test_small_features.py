"""Sources, lobes and layers that a fixed quadrature misses, against closed forms."""

from math import exp, pi, sqrt

import numpy as np
import pytest

import rtegrad
from rtegrad._formulas.fields import FormulaField
from rtegrad._formulas.parse import parse_formula
from rtegrad._model.fields.field import cell_averages
from rtegrad._scenario.bundled import bundled_names
from tests.support import slow

R2 = "((x + 0.55)^2 + (y + 0.18)^2 + (z - 0.11)^2)"
TWO_SPOTS = (
    "exp(-((x-0.5)^2+y^2+z^2)/0.1^2)*exp((vx-1)/0.001)"
    " + exp(-((x+0.5)^2+y^2+z^2)/0.1^2)*exp((-vx-1)/0.001)"
)
SPOT, SPHERE = pi**1.5 * 0.1**3, 4 * pi


def r2(x, y, z):
    return (x + 0.55) ** 2 + (y + 0.18) ** 2 + (z - 0.11) ** 2


def ball(radius):
    return 4 / 3 * pi * radius**3


def box(dimension, changes):
    """J is the mass, which this box keeps."""
    scenario = {
        "domain": {"bounds": [[-1, 1]] * dimension, "cells": 8},
        "time": {"final": 0.5, "step": 0.05},
        "medium": {"sigma": 2},
        "initial": 1,
        "objective": {"kind": "linear", "weight": 1},
    }
    return rtegrad.load(scenario, changes)


def assert_mass(result, mass):
    assert result.objective_stderr < 0.03 * mass
    assert abs(result.objective - mass) < 4 * result.objective_stderr


SOURCES = {
    "tiny ball": (3, f"{R2} < 1e-5^2", SPHERE * ball(1e-5)),
    "bright speck": (3, f"1 + 1e12*({R2} < 1e-4^2)", SPHERE * (8 + 1e12 * ball(1e-4))),
    "faint speck": (3, f"1 + 1e7*({R2} < 1e-4^2)", SPHERE * (8 + 1e7 * ball(1e-4))),
    "shell": (3, f"0.3^2 < {R2} < 0.301^2", SPHERE * (ball(0.301) - ball(0.3))),
    "slab": (3, "abs(x - 0.3123) < 1e-6", SPHERE * 8e-6),
    "narrow Gaussian": (2, "exp(-(x*x - 0.6*x + 0.09 + y*y)/1e-4)", 2 * pi**2 * 1e-4),
    "low ridge": (1, "1 + x + 0.2*(abs(x - 0.3123) < 1e-4)", 4 + 8e-5),
    "hole": (1, "abs(x - 0.3123) > 1e-4", 4 - 4e-4),
    "pole": (1, "1/sqrt(abs(x - 0.3))", 4 * (sqrt(1.3) + sqrt(0.7))),
    "tilted lobe": (3, f"exp(-{R2}/0.01 + (0.6*vx + 0.8*vz - 1)/1e-5)", SPOT * 2 * pi * 1e-5),
    "turning lobe": (1, "exp(-((vx - 0.9*x)/1e-3)^2)", 2e-3 * sqrt(pi)),
    "function": (
        3,
        lambda x, y, z: 1 + 1e4 * (r2(x, y, z) < 9e-4),
        SPHERE * (8 + 1e4 * ball(0.03)),
    ),
    "function's cone": (3, lambda x, vz: (abs(x) < 0.1) * (vz > 0.99), 0.8 * 2 * pi * 0.01),
}


@pytest.mark.parametrize("name", SOURCES)
def test_a_small_source_keeps_its_mass(name):
    dimension, initial, mass = SOURCES[name]
    result = rtegrad.simulate(box(dimension, {"initial": initial}), particles=1e5)
    assert not result.warnings
    assert_mass(result, mass)


@pytest.mark.parametrize("method", ["coupled", slow("potd"), slow("pdto")])
@pytest.mark.parametrize(
    ("initial", "mass"),
    [(f"{R2} < 0.02^2", SPHERE * ball(0.02)), (TWO_SPOTS, 2 * SPOT * 2 * pi * 0.001)],
    ids=["ball", "two spots"],
)
def test_each_job_finds_the_mass(method, initial, mass):
    for job in (rtegrad.simulate, rtegrad.gradient):
        assert_mass(job(box(3, {"initial": initial}), method=method, particles=5e4), mass)


def test_backward_paths_are_not_left_to_find_a_bright_speck():
    """In no time, the density is f_in's cell means: 1, and 1.04 in the speck's cell."""
    changes = {"initial": "1 + 5e4*(abs(x - 0.3) < 1e-7)", "time": {"final": 1e-9}}
    changes["objective"] = {"kind": "density", "target": 1}
    result = rtegrad.gradient(box(1, changes), particles=1e6)
    assert abs(result.density[5] - 1.04) < 4 * result.density_stderr[5] < 0.01


def test_backward_paths_are_not_left_to_find_a_bright_lobe():
    result = rtegrad.gradient(box(2, {"initial": "1 + 1e3*exp((vx - 1)/1e-8)"}), particles=1e4)
    assert any("branching" in note for note in result.notes)


@pytest.mark.parametrize(
    ("dimension", "key", "field", "words"),
    [
        (3, "initial", f"0.3^2 < {R2} < 0.3000001^2", "too fine"),
        (3, "initial", lambda x, y, z: abs(r2(x, y, z) - 0.09) < 6e-5, "too fine"),
        (2, "medium.sigma", "1 + sin(1e4*x*y)", "too fine"),
        (2, "medium.absorption", "1e6*(x^2 + (y - 0.1)^2 < 1e-6)", "thinner than a cell"),
        (1, "medium.sigma", "x + 0.99", "is negative"),
        (3, "objective.weight", f"1 + 1e9*({R2} < 1e-6)", "narrow peak"),
    ],
)
def test_what_cannot_be_resolved_is_warned_of(dimension, key, field, words):
    (warning,) = box(dimension, {key: field}).warnings
    assert warning.startswith(f"{key}: ") and words in warning


def test_a_layer_between_the_gauss_points_absorbs():
    scenario = {
        "domain": {"bounds": [0, 1], "cells": 10, "boundary": "vacuum"},
        "time": {"final": 2},
        "medium": {"sigma": 0, "absorption": "where(abs(x - 0.55) < 0.025, 40, 0)"},
        "initial": {"kind": "beam", "position": 0, "direction": 1},
        "objective": {"kind": "detectors", "detectors": [{"position": 1, "radius": 0.1}]},
    }
    assert rtegrad.simulate(scenario, particles=1000).objective == pytest.approx(exp(-2), rel=1e-6)


@pytest.mark.parametrize(
    ("dimension", "sigma", "integral"),
    [
        (1, "1 + 1e7*(abs(x - 0.512) < 1e-7)", 4),
        (1, lambda x: 40 * (abs(x - 0.55) < 1e-4), 8e-3),
        (2, "5 - 5*(abs(x - 0.312) < 0.01)", 19.8),
        (2, "abs(x + y - 0.25) < 0.02", 0.04 * 1.75),  # along the cells' diagonals
        (2, "exp(-((x - 0.1)^2 + y^2)/1e-6)", pi * 1e-6),
        (3, f"{R2} < 1e-3^2", ball(1e-3)),
        (3, lambda x, y, z: 1.0 * (abs(x - 0.512) < 0.001), 0.008),
    ],
)
def test_cell_averages_keep_a_thin_features_integral(dimension, sigma, integral):
    found = box(dimension, {"medium.sigma": sigma}).sigma.mean() * 2**dimension
    assert found == pytest.approx(integral, rel=2e-3)


def test_a_narrow_lobe_in_a_target_lands_in_its_bin():
    objective = {"kind": "phase_space", "target": "(vx > 0.999) * (1 + x)", "velocity_bins": 4}
    target = box(1, {"objective": objective})._problem.experiments[0].misfit.target
    exact = np.outer(np.arange(0.125, 2, 0.25), [0, 0, 0, 0.002])
    np.testing.assert_allclose(target, exact, rtol=1e-3)


def test_smooth_cells_keep_their_gauss_values():
    text = "2 + sin(x*y) + (x > 0.8)"
    scenario = box(2, {"medium.sigma": text})
    gauss = cell_averages(FormulaField(parse_formula(text), "", False), scenario._problem.grid)
    np.testing.assert_array_equal(scenario.sigma[:-1], gauss[:-1])
    np.testing.assert_allclose(scenario.sigma[-1], gauss[-1] - 0.2, atol=3e-3)


@pytest.mark.parametrize(
    ("dimension", "key", "field", "remedy"),
    [
        (3, "initial", "vz > 0.95", "velocities"),
        (2, "initial", "1 + 1e4*((x - 0.3)^2 + y^2 < 1e-4)", "refine"),
        (3, "objective.weight", "vz > 0.95", "velocities"),
        (1, "objective.weight", lambda x: abs(x - 0.3) < 1e-3, "refine"),
    ],
)
def test_fvm_warns_of_what_falls_between_its_nodes(dimension, key, field, remedy):
    scenario = box(dimension, {key: field, "domain.cells": 4, "solver.fvm.order": 5})
    (warning,) = rtegrad.gradient(scenario, method="fvm").warnings
    assert key in warning and f"solver.fvm.{remedy}" in warning


@pytest.mark.parametrize("name", bundled_names())
def test_bundled_scenarios_raise_no_alarm(name):
    scenario = rtegrad.load(name, {"solver.fvm.order": 5})
    assert not scenario.warnings
    if name.startswith(("control", "design", "time_step")):
        assert not rtegrad.simulate(scenario, method="fvm").warnings
