"""Penalties, and what they do to a search."""

import numpy as np
import pytest

import rtegrad
from rtegrad._inverse.regularization import penalty
from rtegrad._model.grid import Grid
from tests.support import quick_reconstruction


@pytest.mark.parametrize("kind", ["l2", "h1", "tv"])
@pytest.mark.parametrize("cells", [(7,), (5, 4), (3, 4, 2)])
def test_regularizers_pass_a_taylor_test(kind, cells):
    grid = Grid(((0, 1), (0, 3), (-1, 1))[: len(cells)], cells, (False, True, False)[: len(cells)])
    values, start, direction = np.random.default_rng(0).random((3, *cells))
    value, gradient = penalty(kind, values, start, 1.0, grid)
    slope = grid.cell_volume * np.sum(gradient * direction)
    remainders = [
        penalty(kind, values + h * direction, start, 1.0, grid)[0] - value - h * slope
        for h in (1e-3, 1e-4)
    ]
    assert remainders[0] / remainders[1] == pytest.approx(100, rel=0.05)


@pytest.mark.parametrize(("kind", "exact"), [("l2", 1.5), ("h1", 4.5), ("tv", 3)])
def test_regularizers_are_the_integrals_that_they_claim(kind, exact):
    grid = Grid(((0, 1),), (1000,), (False,))
    ramp = 3 * grid.centres[0]
    assert penalty(kind, ramp, 0 * ramp, 1e-6, grid)[0] == pytest.approx(exact, rel=2e-3)


@pytest.mark.parametrize("goal", ["minimize", "maximize"])
@pytest.mark.parametrize("method", ["coupled", "fvm"])
def test_a_heavy_penalty_keeps_the_medium_near_the_start(goal, method):
    changes = {"optimize.goal": goal, "optimize.regularization": {"kind": "l2", "weight": 0.05}}
    assert (
        0
        < np.abs(rtegrad.optimize(quick_reconstruction(changes), method=method).sigma - 2).max()
        < 0.2
    )


@pytest.mark.parametrize(("goal", "sign"), [("minimize", 1), ("maximize", -1)])
def test_the_penalty_counts_against_the_goal(goal, sign):
    """J is the light that crosses a depth of 2.5. Three of the four cells have a slope of 4."""
    scenario = {
        "domain": {"bounds": [0, 1], "cells": 4, "boundary": "vacuum"},
        "time": {"final": 2},
        "medium": {"sigma": 0, "absorption": np.array([1.0, 2, 3, 4])},
        "initial": {"kind": "beam", "position": 0, "direction": 1},
        "objective": {"kind": "detectors", "detectors": [{"position": 1, "radius": 0.1}]},
        "optimize": {
            "goal": goal,
            "unknowns": ["absorption"],
            "iterations": 2,
            "regularization": {"kind": "h1", "weight": 0.01},
        },
    }
    result = rtegrad.optimize(scenario, particles=100)
    first, *_, last = result.objective_history
    assert first == pytest.approx(np.exp(-2.5) + sign * 0.01 * 0.75 * 4**2 / 2)
    cost = 0.01 * 0.25 * np.sum((np.diff(result.absorption) / 0.25) ** 2) / 2
    assert result.penalty == pytest.approx(cost)
    assert last == pytest.approx(np.exp(-result.absorption.mean()) + sign * cost)
