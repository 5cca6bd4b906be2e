"""Several experiments, and their simulated data."""

import numpy as np
from scipy import stats

import rtegrad
from tests.support import (
    quick_reconstruction,
    small,
)


def test_experiments_add_and_get_an_axis():
    together = rtegrad.load(
        quick_reconstruction(), {"objective.target": 0.1, "solver.method": "fvm"}
    )
    sources = [one["initial"] for one in together._tree["experiments"]]
    parts = [
        rtegrad.gradient(rtegrad.load(together, {"experiments": None, "initial": s}))
        for s in sources
    ]
    result = rtegrad.gradient(together)
    np.testing.assert_allclose(result.gradient, sum(part.gradient for part in parts), atol=1e-15)
    np.testing.assert_array_equal(result.density, [part.density for part in parts])


def test_simulated_data_follow_the_truth_and_not_the_trial_medium_or_seed():
    scenario = quick_reconstruction(
        {"truth": {"absorption": 0.3, "particles": 2e6}, "solver.method": "fvm"}
    )
    at_truth = rtegrad.gradient(scenario, absorption=0.3).objective
    assert rtegrad.gradient(scenario, absorption=0.3, seed=5).objective == at_truth
    assert rtegrad.gradient(scenario, absorption=0.3, sigma=4).objective > 100 * at_truth > 0


def test_simulated_data_get_relative_gaussian_noise_that_no_two_experiments_share():
    """A uniform f stays as it is, so the clean data are 3 and 50 in every cell."""
    cells = 1000
    changes = {
        "domain.cells": cells,
        "time": {"final": 1e-3},
        "objective": {"kind": "density", "target": "simulated"},
        "experiments": [{"initial": 3}, {"initial": 50}],
        "truth": {"sigma": 1, "noise": 0.1, "particles": 1e4},
        "optimize": {"iterations": 1, "smoothing": 0},
    }
    data = rtegrad.optimize(small(1, changes), particles=100).density_target
    draws = (data / [[3], [50]] - 1) / 0.1
    assert stats.kstest(draws.ravel(), "norm").pvalue > 0.001
    assert abs(np.mean(draws**2) - 1) < 4 * np.sqrt(2 / draws.size)
    assert abs(np.mean(draws[0] * draws[1])) < 4 / np.sqrt(cells)
