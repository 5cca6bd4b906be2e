"""Points and beams."""

import numpy as np

import rtegrad
from tests.support import (
    assert_field_agrees,
    beamed,
)


def test_a_beams_spot_is_uniform_and_as_wide_as_asked():
    changes = {"medium.sigma": 0, "initial.direction": [1, 0, 0], "initial.width": 0.8}
    detectors = [{"position": [1, 0, 0], "radius": radius} for radius in (0.2, 0.4001)]
    result = rtegrad.simulate(
        beamed(3, changes | {"objective.detectors": detectors}), particles=2e5
    )
    exact = np.exp(-0.4) * np.array([[0.25], [1]])
    assert_field_agrees(result.readings, 2 * result.readings_stderr, exact, slack=0)
