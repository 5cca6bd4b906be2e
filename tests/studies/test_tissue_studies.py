"""Simulated data, fits, folders and studies of a labelled medium."""

import numpy as np
import pytest

import rtegrad
from tests.support import assert_same_bits, slow

ENDS = [{"position": position, "radius": 0.1} for position in (1, 5)]
OBJECTIVES = {
    "detectors": {"kind": "detectors", "detectors": ENDS, "target": "simulated", "scale": "target"},
    "fluence": {"kind": "fluence", "target": "simulated"},
    "absorbed": {"kind": "absorbed", "target": "simulated"},
}


def layers(kind="detectors", changes=None):
    scenario = {
        "units": {"length": "mm", "time": "ns"},
        "domain": {"bounds": [0, 6], "cells": 6, "boundary": "vacuum"},
        "time": "steady",
        "medium": {
            "labels": np.array([0, 1, 1, 2, 2, 0]),
            "n": lambda x: 1.3 + 0.1 * (x > 3),
            "tissues": {1: {"musp": 1, "mua": 0.1, "g": 0.5}, 2: {"mus": 1, "mua": 0.1, "g": 0}},
        },
        "sources": [{"kind": "beam", "position": position} for position in (1, 5)],
        "objective": OBJECTIVES[kind],
        "truth": {"tissues": {2: {"mua": 0.2}}, "particles": 1e5},
        "solver": {"particles": 4000},
        "optimize": {"unknowns": ["mua"], "bounds": {"mua": [0.01, 1]}, "iterations": 20},
    }
    return rtegrad.load(scenario, changes)


@pytest.mark.parametrize(
    ("kind", "time"),
    [
        ("detectors", {"frequencies": [0, 2]}),
        ("absorbed", "steady"),
        slow("detectors", "steady"),
        slow("fluence", "steady"),
        slow("fluence", {"frequencies": [0, 2]}),
        slow("absorbed", {"frequencies": [0, 2]}),
        slow("fluence", {"final": 0.1}),
    ],
)
def test_a_fit_finds_the_absorbing_layer_and_leaves_the_air_alone(kind, time):
    result = rtegrad.optimize(layers(kind, {"time": time}), threads=1)
    assert result.summary["absorption_error"] < 0.5
    assert not result.absorption[[0, -1]].any()
    assert not any("are zero" in note for note in result.summary["notes"])


@pytest.mark.parametrize("kind", ["l2", "h1", "tv"])
def test_the_air_adds_nothing_to_a_penalty(kind):
    from rtegrad._studies.optimize import inverse_problem

    penalty = {"optimize.regularization": {"kind": kind, "weight": 1}}
    inverse = inverse_problem(layers(changes=penalty), {})
    value, gradient = inverse.penalty(inverse.start + np.array([1, 0, 0, 0, 0, 2]))
    assert (value, np.abs(gradient).max()) == pytest.approx((0, 0))


def test_a_folder_repeats_and_resumes(tmp_path):
    scenario = layers(changes={"time.frequencies": [0, 2], "optimize.iterations": 3})
    first = rtegrad.optimize(scenario, out=tmp_path, plots=False, threads=1)
    folder = first.summary["folder"]
    assert rtegrad.load(folder).to_yaml() == scenario.to_yaml()
    assert_same_bits(first, rtegrad.optimize(folder, threads=2))
    assert_same_bits(first, rtegrad.optimize(resume=folder, plots=False, threads=1))


def test_a_trial_medium_leaves_the_truth_alone():
    scenario = layers()
    same = rtegrad.gradient(scenario, sigma=scenario.sigma, absorption=0.1, threads=1)
    assert_same_bits(rtegrad.gradient(scenario, threads=1), same)


@pytest.mark.slow
def test_studies_use_coupled_alone(monkeypatch):
    monkeypatch.setattr("rtegrad._studies.reference._MODELLED_SECONDS", 0.5)
    scenario = layers("fluence")
    (row,) = rtegrad.compare(scenario, threads=1).summary["methods"].values()
    assert row["error"] < 4 * row["noise"]
    found = rtegrad.convergence(scenario, counts=[1e3, 3e4], threads=1)
    assert found.summary["slope"] == pytest.approx(-0.5, abs=0.25)
    with pytest.raises(rtegrad.InputError, match="only a pulse"):
        rtegrad.convergence(scenario, steps=[0.1])


@pytest.mark.slow
def test_workers_give_the_same_bits():
    scenario = layers(changes={"time.frequencies": [0, 2], "sources.0.aperture": 0.3})
    assert_same_bits(rtegrad.gradient(scenario, threads=1), rtegrad.gradient(scenario, workers=1))
