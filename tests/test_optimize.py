import signal
import subprocess
import time

import numpy as np
import pytest

import rtegrad
from rtegrad._inverse.regularization import penalty
from rtegrad._model.grid import Grid
from rtegrad._results import checkpoint
from tests.support import COMMAND, accurate, assert_same_bits, command, contents

QUICK = {"truth.particles": 2e6, "solver.particles": 3e4, "optimize.iterations": 40}


def quick(changes=None):
    return rtegrad.load("reconstruct_1d", QUICK | (changes or {}))


@pytest.mark.parametrize("method", ["coupled", "potd", "pdto", "fvm"])
def test_every_method_recovers_the_medium(method):
    result = rtegrad.optimize(quick({"solver.particles": 1e5}), method=method)
    error = np.linalg.norm(result.sigma - result.sigma_true) / np.linalg.norm(2 - result.sigma_true)
    assert error == pytest.approx(result.sigma_error) and error < 0.25
    assert result.objective < 0.1 * result.objective_history[0]
    assert result.stop_reason and not result.partial


def test_a_short_2d_reconstruction_finds_most_of_the_medium():
    """`make validate` holds the whole run to 15%."""
    changes = {"truth.particles": 2e6, "solver.particles": 3e4, "optimize.iterations": 50}
    assert rtegrad.optimize(rtegrad.load("reconstruct_2d", changes)).sigma_error < 0.33


def test_the_design_improves_and_fvm_confirms_it():
    result = rtegrad.optimize("design_2d")
    before, after = (
        accurate(rtegrad.load("design_2d", {"medium.sigma": sigma}), rtegrad.simulate, 2).objective
        for sigma in (2, result.sigma)
    )
    assert after - before > 100 * result.objective_stderr and after > 2 * before
    assert abs(result.objective - after) < 4 * result.objective_stderr + 0.005 * after
    assert result.sigma.min() == 0 and result.sigma.max() <= 10


@pytest.mark.parametrize("method", ["coupled", "fvm"])
def test_the_scale_of_the_sources_does_not_matter(method):
    def found(scale):
        sources = [{"initial": f"{scale}*exp(-16*(x - {x})^2)"} for x in (-0.4, 0.4)]
        changes = {"experiments": sources, "optimize.iterations": 12}
        return rtegrad.optimize(quick(changes), method=method).sigma

    np.testing.assert_allclose(found(1000), found(1), atol=1e-3)


@pytest.mark.parametrize("method", ["coupled", "fvm"])
def test_both_unknowns_stay_in_their_own_bounds(method):
    changes = {
        "truth.absorption": "0.5*exp(-(x + 0.3)^2/0.1)",
        "optimize.unknowns": ["sigma", "absorption"],
        "optimize.bounds": {"sigma": [1.5, 3], "absorption": [0, 0.3]},
    }
    result = rtegrad.optimize(quick(changes), method=method)
    assert 1.5 <= result.sigma.min() < 1.7 and 2.8 < result.sigma.max() <= 3
    assert result.absorption.min() >= 0 and 0.25 < result.absorption.max() <= 0.3
    assert result.absorption_error < 0.7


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
    assert 0 < np.abs(rtegrad.optimize(quick(changes), method=method).sigma - 2).max() < 0.2


def test_experiments_add_and_get_an_axis():
    together = rtegrad.load(quick(), {"objective.target": 0.1, "solver.method": "fvm"})
    sources = [one["initial"] for one in together._tree["experiments"]]
    parts = [
        rtegrad.gradient(rtegrad.load(together, {"experiments": None, "initial": s}))
        for s in sources
    ]
    result = rtegrad.gradient(together)
    np.testing.assert_allclose(result.gradient, sum(part.gradient for part in parts), atol=1e-15)
    np.testing.assert_array_equal(result.density, [part.density for part in parts])


def test_simulated_data_follow_the_truth_and_not_the_trial_medium_or_seed():
    scenario = quick({"truth": {"absorption": 0.3, "particles": 2e6}, "solver.method": "fvm"})
    at_truth = rtegrad.gradient(scenario, absorption=0.3).objective
    assert rtegrad.gradient(scenario, absorption=0.3, seed=5).objective == at_truth
    assert rtegrad.gradient(scenario, absorption=0.3, sigma=4).objective > 100 * at_truth > 0


def test_data_in_other_units_get_a_warning():
    source = {"experiments": None, "initial": "exp(-16*x^2)", "optimize.iterations": 3}
    density = rtegrad.simulate(quick(source), sigma=2.5).density
    right, wrong = (
        rtegrad.optimize(quick(source | {"objective.target": factor * density})).warnings
        for factor in (1, 2)
    )
    assert right == [] and "Check their units" in wrong[0]


def test_a_start_outside_the_bounds_is_refused():
    with pytest.raises(rtegrad.InputError, match=r"optimize\.bounds: the starting sigma"):
        rtegrad.optimize(quick({"optimize.bounds": [3, 4]}))


def started(tmp_path, method, iterations):
    """A running optimization that has finished a few iterations, and its folder."""
    scenario = quick({"solver.method": method, "optimize.iterations": iterations, "truth.noise": 0})
    path = tmp_path / "scenario.yaml"
    path.write_text(scenario.to_yaml())
    line = [*COMMAND, "optimize", path, "--out", tmp_path / "out", "--no-plots"]
    process = subprocess.Popen(line, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True)
    while process.poll() is None:
        for file in tmp_path.glob("out/*/checkpoint.npz"):
            if len(checkpoint.read_checkpoint(file.parent)[1].get("search/history", ())) > 3:
                return process, file.parent
        time.sleep(0.02)
    raise AssertionError(process.communicate()[1])


@pytest.mark.parametrize("method", ["coupled", "fvm"])
@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT])
def test_a_stopped_run_resumes_to_the_same_bits(tmp_path, method, stop):
    process, folder = started(tmp_path, method, 40)
    process.send_signal(stop)
    process.communicate()
    if stop == signal.SIGINT:
        partial = rtegrad.read(folder)
        assert process.returncode == 130 and partial.partial
        assert 3 < len(partial.objective_history) < 40 and np.ptp(partial.sigma) > 0
    else:
        assert not (folder / "result.npz").exists()
    if (method, stop) == ("coupled", signal.SIGKILL):
        assert command("optimize", "--resume", folder, "--no-plots").returncode == 0
    else:
        rtegrad.optimize(resume=folder, plots=False)
    assert_same_bits(rtegrad.read(folder), rtegrad.optimize(tmp_path / "scenario.yaml"))


@pytest.fixture
def folder(tmp_path):
    return rtegrad.optimize(quick({"optimize.iterations": 3}), out=tmp_path, plots=False).folder


@pytest.mark.parametrize("damage", ["cut", "flip", "empty", "edit"])
def test_a_damaged_checkpoint_is_refused_and_nothing_is_touched(folder, damage):
    path = folder / "checkpoint.npz"
    data = path.read_bytes()
    if damage == "edit":
        np.savez(path, **dict(np.load(path)) | {"search/samples": np.array(5.0)})
    else:
        flipped = data[:300] + bytes([data[300] ^ 1]) + data[301:]
        path.write_bytes({"cut": data[:-100], "flip": flipped, "empty": b""}[damage])
    before = contents(folder)
    with pytest.raises(rtegrad.InputError, match="damaged"):
        rtegrad.optimize(resume=folder)
    assert contents(folder) == before


def test_a_changed_problem_is_refused_but_more_iterations_are_not(folder):
    before = contents(folder)
    refused = command("optimize", "--resume", folder, "--set", "truth.noise=0.02")
    assert refused.returncode == 2 and "has changed" in refused.stderr
    assert contents(folder) == before
    longer = rtegrad.load(folder, {"optimize.iterations": 5})
    assert rtegrad.optimize(longer, resume=folder, plots=False).iterations == 5


def test_max_seconds_stops_with_a_partial_result():
    result = rtegrad.optimize(quick({"optimize.iterations": 1e6}), max_seconds=0.2)
    assert result.partial and "max_seconds" in result.stop_reason
