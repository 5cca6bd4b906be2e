"""Several experiments, and their simulated data."""

import numpy as np

import rtegrad
from tests.support import (
    quick_reconstruction,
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
