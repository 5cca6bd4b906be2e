"""Error bars, tolerances and repeatability."""

import numpy as np
import pytest
from numpy.linalg import norm

import rtegrad
from tests.support import PARTICLE_METHODS, accurate, assert_same_bits, slow, small

DETECTING = {
    "domain.boundary": "vacuum",
    "time.final": 2,
    "initial": {"kind": "beam", "position": [-1, 0], "direction": [1, 0.2]},
    "objective": {"kind": "detectors", "detectors": [{"position": [0, 0.7], "radius": 0.5}]},
}


def spread_ratios(scenario, seeds=40, **options):
    """The spread over seeds against the reported standard error, of the gradient and of J."""
    results = [rtegrad.gradient(scenario, seed=seed, **options) for seed in range(seeds)]
    ratios = []
    for name in ("gradient", "objective"):
        values = np.array([getattr(result, name) for result in results])
        errors = np.array([getattr(result, f"{name}_stderr") for result in results])
        ratios.append(norm(values.std(axis=0, ddof=1)) * np.sqrt(seeds) / norm(errors))
    return ratios


@pytest.mark.parametrize("method", PARTICLE_METHODS)
@pytest.mark.parametrize("name", [slow("inverse_1d"), "control_2d"])
def test_the_spread_over_seeds_is_the_standard_error(method, name):
    gradient, objective = spread_ratios(name, method=method, particles=5e4)
    assert 0.8 < gradient < 1.2
    assert 0.6 < objective < 1.4  # one number's spread over 40 seeds is itself good to 11%


@pytest.mark.parametrize("method", [slow("potd"), slow("pdto"), "coupled"])
def test_a_perfect_fit_leaves_only_noise_and_the_error_bars_know_it(method):
    target = accurate(small(1), rtegrad.simulate).density
    scenario = small(1, {"objective": {"kind": "density", "target": target}})
    assert 0.75 < spread_ratios(scenario, method=method, particles=2e4)[0] < 1.3
    results = [rtegrad.gradient(scenario, method=method, particles=2e3, seed=n) for n in range(60)]
    for name in ("objective", "gradient"):
        values = np.array([getattr(result, name) for result in results])
        assert norm(values.mean(axis=0)) < 3 * norm(values.std(axis=0)) / np.sqrt(len(values))


def test_error_bars_of_a_beam_and_a_detector():
    assert 0.8 < spread_ratios(small(2, DETECTING), particles=2e4)[0] < 1.2


@pytest.mark.parametrize("method", PARTICLE_METHODS)
@pytest.mark.parametrize(
    "options", [slow({"particles": 3_000_001}), {"tolerance": 0.05}, {"runs": 3}]
)
def test_threads_do_not_change_the_bits(method, options):
    scenario = small(2, {"objective": {"kind": "density", "target": 0}, "solver.particles": 1e4})
    one, two = (rtegrad.gradient(scenario, method=method, threads=n, **options) for n in (1, 2))
    assert_same_bits(one, two)
    assert one.converged is (True if "tolerance" in options else None)


def test_seeds_and_runs_are_independent():
    one, other, many = (
        rtegrad.gradient(small(1), particles=2e4, **options)
        for options in ({"seed": 1}, {"seed": 2}, {"runs": 16})
    )
    assert not np.any(one.gradient == other.gradient)
    assert norm(one.gradient_stderr) / norm(many.gradient_stderr) == pytest.approx(4, rel=0.25)


@pytest.mark.parametrize("method", [slow("potd"), "pdto", slow("coupled")])
def test_a_zero_gradient_ends_unconverged(method):
    scenario = small(1, {"objective.weight": 1})
    result = rtegrad.gradient(scenario, method=method, tolerance=0.01)
    assert result.converged is False
    assert any("Did not converge" in warning for warning in result.warnings)


@pytest.mark.parametrize("options", [{"tolerance": 1e-6}, {"particles": 1e13}, {"runs": 10**6}])
def test_running_out_of_time_keeps_the_estimate(options):
    result = rtegrad.gradient(small(1), max_seconds=0.5, **options)
    assert result.partial and not result.converged
    assert "max_seconds" in result.warnings[0]
    assert norm(result.gradient - accurate(small(1)).gradient) < 0.2 * norm(result.gradient)


@pytest.mark.parametrize("method", PARTICLE_METHODS)
@pytest.mark.parametrize("particles", [1, 7, 100])
def test_a_handful_of_particles_gives_finite_numbers(method, particles):
    scenario = small(2, {"objective": {"kind": "density", "target": 0}})
    result = rtegrad.gradient(scenario, method=method, particles=particles)
    assert np.isfinite(result.gradient + result.gradient_stderr).all() and result.gradient.any()


def test_known_biases_are_announced():
    def warnings(method, **changes):
        return " ".join(rtegrad.gradient(small(2, changes), method=method, particles=2e4).warnings)

    assert warnings("pdto") == warnings("potd") == warnings("coupled") == ""
    blind = warnings("pdto", medium={"sigma": "2*(x > 0)"})
    assert "cannot be trusted" in blind and "coupled" in blind
    assert "mean free paths" in warnings("pdto", medium={"sigma": 100})
    assert "biased towards zero" in warnings("potd", domain={"bounds": [[-1, 1]] * 2, "cells": 40})
    assert "numerical diffusion" in warnings("fvm")
