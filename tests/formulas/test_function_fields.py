"""Python functions as sources and weights are never mistaken for one another."""

import numpy as np
import pytest

import rtegrad
from rtegrad._results import checkpoint
from rtegrad._scenario.resolved import fingerprint
from rtegrad._studies import simulated
from tests.support import assert_same_bits, contents

PROBLEM = {
    "domain": {"bounds": [-1, 1], "cells": 16},
    "time": {"final": 0.6},
    "medium": {"sigma": 2},
    "truth": {"sigma": 2, "particles": 5e4},
    "initial": "exp(-8*x^2)",
    "objective": {"kind": "density", "target": "simulated"},
    "solver": {"particles": 4000},
    "optimize": {"iterations": 3},
}
LINEAR = PROBLEM | {"objective": {"kind": "linear", "weight": "x^2"}}


def rightward(x, vx):
    return (vx > 0) * np.exp(-8 * x**2)


def leftward(x, vx):
    return (vx < 0) * np.exp(-8 * x**2)


class Spiked:
    """Its spike lies between the Gauss points of a cell."""

    def __init__(self, height):
        self.height = height

    def __call__(self, x):
        return 1 + self.height * (abs(x - 0.0625) < 0.02)


@pytest.mark.parametrize("pair", [(rightward, leftward), (Spiked(0), Spiked(20))])
def test_each_source_gets_its_own_data(pair):
    for source in pair:
        result = rtegrad.gradient(PROBLEM | {"initial": source}, threads=1)
        assert abs(result.objective) < 6e-3


def test_the_same_source_shares_its_data():
    known = []
    for sigma in (1, 3):
        rtegrad.gradient(PROBLEM | {"initial": rightward}, sigma=sigma, threads=1)
        known += [data for data, _ in simulated._latest.values()]
    assert known[0] is known[1]


def test_a_loaded_scenario_follows_a_function_whose_state_changes():
    source = Spiked(0)
    scenario = rtegrad.load(PROBLEM | {"initial": source})
    rtegrad.gradient(scenario, threads=1)
    source.height = 20
    after = rtegrad.gradient(scenario, threads=1)
    assert 4 * after.density.mean() == pytest.approx(2 * (2 + 20 * 0.04), rel=0.03)
    assert_same_bits(after, rtegrad.gradient(PROBLEM | {"initial": Spiked(20)}, threads=1))


def stopped(tmp_path, scenario):
    return rtegrad.optimize(scenario, max_seconds=1e-9, out=tmp_path, plots=False).folder


def resumed(folder, changes):
    scenario = rtegrad.load(folder, changes)
    return rtegrad.optimize(scenario, resume=folder, max_seconds=1e9, threads=1, plots=False)


@pytest.mark.parametrize(("base", "key"), [(PROBLEM, "initial"), (LINEAR, "objective.weight")])
@pytest.mark.parametrize(("given", "other"), [(rightward, leftward), (Spiked(5), Spiked(6))])
def test_resuming_needs_the_same_function(tmp_path, base, key, given, other):
    scenario = rtegrad.load(base, {key: given})
    folder = stopped(tmp_path, scenario)
    before = contents(folder)
    with pytest.raises(rtegrad.InputError, match=f"{key}: this was a Python function.*resume="):
        rtegrad.optimize(resume=folder)
    with pytest.raises(rtegrad.InputError, match="has changed"):
        resumed(folder, {key: other})
    assert contents(folder) == before
    assert "not the original" in rtegrad.simulate(folder, max_seconds=1e9, threads=1).warnings[0]
    result = resumed(folder, {key: given})
    assert_same_bits(result, rtegrad.optimize(scenario, threads=1))
    assert not any("function" in warning for warning in result.warnings)


def test_a_medium_that_was_a_function_is_stored_exactly(tmp_path):
    scenario = rtegrad.load(PROBLEM, {"medium.sigma": Spiked(5), "truth.sigma": lambda x: 2 + x})
    assert_same_bits(resumed(stopped(tmp_path, scenario), {}), rtegrad.optimize(scenario))


def test_a_checkpoint_that_knows_only_the_averages_resumes_with_a_warning(tmp_path):
    scenario = rtegrad.load(PROBLEM, {"initial": rightward})
    folder = stopped(tmp_path, scenario)
    mark = fingerprint(scenario._tree, scenario._problem.grid, checkpoint._FREE_TO_CHANGE, {})
    checkpoint.write_checkpoint(folder, mark, {})
    with pytest.raises(rtegrad.InputError, match="was a Python function"):
        rtegrad.optimize(resume=folder)
    assert "only by its averages" in resumed(folder, {"initial": rightward}).warnings[-1]
