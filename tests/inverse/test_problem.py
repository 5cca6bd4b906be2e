"""The quantities that the optimizers steer by."""

import numpy as np
import pytest

from rtegrad._studies.optimize import inverse_problem
from tests.support import small


@pytest.mark.parametrize(("smoothing", "length"), [(0.1, 0.1), (None, 2 / 12)])
def test_steps_are_smoothed_over_the_length_on_every_axis(smoothing, length):
    """A spike spreads round a periodic axis, and is folded back at a vacuum face."""
    changes = {"domain.cells": [40, 80], "domain.boundary": ["periodic", "vacuum"]}
    inverse = inverse_problem(small(2, changes | {"optimize.smoothing": smoothing}), {})
    spike = np.zeros((1, 40, 80))
    spike[0, 0, 0] = 1
    (spread,) = inverse.smoothed(spike, 1.0)
    x, y = 0.05 * ((np.arange(40) + 20) % 40 - 20), 0.02 * (np.arange(80) + 0.5)
    assert spread.sum() == pytest.approx(1) and abs(spread.sum(axis=1) @ x) < 1e-9
    assert spread.sum(axis=1) @ x**2 == pytest.approx(length**2, rel=0.002)
    assert spread.sum(axis=0) @ y**2 == pytest.approx(length**2 + 0.01**2, rel=0.002)


def test_the_noise_level_is_the_misfit_that_the_truth_expects():
    """Data of 3 on a length of 2, with a noise of 10%."""
    objective = {"kind": "density", "target": "simulated"}
    scenario = small(1, {"objective": objective, "truth": {"sigma": 1, "noise": 0.1}})
    inverse = inverse_problem(scenario, {"data/0": np.full(16, 3.0)})
    assert inverse.noise_level() == pytest.approx(2 * 0.3**2 / 2)
