"""auto: what it chooses, what it says, and that its answer meets the tolerance."""

import pytest

import rtegrad
from rtegrad._methods.auto import method as auto
from rtegrad._methods.fvm import refinement
from tests.support import accurate, assert_same_bits, beamed, distance, reference, small

SPIKE = {"initial": "exp(-8*x^2) + 3e4*exp(-1e12*(x - 0.0123)^2)"}


def tissue(detector, radius, changes=None):
    """Steady light on a slab in 2D, with a transport free path of 1."""
    scenario = {
        "domain": {"bounds": [[0, 40], [0, 20]], "cells": [20, 10], "boundary": "vacuum"},
        "time": "steady",
        "medium": {"sigma": 2, "anisotropy": 0.5, "absorption": 0.02, "index": 1.37},
        "sources": [{"kind": "beam", "position": [10, 0]}],
        "objective": {
            "kind": "detectors",
            "detectors": [{"position": [detector, 0], "radius": radius}],
        },
        "solver": {"method": "auto", "tolerance": 0.1},
    }
    return rtegrad.load(scenario, changes)


def reason(result):
    (note,) = (text for text in result.notes if text.startswith("auto chose"))
    assert note.startswith(f"auto chose {result.method}, because")
    return note


def test_a_smooth_problem_goes_to_fvm_at_one_percent():
    result = rtegrad.gradient("inverse_1d", method="auto")
    assert result.method == "fvm" and "cost" in reason(result) and result.converged
    assert distance(result.gradient, reference("inverse_1d")) < result.discretization_error < 0.01


def test_one_number_goes_to_particles_with_their_own_bits():
    result = rtegrad.simulate("control_1d", method="auto", threads=1)
    assert result.method == "coupled" and "less than that of fvm" in reason(result)
    assert_same_bits(result, rtegrad.simulate("control_1d", method="coupled", tolerance=0.01))
    assert "discretization_error" not in result.summary
    assert rtegrad.simulate("control_1d", method="auto", tolerance=1e-4).method == "fvm"


def test_it_falls_back_where_refinement_does_not_converge(monkeypatch):
    monkeypatch.setattr(refinement, "_MOST_REFINE", 4)
    monkeypatch.setattr(auto, "_LEAST_SECONDS", 100)  # so that fvm goes on to its own limit
    result = rtegrad.gradient(small(1, SPIKE), method="auto", tolerance=0.02)
    assert result.method == "coupled" and "did not converge" in reason(result)
    spike = {"kind": "point", "position": [0.0123], "mass": 2 * 0.03 * 3.14159**0.5}
    exact = rtegrad.gradient(small(1, {"initial": spike}), tolerance=0.02).gradient
    exact += accurate(small(1)).gradient
    assert result.converged and distance(result.gradient, exact) < 2 * 0.02
    assert distance(accurate(small(1)).gradient, exact) > 0.1  # what fvm would have given


def test_what_fvm_refuses_goes_to_particles():
    result = rtegrad.simulate(beamed(1), method="auto")
    assert result.method == "coupled" and result.relative_stderr < 0.01
    assert "does not apply" in reason(result)


@pytest.mark.parametrize("job", [rtegrad.simulate, rtegrad.gradient, rtegrad.jacobian])
def test_a_small_far_detector_goes_to_reciprocal_with_word_of_its_bias(job):
    result = job(tissue(30, 0.5))
    assert result.method == "reciprocal" and "1 to 3%" in reason(result)
    assert_same_bits(result, job(tissue(30, 0.5), method="reciprocal", threads=1))


@pytest.mark.parametrize(
    ("detector", "radius", "changes", "words"),
    [
        (12, 6, {}, "enough without steering"),
        (30, 0.5, {"solver.tolerance": 0.005}, "above the tolerance"),
    ],
)
def test_coupled_is_kept_where_it_is_sooner_or_reciprocal_too_biased(
    detector, radius, changes, words
):
    result = rtegrad.jacobian(tissue(detector, radius, changes), max_seconds=0.05)
    assert result.method == "coupled" and words in reason(result)


def test_a_study_of_sizes_says_what_stands_in():
    result = rtegrad.convergence(small(1, {"solver.method": "auto"}), counts=[1000, 4000])
    assert result.method == "coupled" and any("stands in" in note for note in result.notes)


def test_vjp_names_the_method():
    result = rtegrad.vjp("inverse_1d", range(80), method="auto")
    assert result.method == "fvm" and result.discretization_error < 0.01


def test_compare_gives_it_a_row():
    row = rtegrad.compare(small(1), ["auto"]).methods["auto"]
    assert row["method"] == "fvm" and row["error"] < row["discretization_error"] < 0.01
