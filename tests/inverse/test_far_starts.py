"""Starts far from the data, the causes that warnings name, and stops inside an iteration."""

import itertools
import math
from types import SimpleNamespace

import numpy as np
import pytest

import rtegrad
from rtegrad._inverse import brightness, stochastic
from rtegrad._results import checkpoint
from rtegrad._studies import descent, simulated
from rtegrad._studies import search as job
from tests.support import assert_same_bits, slow

# The reading is exp(-absorption), with no noise.
SLAB = {
    "domain": {"bounds": [0, 1], "cells": 4, "boundary": "vacuum"},
    "time": {"final": 2},
    "medium": {"sigma": 0, "absorption": 1},
    "initial": {"kind": "beam", "position": 0, "direction": 1},
    "objective": {
        "kind": "detectors",
        "detectors": [{"position": 1, "radius": 0.1}],
        "target": math.exp(-3),
        "scale": "target",
    },
    "solver": {"particles": 2000},
    "optimize": {"unknowns": ["absorption"]},
}
PULSE = {
    "domain": {"bounds": [-1, 1], "cells": 16},
    "time": {"final": 0.8, "step": 0.04},
    "medium": {"sigma": 1, "absorption": 0},
    "truth": {"absorption": 3, "particles": 1e5},
    "initial": "exp(-8*x^2)",
    "objective": {"kind": "density", "target": "simulated"},
    "solver": {"particles": 2000, "fvm": {"order": 5, "velocities": 8}},
    "optimize": {"unknowns": ["absorption"], "iterations": 6},
}
DESCENT = SLAB | {"optimize": SLAB["optimize"] | {"method": "stochastic"}}
MAXIMIZE = {"objective.target": None, "objective.scale": None, "optimize.goal": "maximize"}


@pytest.fixture(params=[None, "stochastic"])
def slab(request):
    """For the default optimizer, which is gauss_newton, and for the stochastic one."""
    return rtegrad.load(SLAB, {"optimize.method": request.param})


def optimize(scenario, changes=None, **options):
    return rtegrad.optimize(rtegrad.load(scenario, changes), threads=1, plots=False, **options)


@pytest.mark.parametrize(("start", "iterations"), [(1, 100), (0, 3), (12, 10), (800, 1)])
@pytest.mark.parametrize("scale", ["target", 1])
def test_beer_lambert_from_any_start(start, iterations, scale, slab):
    changes = {"medium.absorption": start, "optimize.iterations": iterations}
    result = optimize(slab, changes | {"objective.scale": scale})
    np.testing.assert_allclose(result.absorption, 3, atol=0.01)
    assert result.warnings == [] and result.iterations <= iterations
    first = (math.exp(-start) - math.exp(-3)) / (math.exp(-3) if scale == "target" else 1)
    assert result.objective_history[0] == pytest.approx(first**2 / 2)


@pytest.mark.parametrize("start", [0, 12])
def test_the_descent_alone_survives_the_cliff_and_the_plateau(monkeypatch, start, slab):
    monkeypatch.setattr(brightness, "matched", lambda *_: {})
    result = optimize(slab, {"medium.absorption": start})
    assert result.absorption.mean() == pytest.approx(3, abs=0.01)  # all that a ray can tell


@pytest.mark.parametrize("start", [0, 60])
@pytest.mark.parametrize("side", [0, 1])
def test_sigma_from_reflected_or_transmitted_light(start, side, slab):
    changes = {
        "medium": {"sigma": start},
        "truth": {"sigma": 4, "particles": 2e5},
        "objective.detectors.0.position": side,
        "objective.target": "simulated",
        "optimize.unknowns": ["sigma"],
        "optimize.iterations": 20,
    }
    assert optimize(slab, changes).sigma.mean() == pytest.approx(4, rel=0.08)


@pytest.mark.parametrize("method", ["coupled", slow("potd"), slow("pdto"), "fvm"])
@pytest.mark.parametrize("start", [0, 50])
def test_a_density_from_any_start(method, start):
    result = optimize(PULSE, {"medium.absorption": start}, method=method)
    assert result.absorption[4:12].mean() == pytest.approx(3, rel=0.05)


def test_two_unknowns_that_each_keep_out_all_light(slab):
    changes = {"optimize.unknowns": ["sigma", "absorption"], "optimize.iterations": 20}
    result = optimize(slab, changes | {"medium": {"sigma": 30, "absorption": 30}})
    assert result.readings.item() == pytest.approx(math.exp(-3), rel=0.05)


@pytest.mark.parametrize("start", [slow(0), 20])
def test_readings_that_span_decades_are_all_fitted(start, slab):
    depths = {0.125: 2, 0.375: 4, 0.875: 8}
    experiments = [
        {
            "initial": {"kind": "beam", "position": [0, y], "direction": [1, 0]},
            "objective": SLAB["objective"]
            | {"detectors": [{"position": [1, y], "radius": 0.1}], "target": math.exp(-depth)},
        }
        for y, depth in depths.items()
    ]
    square = {"domain.bounds": [[0, 1]] * 2, "domain.cells": [4, 4], "medium.absorption": start}
    alone = {"initial": None, "objective": None, "experiments": experiments}
    found = optimize(slab, square | alone).absorption.mean(axis=0)
    np.testing.assert_allclose(found[[0, 1, 3]], [2, 4, 8], atol=0.01)


CAUSES = ("optimize.bounds.", "no light", "units", "out of iterations", "penalty", "overshot")


@pytest.mark.parametrize(
    ("scenario", "changes", "cause"),
    [
        (SLAB, {"optimize.bounds": [0, 2]}, "upper bound of 2. Widen optimize.bounds."),
        (SLAB, {"optimize.bounds": [5, 9], "medium.absorption": 7}, "5. Widen optimize.bounds."),
        (SLAB, {"time.final": 0.5}, "no light"),
        (SLAB, MAXIMIZE | {"time.final": 0.5}, "no light"),
        (SLAB, {"objective.target": 50}, "units"),
        (SLAB, {"optimize.regularization": {"kind": "l2", "weight": 100}}, "penalty"),
        (PULSE, {"truth.absorption": "4 + 4*sin(pi*x)", "optimize.iterations": 2}, CAUSES[3]),
    ],
)
def test_a_warning_names_the_cause_and_no_other(scenario, changes, cause):
    warning = optimize(scenario, changes).warnings[0]
    assert cause in warning and sum(one in warning for one in CAUSES) == 1


def test_fvm_stops_when_sigma_runs_away():
    changes = {"objective.target": "2*exp(-8*x^2)", "optimize": {}, "truth": None}
    result = optimize(PULSE, changes, method="fvm")
    assert "without limit" in result.stop_reason and "upper bound" in result.warnings[-1]


@pytest.mark.parametrize("goal", [{}, MAXIMIZE])
def test_a_bad_step_is_never_handed_back(monkeypatch, tmp_path, goal):
    step = stochastic._stepped

    def astray(inverse, state, evaluation):
        stepped = step(inverse, state, evaluation)
        return stepped | {"next": stepped["next"] + 20 * (len(stepped["history"]) in (3, 6))}

    monkeypatch.setattr(stochastic, "_stepped", astray)
    changes, sign = goal | {"optimize.iterations": 6}, -1 if goal else 1
    with monkeypatch.context() as patch:
        fail_after(patch, 4, KeyboardInterrupt())
        with pytest.raises(rtegrad.Interrupted) as stop:
            optimize(DESCENT, changes, out=tmp_path)
    resumed = optimize(DESCENT, changes, resume=stop.value.result.folder)
    assert "overshot" in resumed.warnings[0]
    for result in (stop.value.result, resumed):
        assert sign * result.objective <= (sign * result.objective_history).min() + 1e-12
        assert result.readings.item() == pytest.approx(math.exp(-result.absorption.mean()))
        assert result.absorption.mean() < 3.01


def fail_after(monkeypatch, iterations, error):
    finished = descent.Descent._keep

    def failing(self, search, evaluation):
        state = finished(self, search, evaluation)
        if len(state["history"]) == iterations:
            raise error
        return state

    monkeypatch.setattr(descent.Descent, "_keep", failing)


def test_a_cluster_error_carries_the_last_iteration(monkeypatch):
    fail_after(monkeypatch, 3, rtegrad.ClusterError("gone"))
    with pytest.raises(rtegrad.ClusterError) as failure:
        optimize(PULSE)
    assert failure.value.result.partial and len(failure.value.result.objective_history) == 3


@pytest.mark.parametrize("method", ["coupled", "fvm"])
def test_time_may_run_out_anywhere_and_the_run_resumes_to_the_same_bits(
    monkeypatch, tmp_path, method
):
    changes = {"optimize.iterations": 3, "truth.absorption": "3 + x", "solver.method": method}
    # Otherwise each short wait for a chunk reads the clock, more often on a busy machine.
    monkeypatch.setattr("rtegrad._sampling.executor.POLL_SECONDS", 600)

    def timed(seconds, **options):
        """On a clock that advances each time that it is read."""
        clock = itertools.count()
        monkeypatch.setattr(job, "time", SimpleNamespace(monotonic=clock.__next__))
        simulated._latest.clear()
        return optimize(PULSE, changes, max_seconds=seconds, **options), next(clock)

    whole, readings = timed(1e9)
    stages = set()
    for seconds in (0.5, 0.3 * readings, 0.6 * readings, readings - 3):
        stopped, used = timed(seconds, out=tmp_path)
        assert stopped.partial and used <= seconds + 2
        state = checkpoint.read_checkpoint(stopped.folder)[1]
        stages.add(("notes" in state, len(state.get("search/history", ())) >= 3))
        assert_same_bits(timed(1e9, resume=stopped.folder)[0], whole)
    assert stages == {(False, False), (True, False), (True, True)}


def test_the_final_fit_gives_its_warnings(monkeypatch):
    final_fit = descent.Descent._final_fit

    def doubted(*given):
        record, fit = final_fit(*given)
        return record, fit.warned("Few paths.")

    monkeypatch.setattr(descent.Descent, "_final_fit", doubted)
    assert optimize(DESCENT, {"optimize.iterations": 1}).warnings == ["Few paths."]


@pytest.mark.parametrize(("last", "absorption"), [(0.06, 3.4), (0.5, 26)])
def test_a_checkpoint_that_kept_no_best_medium_resumes(tmp_path, last, absorption):
    folder = optimize(SLAB, max_seconds=1e-9, out=tmp_path).folder
    mark, variables = checkpoint.read_checkpoint(folder)[0], np.full((1, 4), absorption)
    search = {
        "variables": variables,
        "next": variables,
        "level": np.log(0.25 + variables),
        "history": [20.4, 0.009, last],
        "momentum": np.full((1, 4), -20.0),
        "size": [[1e3]],
        "powers": [1.0, 0.0],
        "samples": 2000.0,
        "objective": [last, 0.0],
        "warnings": np.array([], dtype=str),
    }
    state = {f"search/{name}": np.array(values) for name, values in search.items()}
    checkpoint.write_checkpoint(folder, mark, state | {"notes": np.array([], dtype=str)})
    np.testing.assert_allclose(optimize(SLAB, resume=folder).absorption, 3, atol=0.01)
