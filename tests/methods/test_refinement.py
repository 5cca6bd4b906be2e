"""fvm with a tolerance: its estimate of its error holds, and it says when it falls short."""

import contextlib
import math
import re

import numpy as np
import pytest

import rtegrad
from benchmarks.answers import displacement
from rtegrad._methods.estimate import Request
from rtegrad._methods.fvm import refinement
from rtegrad._methods.fvm.changes import Change
from rtegrad._methods.fvm.scheme import velocity_count
from rtegrad._methods.fvm.trials import Trial, Trials
from rtegrad._sampling.executor import Threads
from rtegrad._studies import single
from tests.support import (
    PAPER,
    accurate,
    assert_balanced,
    assert_same_bits,
    distance,
    reference,
    slow,
    small,
)

FVM = {"method": "fvm", "tolerance": 0.01}
DETECTOR = {"kind": "detectors", "detectors": [{"position": [1], "radius": 0.01}], "gates": 4}
ROUGH = {
    "jump": {"medium.sigma": "1 + 30*(x > 0.25)"},
    "void": {"medium.sigma": "6*(abs(x) > 0.25)", "medium.absorption": 0.3},
    "narrow": {"initial": "exp(-1000*(x - 0.03)^2)"},
    "edge in a cell": {"initial": "abs(x - 0.113) < 0.2"},
    "detector": {"domain.boundary": "vacuum", "time.final": 1.5, "objective": DETECTOR},
}


@pytest.mark.parametrize("name", PAPER)
def test_the_estimate_covers_the_error_on_the_papers_problems(name):
    result = rtegrad.gradient(name, **FVM)
    error = distance(result.gradient, reference(name))
    assert result.converged and not result.warnings
    assert result.discretization_error / 6 < error < result.discretization_error <= 0.01


@pytest.mark.parametrize("case", ROUGH)
def test_rough_problems_do_not_converge_falsely(case):
    scenario = small(1, ROUGH[case])
    result = rtegrad.gradient(scenario, **FVM)
    sampled = rtegrad.gradient(scenario, method="coupled", tolerance=0.012)
    allowed = result.discretization_error + 2 * sampled.relative_stderr
    assert result.converged and distance(result.gradient, sampled.gradient) < allowed
    assert distance(result.gradient, accurate(scenario, refine=40).gradient) < 0.01
    assert distance(accurate(scenario, refine=1).gradient, sampled.gradient) > allowed


def test_a_time_too_short_to_cross_a_cell_does_not_converge_falsely():
    changes = {
        "domain.cells": 9,
        "time": {"final": 0.05, "step": 0.05},
        "medium": {"sigma": "8*(abs(x - 0.667) > 0.2)", "anisotropy": 0.9},
        "objective": {"kind": "phase_space", "target": 0, "velocity_bins": 4},
    }
    scenario = small(1, changes)
    schemes = ({"solver.fvm": {"order": 5, "refine": n, "velocities": 8}} for n in (64, 4, 8))
    exact, *stalled = (
        rtegrad.gradient(rtegrad.load(scenario, one), method="fvm").gradient for one in schemes
    )
    assert distance(*stalled) < 0.003 and distance(stalled[1], exact) > 0.012
    result = rtegrad.gradient(scenario, **FVM)
    assert result.converged and distance(result.gradient, exact) < 0.01


def test_an_edge_in_a_directed_weight_gets_cells_and_not_directions():
    result = rtegrad.gradient(small(1, {"objective.weight": "(x > 0.2389) * (1 + vx)"}), **FVM)
    assert result.converged and int(re.search(r"(\d+) velocities", result.notes[-1])[1]) <= 128


@pytest.mark.parametrize("dimension", [2, slow(3)])
def test_a_closed_form_is_met(dimension):
    """A source of unit mass spreads by its own width and by the mean square displacement."""
    square = "+".join(f"{x}^2" for x in "xyz"[:dimension])
    sphere = 2 * math.pi * (dimension - 1)
    scenario = {
        "domain": {"bounds": [[-1.6, 1.6]] * dimension, "cells": 48 // dimension},
        "time": {"final": 0.4},
        "medium": {"sigma": 3, "anisotropy": 0.5},
        "initial": f"(6/pi)^{dimension / 2} / {sphere} * exp(-6*({square}))",
        "objective": {"kind": "linear", "weight": square},
    }
    result = rtegrad.gradient(scenario, method="fvm", tolerance=0.01 * dimension**2)
    assert result.gradient_integral == pytest.approx(
        displacement(dimension, 3, 0.5, 0, 0.4)[1], 0.01
    )


def test_a_lower_tolerance_is_met_too_and_the_scenarios_scheme_is_not_used():
    exact = accurate(small(1), refine=32).gradient
    result = rtegrad.gradient(small(1), method="fvm", tolerance=3e-4)
    assert distance(result.gradient, exact) < result.discretization_error <= 3e-4
    other = small(1, {"solver.fvm": {"order": 2, "velocities": 4}, "time.step": 0.3})
    assert_same_bits(result, rtegrad.gradient(other, method="fvm", tolerance=3e-4, threads=1))


def test_simulate_judges_its_measurement_and_keeps_the_mass():
    scenario = small(1, ROUGH["detector"])
    result = rtegrad.simulate(scenario, method="fvm", tolerance=0.002)
    exact = accurate(scenario, rtegrad.simulate).readings
    assert distance(result.readings, exact) < result.discretization_error <= 0.002
    assert result.objective == pytest.approx(result.readings.sum(), rel=1e-12)
    assert_balanced(result.balance)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (
            {"initial": "exp(-8*x^2) + 3e4*exp(-1e12*(x - 0.0123)^2)"},
            r"misses 7\.\d+% of the source",
        ),
        ({"initial": 1, "objective.weight": 1}, "Did not converge"),  # the gradient is zero
    ],
)
def test_what_cannot_converge_says_so(changes, words, monkeypatch):
    monkeypatch.setattr(refinement, "MOST_SECONDS", 0.2)
    result = rtegrad.gradient(small(1, changes), **FVM)
    assert result.converged is False and re.search(words, result.warnings[-1])


def test_rays_are_not_taken_for_an_answer(monkeypatch):
    monkeypatch.setattr(refinement, "MOST_SECONDS", 0.1)
    changes = {"domain.cells": 30, "medium.sigma": 0.1, "initial": "exp(-300*(x^2 + y^2))"}
    result = rtegrad.simulate(small(2, changes | {"objective": None}), **FVM)
    assert result.converged is False and "which max_seconds can allow" in result.warnings[0]


def test_memory_and_time_end_a_refinement(monkeypatch):
    scenario = small(1, ROUGH["jump"])
    result = rtegrad.gradient(scenario, **FVM, max_seconds=1e-6)
    assert result.partial and result.converged is False and "max_seconds" in result.warnings[0]
    monkeypatch.setattr(refinement, "memory_available", lambda: 1000)
    assert "would not fit in memory" in rtegrad.gradient(scenario, **FVM).warnings[0]


def test_an_interruption_keeps_the_last_stage():
    def interrupt(progress):
        if progress.detail:
            raise KeyboardInterrupt

    scenario = small(1, ROUGH["jump"] | {"solver": FVM})
    with contextlib.closing(Threads(1)) as thread, pytest.raises(rtegrad.Interrupted) as stop:
        single.run(scenario, Request(thread, interrupt))
    result = stop.value.result
    assert result.partial and result.converged is False
    assert distance(result.gradient, accurate(scenario).gradient) < result.discretization_error


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_velocity_bins_never_make_two_levels_one(dimension):
    objective = {"kind": "phase_space", "target": 0, "velocity_bins": 50}
    trials = Trials(small(dimension, {"objective": objective})._problem, 0.01)
    counts = [velocity_count(*trials.posed(Trial(1, n))) for n in range(len(trials.velocities))]
    assert len(counts) > 3 and (np.diff(np.log(counts)) > 0.5).all()


def test_one_agreement_of_a_few_numbers_is_not_believed():
    chance = Change(1e-9, is_field=False)
    assert chance.error_left(None) == math.inf
    assert chance.error_left(Change(0.2, is_field=False)) > 0.01
    assert Change(0.009, True).error_left(Change(0.01, True)) > 0.02  # it hardly shrinks
