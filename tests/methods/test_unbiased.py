"""The particle methods against the high-order finite volumes, which share no code with them."""

import numpy as np
import pytest

import rtegrad
from tests.support import accurate, assert_field_agrees, assert_number_agrees, slow, small

DENSITY = {"kind": "density", "target": "0.2*(1 + x)"}
OPEN = {"domain.boundary": "vacuum", "medium.absorption": "0.6 + 0.4*x", "medium.speed": 1.5}
CASES = {
    "varying sigma": {},
    "density": {"objective": DENSITY},
    "phase space": {"objective": {"kind": "phase_space", "target": "0.3*vx", "velocity_bins": 8}},
    "no scattering": {"medium.sigma": 0},
    "a clear region": {"medium.sigma": "3*(x > 0)", "objective": DENSITY},
    "a drifting start": {"initial": "(1 + vx)^2 * exp(-8*(x - 0.2*vx)^2)", "objective": DENSITY},
    "a sharp weight": {"objective.weight": "(0.25 < x < 0.75) * (1 + vx)"},
    "open and absorbing": OPEN,
    "forward scattering": OPEN | {"medium.anisotropy": 0.9},
    "backward scattering": {"medium.anisotropy": -0.5, "objective": DENSITY},
}


def detecting(dimension, changes):
    detectors = [
        {"position": [1, 0.5, 0][:dimension], "radius": 0.7},
        {"position": [-1, -0.2, 0.8][:dimension], "radius": 0.4},
    ]
    objective = {"kind": "detectors", "detectors": detectors, "gates": [0.3, 0.7, 1]}
    boundary = ["vacuum", "periodic", "vacuum"][:dimension]
    base = OPEN | {"domain.boundary": boundary, "time.final": 1.2, "objective": objective}
    return small(dimension, base | changes)


def assert_matches_fvm(scenario, slack=0.01, refine=None, **options):
    exact = accurate(scenario, refine=refine)
    result = rtegrad.gradient(scenario, tolerance=0.012, **options)
    for name in ("gradient", "gradient_absorption"):
        if name in exact.arrays:
            values, stderr = result.arrays[name], result.arrays[f"{name}_stderr"]
            assert_field_agrees(values, stderr, exact.arrays[name], slack)
    assert_number_agrees(result.objective, result.objective_stderr, exact.objective, slack / 2)
    return result, exact


@pytest.mark.parametrize(
    ("case", "dimension"),
    [(case, 1) for case in CASES]
    + [(case, 2) if case == "density" else slow(case, 2) for case in CASES],
)
def test_the_two_sided_form(dimension, case):
    result, exact = assert_matches_fvm(small(dimension, CASES[case]))
    assert "two-sided" in result.notes[-1]
    assert_field_agrees(result.density, result.density_stderr, exact.density, noise=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["density", "phase space", "forward scattering"])
def test_the_two_sided_form_in_3d(case):
    assert_matches_fvm(small(3, CASES[case] | {"domain.cells": [3, 2, 2]}), slack=0.02, refine=7)


@pytest.mark.parametrize("dimension", [1, slow(2)])
@pytest.mark.parametrize("case", ["phase space", "a clear region", "forward scattering"])
def test_the_branching_form(dimension, case, monkeypatch):
    monkeypatch.setattr("rtegrad._methods.coupled.method._LEAST_SOURCE_SHARE", 2)
    result, _ = assert_matches_fvm(small(dimension, CASES[case]))
    assert "branching" in result.notes[-1]


@pytest.mark.parametrize(
    ("form", "dimension"),
    [
        ("score", 1),
        slow("score", 2),
        slow("score", 3),
        ("ghosts", 1),
        slow("ghosts", 2),
        slow("ghosts", 3),
    ],
)
def test_detectors(form, dimension):
    changes = {
        "score": {"medium.anisotropy": 0.5},
        "ghosts": {"medium.sigma": "3*(x > 0)", "objective.target": 0.1},
    }[form]
    result, exact = assert_matches_fvm(
        detecting(dimension, changes), slack=0.01 * max(dimension, 2)
    )
    assert_field_agrees(result.readings, result.readings_stderr, exact.readings, slack=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_pdto_with_everything(dimension):
    changes = {"medium.anisotropy": 0.9, "medium.sigma": "6 + 3*x", "time.step": 0.004}
    scenario = detecting(dimension, changes)
    exact, result = accurate(scenario), rtegrad.gradient(scenario, method="pdto", particles=4e6)
    values, stderr = result.gradient_absorption, result.gradient_absorption_stderr
    assert_field_agrees(values, stderr, exact.gradient_absorption, slack=0.02)
    assert_field_agrees(result.readings, result.readings_stderr, exact.readings, slack=0.01)
    assert np.linalg.norm(result.gradient - exact.gradient) < 2 * np.linalg.norm(
        result.gradient_stderr
    )


@pytest.mark.parametrize("case", ["density", "phase space", "open and absorbing"])
@pytest.mark.parametrize("method", ["potd", "pdto"])
def test_the_papers_methods(method, case):
    changes = CASES[case] | {"time.step": 0.005, "domain.cells": 32 if method == "potd" else 8}
    assert_matches_fvm(small(1, changes), slack=0.015, method=method, particles=1e7)


@pytest.mark.parametrize("dimension", [2, slow(3)])
def test_potd_with_bins_on_the_circle_and_the_sphere(dimension):
    """A uniform problem has no bias from the cells' size, and a closed form."""
    changes = {"domain.cells": 1, "medium.sigma": 2, "initial": "1 + vx", "objective.weight": "vx"}
    result = rtegrad.gradient(small(dimension, changes), method="potd", particles=4e6)
    exact = -0.6 * np.exp(-1.2) * (np.pi if dimension == 2 else 4 * np.pi / 3)
    assert_number_agrees(result.gradient.item(), result.gradient_stderr.item(), exact, slack=0.02)


@pytest.mark.parametrize(
    ("initial", "mass", "mean"),
    [
        ("exp(-((x - 0.3123)/0.001)^2)", 0.002 * np.sqrt(np.pi), 0.3123),
        ("0.101 < x < 0.103", 0.004, 0.102),
        ("(x > 0) * x^3", 0.5, 0.8),
        ("(vx > 0.99) * (abs(x - 0.5) < 0.2)", 0.004, 0.5),
    ],
)
def test_awkward_sources_are_sampled_without_bias(initial, mass, mean):
    changes = {"initial": initial, "time": {"final": 1e-9}, "objective.weight": "x"}
    result = rtegrad.simulate(small(1, changes), particles=1e5)
    assert_number_agrees(result.objective, result.objective_stderr, mass * mean, slack=1e-5)
