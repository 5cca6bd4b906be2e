"""The paper's four experiments, against tables from an independent solver."""

from dataclasses import replace

import numpy as np
import pytest

import rtegrad
from benchmarks import baseline
from tests.support import (
    PAPER,
    assert_field_agrees,
    assert_number_agrees,
    distance,
    reference,
    slow,
)

OBJECTIVES = dict(zip(PAPER, (0.256855, 0.203192, 0.322535, 1.588917), strict=True))
# The errors of the algorithms as printed, at a million particles.
LITERAL_ERRORS = {
    "potd": dict(zip(PAPER, (0.014, 0.071, 0.043, 0.26), strict=True)),
    "pdto": dict(zip(PAPER, (0.047, 0.49, 0.22, 1.51), strict=True)),
}


@pytest.mark.parametrize(
    "name", [slow("inverse_1d"), slow("inverse_2d"), slow("control_1d"), "control_2d"]
)
@pytest.mark.parametrize("method", LITERAL_ERRORS)
def test_the_papers_methods_are_as_accurate_as_printed(name, method):
    results = [rtegrad.gradient(name, method=method, seed=seed) for seed in range(8)]
    errors = [distance(result.gradient, reference(name)) for result in results]
    assert np.sqrt(np.mean(np.square(errors))) < 1.25 * LITERAL_ERRORS[method][name]
    for result in results:
        assert_number_agrees(result.objective, result.objective_stderr, OBJECTIVES[name])
        assert distance(result.density, reference(name, "density")) < 0.035


def test_pdto_finds_the_faint_gradient_of_control_2d():
    """At a million particles its error is 129%, and so a gradient of zero would pass above."""
    result = rtegrad.gradient("control_2d", method="pdto", particles=3e7)
    exact = reference("control_2d")
    share, stderr = np.sum(result.gradient * exact), np.linalg.norm(result.gradient_stderr * exact)
    assert stderr < 0.02 * np.sum(exact**2)
    assert abs(share - np.sum(exact**2)) < 3 * stderr + 0.01 * np.sum(exact**2)


def test_pdto_is_unbiased_for_the_stepped_problem():
    coarse = rtegrad.load("control_1d", {"domain.cells": 10})  # wide cells have less noise
    result = rtegrad.gradient(coarse, method="pdto", particles=6e7)
    exact = reference("control_1d", "gradient_stepped").reshape(10, -1).mean(axis=1)
    assert_field_agrees(result.gradient, result.gradient_stderr, exact, slack=0, noise=0.017)


@pytest.mark.parametrize("name", PAPER)
def test_coupled_reaches_its_tolerance(name):
    result = rtegrad.gradient(name, method="coupled", tolerance=0.01)
    assert result.converged and 0.005 < result.relative_stderr <= 0.01
    assert distance(result.gradient, reference(name)) < 0.013
    assert_number_agrees(result.objective, result.objective_stderr, OBJECTIVES[name])


@pytest.mark.parametrize("name", ["control_1d", slow("control_2d")])
def test_coupled_reaches_a_tight_tolerance(name):
    result = rtegrad.gradient(name, method="coupled", tolerance=0.002)
    assert distance(result.gradient, reference(name)) < 0.003


@pytest.mark.parametrize("name", ["inverse_1d", "control_1d", slow("control_2d")])
def test_the_reference_is_accurate_and_says_how_much(name):
    result = rtegrad.compare(name, ["fvm"])
    error = distance(result.reference, reference(name))
    assert error < min(0.005, 2 * result.reference_error + 3e-4)


@pytest.mark.parametrize(("name", "percent_off"), list(zip(PAPER, (12, 16, 14, 23), strict=True)))
def test_the_upwind_scheme_is_first_order(name, percent_off):
    scenarios = [rtegrad.load(name, {"solver.fvm.refine": refine}) for refine in (1, 2, 4)]
    plain, coarse, fine = (rtegrad.gradient(one, method="fvm").gradient for one in scenarios)
    assert round(100 * distance(plain, reference(name))) == percent_off
    order = np.log2(distance(coarse, reference(name)) / distance(fine, reference(name)))
    assert 0.85 < order < 1.15


@pytest.mark.slow
def test_the_error_falls_as_the_square_root_of_the_particles():
    assert rtegrad.convergence("inverse_1d").slope == pytest.approx(-0.5, abs=0.1)


@pytest.mark.slow
def test_the_weak_error_is_first_order_in_the_step():
    result = rtegrad.convergence("time_step_1d", steps=[0.1, 0.05, 0.025, 0.0125])
    assert result.resolved_pdto.all()
    assert result.slope == pytest.approx(1, abs=0.15)
    assert result.slope_density == pytest.approx(1, abs=0.15)


def test_an_error_lost_in_the_noise_gets_no_slope():
    result = rtegrad.convergence("inverse_1d", steps=[0.02, 0.01], particles=1e4)
    assert result.slope is None and not result.resolved_potd.any()
    assert "noise" in result.warnings[0]


@pytest.mark.parametrize("method", [slow("potd"), "pdto"])
def test_the_kernels_follow_the_literal_algorithms_at_a_long_step(method):
    """Five steps in a varying medium are far from the continuous answer, but the same for both."""
    sigma = 3 + 2 * np.sin(np.arange(8.0))
    setup = replace(
        baseline.PAPER["control_1d"], sigma=sigma, steps=5, weight=lambda x, vx: vx * x[0]
    )
    count = 10**6
    literal = np.mean([getattr(baseline, method)(setup, count, seed)[1] for seed in range(6)], 0)
    changes = {
        "domain.cells": 8,
        "time.step": 0.1,
        "medium.sigma": sigma,
        "objective.weight": "vx*x",
    }
    ours = rtegrad.gradient(rtegrad.load("control_1d", changes), method=method, particles=6 * count)
    noise = np.sqrt(2) * ours.gradient_stderr
    assert_field_agrees(ours.gradient, noise, literal, slack=0.002, noise=0.02)
