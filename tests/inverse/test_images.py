"""Gauss-Newton finds images, resumes, and leaves older checkpoints to their optimizer."""

import functools

import numpy as np
import pytest

import rtegrad
from rtegrad._inverse.newton import sensing
from rtegrad._results import checkpoint
from tests.inverse.cases import square
from tests.support import assert_same_bits, beamed, shows_data, slow, small

CENTRE = np.array([3.0, -2.0])
DISC = "0.01 + 0.03*((x - 3)^2 + (y + 2)^2 < 3^2)"
ADDED = 0.03 * np.pi * 9


@functools.cache
def readings(absorption, seed=0):
    scenario = square({"medium.absorption": absorption})
    return rtegrad.simulate(scenario, particles=2e5, seed=50 + seed).readings


def against_baseline(absorption=DISC, changes=None):
    gains = np.exp(np.random.default_rng(0).standard_normal((8, 12, 1)))
    data = {"objective.target": gains * readings(absorption, 1), "objective.misfit": "log"}
    return square(data | {"objective.baseline": gains * readings(0.01)} | (changes or {}))


def assert_disc_found(result, background=0.01):
    change = result.absorption - background
    places = np.stack(np.meshgrid(result.x, result.y, indexing="ij"), axis=-1)
    core, near = change > change.max() / 2, np.linalg.norm(places - CENTRE, axis=-1) < 7
    assert np.linalg.norm(np.average(places[core], 0, change[core]) - CENTRE) < 1.2
    assert change[near].sum() * 1.25**2 == pytest.approx(ADDED, rel=0.2)


@pytest.mark.slow
def test_an_inclusion_is_found_through_unknown_gains(tmp_path):
    result = rtegrad.optimize(against_baseline(), out=tmp_path)
    assert_disc_found(result)
    assert (result.optimizer, result.method) == ("gauss_newton", "reciprocal")
    assert result.objective < 0.05 * result.objective_history[0]
    assert shows_data(result.folder / "residuals.png") and shows_data(
        result.folder / "absorption.png"
    )
    assert "method: reciprocal" in (result.folder / "scenario.yaml").read_text("utf-8")


def test_noise_alone_makes_no_image():
    result = rtegrad.optimize(against_baseline(0.01))
    assert np.abs(result.absorption - 0.01).max() < 0.002 and result.resolved_features < 8
    assert any("that of its change" in one for one in result.notes)


@pytest.mark.parametrize(
    ("start", "method"), [slow(0.02, None), slow(0, None), slow(0.3, None), slow(0.01, "coupled")]
)
def test_calibrated_readings_give_the_background_too(start, method):
    changes = {"objective.target": readings(DISC, 1), "objective.scale": "target"}
    result = rtegrad.optimize(square(changes | {"medium.absorption": start}), method=method)
    true = square({"medium.absorption": DISC}).absorption
    assert np.linalg.norm(result.absorption - true) < 0.6 * np.linalg.norm(true - 0.01)


@pytest.mark.slow
def test_where_and_bounds_hold():
    changes = {"optimize.where": "x > 0", "optimize.bounds": [0.009, 0.025]}
    result = rtegrad.optimize(against_baseline(DISC, changes))
    assert (result.absorption[:8] == 0.01).all()
    assert result.absorption.min() >= 0.009 and result.absorption.max() == 0.025


@pytest.mark.parametrize("method", ["fvm", "coupled"])
def test_where_holds_for_the_other_optimizers(method):
    scenario = small(1, {"optimize": {"where": "x > 0", "iterations": 5, "bounds": [0, 9]}})
    result = rtegrad.optimize(scenario, method=method, particles=1e4)
    np.testing.assert_array_equal(result.sigma[:8], scenario.sigma[:8])
    assert (result.sigma[8:] != scenario.sigma[8:]).any()


@pytest.mark.slow
@pytest.mark.parametrize("per", ["cell", "tissue"])
def test_a_stopped_fit_resumes_to_the_same_bits(per, tmp_path):
    scenario = against_baseline(DISC, {"optimize.per": per})
    short = rtegrad.load(scenario, {"optimize.iterations": 1})
    first = rtegrad.optimize(short, out=tmp_path, plots=False)
    assert any("ran out of iterations" in one for one in first.warnings) and not first.converged
    resumed = rtegrad.optimize(scenario, resume=first.folder, plots=False, threads=1)
    assert resumed.iterations > 1
    assert_same_bits(resumed, rtegrad.optimize(scenario))


def test_blocks_that_memory_widens_are_pointed_out(monkeypatch):
    monkeypatch.setattr(sensing, "_JACOBIAN_BYTES", 5e6)
    quick = {"optimize.iterations": 1, "solver.particles": 500}
    widened = rtegrad.optimize(against_baseline(0.01, quick))
    assert widened.coarsen > 1 and any("give solver.coarsen: 1" in one for one in widened.notes)
    chosen = rtegrad.optimize(against_baseline(0.01, quick | {"solver.coarsen": 2}))
    assert not any("To save memory" in one for one in chosen.notes)


def test_a_time_limit_leaves_the_start():
    result = rtegrad.optimize(against_baseline(), max_seconds=1e-6)
    assert result.partial and (result.absorption == 0.01).all()


def test_a_checkpoint_that_names_no_optimizer_keeps_the_stochastic_one(tmp_path):
    changes = {"objective.target": 0.2, "optimize": {"method": "stochastic", "iterations": 3}}
    whole = rtegrad.optimize(beamed(1, changes), out=tmp_path, plots=False)
    unnamed = beamed(1, changes | {"optimize": {"iterations": 3}})
    checkpoint.write_checkpoint(whole.folder, checkpoint.problem_mark(unnamed), {})
    assert_same_bits(rtegrad.optimize(unnamed, resume=whole.folder, plots=False), whole)
    assert rtegrad.optimize(unnamed).optimizer == "gauss_newton"


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"objective.target": None}, "fits data"),
        ({"optimize.regularization.weight": 1}, "its own regularization"),
        ({"solver.method": "pdto"}, "needs Jacobians"),
        ({"objective": {"kind": "density", "target": 1}}, "from detectors only"),
    ],
)
def test_it_says_where_it_does_not_apply(changes, words):
    scenario = beamed(1, {"objective.target": 0.2, "optimize.method": "gauss_newton"} | changes)
    with pytest.raises(rtegrad.InputError, match=f"optimize.method: gauss_newton .*{words}"):
        rtegrad.optimize(scenario)


@pytest.mark.slow
def test_the_bundled_slab_shows_its_ball():
    result = rtegrad.optimize("tomography_3d")
    change = result.absorption - 0.01
    places = np.stack(np.meshgrid(result.x, result.y, result.z, indexing="ij"), axis=-1)
    core, apart = change > change.max() / 2, places - [38, 24, 14]
    assert np.linalg.norm(np.average(apart[core], 0, change[core])) < 2
    added = 8 * change[np.linalg.norm(apart, axis=-1) < 14].sum()
    assert added == pytest.approx(0.02 * 4 / 3 * np.pi * 6**3, rel=0.2)


@pytest.mark.slow
def test_absorbed_energy_gives_the_absorption():
    assert rtegrad.optimize("photoacoustic_2d").absorption_error < 0.2
