"""An optimization chooses its method and its scheme once, and keeps them."""

import numpy as np
import pytest

import rtegrad
from rtegrad._methods.fvm import refinement
from rtegrad._results import checkpoint
from rtegrad._studies import settled
from tests.support import accurate, assert_same_bits, beamed, distance, quick_reconstruction, small

DESIGN = {"optimize": {"goal": "maximize", "bounds": [0, 30], "iterations": 6}}


def test_auto_fits_smooth_data_by_one_scheme(monkeypatch):
    searches = []
    monkeypatch.setattr(
        settled, "Refinement", lambda *given: searches.append(1) or refinement.Refinement(*given)
    )
    monkeypatch.setattr("rtegrad._methods.fvm.method.Refinement", None)  # no iteration may refine
    result = rtegrad.optimize(quick_reconstruction(), method="auto")
    assert (result.method, result.optimizer, len(searches)) == ("fvm", "lbfgs", 2)
    assert result.sigma_error < 0.15 and result.discretization_error < 0.01
    assert any(note.startswith("auto chose fvm") for note in result.notes)


@pytest.mark.parametrize(
    ("scenario", "method"),
    [(small(1, DESIGN), "fvm"), (beamed(1, DESIGN | {"solver.particles": 2000}), "coupled")],
)
def test_resuming_keeps_the_choice_and_the_bits(scenario, method, tmp_path, monkeypatch):
    whole = rtegrad.optimize(scenario, method="auto", threads=1)
    write = checkpoint.write_checkpoint

    def interrupt(folder, mark, state):
        write(folder, mark, state)
        if len(state.get("search/history", ())) == 3:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(rtegrad.Interrupted) as stop:
        patch.setattr(checkpoint, "write_checkpoint", interrupt)
        rtegrad.optimize(scenario, method="auto", out=tmp_path)
    monkeypatch.setattr(settled, "_choose", None)
    resumed = rtegrad.optimize(resume=stop.value.result.folder, plots=False)
    assert resumed.method == whole.method == method and resumed.notes == whole.notes
    assert_same_bits(resumed, whole)


def test_a_medium_that_outgrows_the_scheme_is_reported():
    changes = {
        "medium.sigma": 0.5,
        "objective": {"kind": "density", "target": "0.6*(abs(x) < 0.25)"},
    }
    scenario = small(1, changes | {"optimize": {"bounds": [0, 200], "iterations": 40}})
    result = rtegrad.optimize(scenario, method="fvm", tolerance=0.002)
    exact = accurate(rtegrad.load(scenario, {"medium.sigma": result.sigma}), rtegrad.simulate)
    assert 0.002 < distance(result.density, exact.density) < result.discretization_error
    assert "In the medium that was found" in result.warnings[-1]


def test_a_checkpoint_from_before_refinement_keeps_its_scheme():
    scenario = small(1, {"solver": {"method": "fvm", "tolerance": 0.01}})
    kept, state = settled.settle(scenario, None, {"search/history": np.zeros(2)})
    assert kept._solver.fvm == scenario._solver.fvm and kept._solver.tolerance is None
    assert list(state) == ["search/history"]


def test_a_named_optimizer_decides_the_method():
    few = DESIGN | {"solver.particles": 100}
    assert rtegrad.optimize(small(1, few), method="auto").method == "coupled"
    exact = small(1, few | {"optimize.method": "lbfgs"})
    assert rtegrad.optimize(exact, method="auto").method == "fvm"
    with pytest.raises(rtegrad.InputError, match="lbfgs needs exact gradients"):
        rtegrad.optimize(beamed(1, DESIGN | {"optimize.method": "lbfgs"}), method="auto")
