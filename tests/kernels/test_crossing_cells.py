"""Paths that land on faces and corners, and the kernels' shortcuts across cells."""

import numpy as np
import pytest

import rtegrad
from tests.support import (
    assert_balanced,
    beamed,
    small,
)


@pytest.mark.parametrize("method", ["coupled", "pdto"])
@pytest.mark.parametrize("sigma", [0, "1 + x^2", "8 + x^2"])
@pytest.mark.parametrize(
    ("position", "direction"),
    [
        ([0, 0], [1, 1]),
        ([-1, 0.5], [1, 0]),
        ([-1, 1], [1, 0]),
        ([1, -1], [-1, 0]),
        ([1, 1], [-1, -1]),
        ([0.5, -1], [1e-17, 1]),
        ([1, 0], [1, 0]),
    ],
)
def test_a_beam_on_corners_and_faces_ends_and_keeps_its_mass(method, sigma, position, direction):
    changes = {
        "domain": {"bounds": [[-1, 1]] * 2, "cells": 4, "boundary": "vacuum"},
        "medium.sigma": sigma,
        "initial": {"kind": "beam", "position": position, "direction": direction},
        "objective.detectors": [{"position": [0, 0], "radius": 5}],
    }
    scenario = beamed(2, changes)
    balance = rtegrad.simulate(scenario, method=method, particles=500).balance
    assert_balanced(balance)
    result = rtegrad.gradient(scenario, method=method, particles=500)
    assert np.isfinite(result.gradient).all()
    if sigma == 0:
        chord = min((np.sign(v) - x) / v for x, v in zip(position, direction, strict=True) if v)
        length = chord * np.hypot(*direction)
        assert balance["absorbed"] == pytest.approx(-np.expm1(-0.2 * length), abs=0.005)
        slope = result.gradient_absorption_integral
        assert slope == pytest.approx(-length * np.exp(-0.2 * length), abs=0.02)


@pytest.mark.parametrize("direction", [[1, 0], [-1, 0], [0.6, 0.8], [0, -1]])
@pytest.mark.parametrize("step", [0.04, 0.2, 0.3])
def test_pdto_counts_every_step_of_a_beam_that_lands_on_faces(direction, step):
    """A cell is 0.2 wide. The oracle is the forward solver's own absorption."""
    changes = {
        "domain": {"bounds": [[-1, 1]] * 2, "cells": 10},
        "time": {"final": 3, "step": step},
        "medium": {"sigma": 0, "absorption": 0},
        "initial": {"kind": "beam", "position": [0.2, 0], "direction": direction},
        "objective": {"kind": "linear", "weight": 1},
    }
    scenario = small(2, changes | {"solver": {"method": "pdto", "particles": 100}})
    lengths = -rtegrad.gradient(scenario).gradient_absorption * 0.2**2
    absorption = np.random.default_rng(0).random((10, 10))
    kept = rtegrad.simulate(scenario, absorption=absorption).objective
    assert np.sum(lengths * absorption) == pytest.approx(-np.log(kept), rel=1e-10)


def test_leaping_over_uniform_regions_changes_nothing():
    sigma = np.full((60, 60), 2.0)
    sigma[25:28, 30:40] = 30
    scenario = small(
        2, {"domain.cells": 60, "medium.sigma": sigma, "domain.boundary": ["vacuum", "periodic"]}
    )
    rough = sigma * (1 + 1e-13 * np.random.default_rng(0).random(sigma.shape))
    leaping, crossing = (rtegrad.simulate(scenario, sigma=s, particles=2e4) for s in (sigma, rough))
    assert leaping.objective == pytest.approx(crossing.objective, rel=1e-6)


@pytest.mark.parametrize("changes", [{}, {"objective": {"kind": "linear", "weight": "x"}}])
def test_pausing_at_faces_changes_nothing(changes, monkeypatch):
    scenario = beamed(2, changes | {"domain.boundary": ["vacuum", "periodic"]})
    plain = rtegrad.gradient(scenario)
    monkeypatch.setattr("rtegrad._kernels.layout._DENSE_CELL", 0)
    for name, values in rtegrad.gradient(scenario).arrays.items():
        np.testing.assert_allclose(values, plain.arrays[name], atol=1e-9, err_msg=name)
