"""Points and beams."""

import numpy as np
import pytest

import rtegrad
from tests.support import (
    assert_field_agrees,
    assert_number_agrees,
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


@pytest.mark.parametrize("direction", [[0.6, 0.8], [0.6, 0.48, -0.64]], ids=len)
def test_an_oblique_beams_spot_is_stretched_over_the_face(direction):
    """It grows by 1 / cosine. A small detector where it leaves reads its share of that."""
    dimension, middle = len(direction), np.array(direction) * 0.5 / 0.6
    scenario = {
        "domain": {
            "bounds": [[0, 0.5], [-2, 2], [-2, 2]][:dimension],
            "cells": 2,
            "boundary": "vacuum",
        },
        "time": {"final": 2},
        "medium": {"sigma": 0, "absorption": 1},
        "initial": {"kind": "beam", "position": 0 * middle, "direction": direction, "width": 0.8},
        "objective": {"kind": "detectors", "detectors": [{"position": middle, "radius": 0.2}]},
    }
    result = rtegrad.simulate(scenario, particles=4e5)
    exact = np.exp(-0.5 / 0.6) * 0.6 * (0.2 / 0.4) ** (dimension - 1)
    assert_number_agrees(result.objective, result.objective_stderr, exact)


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_a_point_sends_its_mass_evenly_in_all_directions(dimension):
    """In a clear medium, x is vx times the time. The mean of vx^2 is 1/2 on a circle, or 1/3."""
    scenario = {
        "domain": {"bounds": [[-1, 1]] * dimension, "cells": 3},
        "time": {"final": 0.5},
        "medium": {"sigma": 0},
        "initial": {"kind": "point", "position": [0] * dimension, "mass": 7},
        "objective": {"kind": "linear", "weight": "x^2 + x"},
    }
    result = rtegrad.simulate(scenario, particles=1e5)
    assert result.balance["remaining"] == pytest.approx(7)
    exact = 7 * 0.5**2 / (2 if dimension == 2 else 3)
    assert_number_agrees(result.objective, result.objective_stderr, exact)
