"""What detectors read."""

import numpy as np
import pytest

import rtegrad
from tests.support import (
    beamed,
    slow,
)


@pytest.mark.parametrize("dimension", [2, slow(3)])
def test_a_detector_narrower_than_a_cell_reads(dimension):
    changes = {
        "initial": 1,
        "objective.detectors.0.radius": 0.06,
        "time.final": 0.1,
        "medium.sigma": 1,
    }
    scenario = beamed(dimension, changes | {"medium.absorption": 0, "time.step": 0.002})
    # Until the wall's shadow is scattered back, the uniform f = 1 flows out unchanged.
    exact = 0.1 * (0.12 * 2 if dimension == 2 else np.pi * 0.06**2 * np.pi)
    for method in ("coupled", "pdto", "fvm"):
        result = rtegrad.simulate(scenario, method=method, particles=2e7 / (4 - dimension) ** 3)
        assert abs(result.objective - exact) < 4 * result.objective_stderr + 0.03 * exact


def test_a_detector_that_sees_nothing_is_announced():
    assert "No path reached" in rtegrad.gradient(beamed(2, {"time.final": 1})).warnings[0]
