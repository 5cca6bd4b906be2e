"""An instrument's response, and the misfits of its readings."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rtegrad
from rtegrad._model.comparison import Comparison
from rtegrad._model.response import Response
from tests.inverse.cases import reflectance
from tests.support import accurate, assert_field_agrees, beamed, slow, small

TRIANGLE = [[0.1, 0], [0.2, 7], [0.4, 0]]


def test_a_ray_reads_the_response_itself():
    """It arrives at time 2. The triangle has a third of its area before its peak."""
    changes = {"medium": {"sigma": 0}, "objective.gates": [0, 2.1, 2.2, 2.3, 4]}
    result = rtegrad.simulate(beamed(1, changes | {"objective.response": TRIANGLE}))
    np.testing.assert_allclose(result.readings[0], [0, 1 / 3, 1 / 2, 1 / 6], atol=0.03)
    assert result.readings.sum() == pytest.approx(1)


@pytest.mark.parametrize("method", [slow("coupled"), "reciprocal"])
def test_gates_and_their_jacobian_are_convolved(method):
    wide = [{"position": [x, 0], "radius": 4} for x in (-9, 12)]
    plain = reflectance({"objective.detectors": wide, "objective.gates": 24, "solver.coarsen": 2})
    fine = rtegrad.jacobian(plain, method="coupled", particles=6e5)
    delays = np.arange(24) - np.arange(24)[:, None]
    mixing = np.select([(delays == 2) | (delays == 6), (delays > 2) & (delays < 6)], [1 / 8, 1 / 4])
    mixing = mixing.reshape(24, 6, 4).sum(axis=2)
    changes = {"objective.gates": 6, "objective.response": [[0.1, 5], [0.3, 5]]}
    paths = 2e6 if method == "coupled" else 2e5  # retracing is noisier
    found = rtegrad.jacobian(rtegrad.load(plain, changes), method=method, particles=paths, seed=1)
    errors = np.hypot(found.readings_stderr, np.sqrt(fine.readings_stderr**2 @ mixing))
    assert_field_agrees(found.readings, errors, fine.readings @ mixing, 0.015, 0.025)
    sums = fine.jacobian_absorption.sum(axis=(2, 3)) @ mixing
    assert np.linalg.norm(
        found.jacobian_absorption.sum(axis=(2, 3)) - sums
    ) < 0.04 * np.linalg.norm(sums)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.lists(st.floats(0.01, 5), min_size=1, max_size=6), st.floats(-1, 1))
def test_a_response_keeps_all_of_the_light(values, start):
    response = Response(start + np.cumsum(values), np.array(values))
    shares = response.gate_shares(np.array([0.0, 0.3]), np.linspace(-2, 40, 50))
    assert shares.min() > -1e-12 and shares.sum(axis=1) == pytest.approx([1, 1])


@pytest.mark.parametrize("free", [False, True])
@pytest.mark.parametrize(
    ("kind", "paired"),
    [
        ("difference", False),
        ("log", False),
        ("poisson", False),
        ("difference", True),
        ("log", True),
    ],
)
def test_a_misfits_derivative_is_that_of_its_value(kind, paired, free):
    random = np.random.default_rng(0)
    data, model, way = random.uniform(1, 2, (3, 3, 4, *[2] * paired))
    present = np.ones(data.shape, bool)
    present[1, 2] = False
    misfit = Comparison(0.3, 1.0, paired, kind, free, present).against(data)
    difference = (misfit.value(model + 1e-6 * way) - misfit.value(model - 1e-6 * way)) / 2e-6
    assert np.sum(misfit.derivative(model) * way) == pytest.approx(difference, rel=1e-5)
    assert not misfit.derivative(model)[1, 2].any()
    assert (misfit.value(3 * data) < 1e-12) == free and abs(misfit.value(data)) < 1e-12


def lit(changes):
    detectors = [{"position": [x], "radius": 0.1} for x in (-1, 1)]
    objective = {"kind": "detectors", "detectors": detectors, "gates": [0.9, 1.4, 2, 3]}
    base = {"domain.boundary": "vacuum", "time": {"final": 3}, "medium.absorption": 0.2}
    return small(1, base | {"objective": objective} | changes)


@pytest.mark.parametrize(
    ("misfit", "gain"),
    [
        ("log", 1),
        ("poisson", 1),
        ("log", "free"),
        slow("poisson", "free"),
        slow("difference", "free"),
    ],
)
def test_the_sampled_gradient_of_each_misfit_is_that_of_finite_volumes(misfit, gain):
    target = [[0.3, 0.002, 0.02], [0.001, np.nan, 0.3]]
    scenario = lit({"objective.target": target, "objective.misfit": misfit, "objective.gain": gain})
    exact, found = accurate(scenario), rtegrad.gradient(scenario, particles=2e6)
    assert (
        abs(found.objective - exact.objective)
        < 4 * found.objective_stderr + 0.003 * exact.objective
    )
    assert_field_agrees(
        found.gradient_absorption,
        found.gradient_absorption_stderr,
        exact.gradient_absorption,
        noise=0.03,
    )


def test_a_baseline_makes_the_data_a_ratio_to_the_starting_medium():
    changes = {
        "objective.target": [[4, 6, 8], [1, 1, 1]],
        "objective.baseline": [[2, 3, 4], [1, 1, 1]],
    }
    scenario = lit(changes | {"objective.misfit": "log", "solver.method": "fvm"})
    found = rtegrad.gradient(scenario)
    assert found.objective == pytest.approx(3 * np.log(2) ** 2 / 2)
    ahead, behind = (
        rtegrad.gradient(scenario, absorption=0.2 + h).objective for h in (1e-4, -1e-4)
    )
    assert (ahead - behind) / 2e-4 == pytest.approx(found.gradient_absorption_integral, rel=1e-4)
