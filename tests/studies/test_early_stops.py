"""Fits that are stopped before they have evaluated any medium."""

import numpy as np
import pytest

import rtegrad
from rtegrad._report.figures import figures_of
from rtegrad._report.tables import further_tables
from tests.support import assert_same_bits, beamed, quick_reconstruction, slow

ONCE = {"optimize.iterations": 1}
READINGS = ONCE | {"objective.target": 0.2, "solver.particles": 500}
FLUENCE = READINGS | {"time": "steady", "objective": {"kind": "absorbed", "target": 0.2}}
FITS = {
    "density": lambda: quick_reconstruction(
        ONCE | {"truth.particles": 1e4, "solver.particles": 1e3}
    ),
    "readings": lambda: beamed(1, READINGS | {"optimize.method": "stochastic"}),
    "gauss_newton": lambda: beamed(1, READINGS | {"optimize.method": "gauss_newton"}),
    "absorbed": lambda: beamed(1, FLUENCE),
    "fluence": lambda: beamed(
        1, FLUENCE | {"time": {"frequencies": [0, 0.1]}, "objective.kind": "fluence"}
    ),
}


def stop(*_):
    raise KeyboardInterrupt


CHOOSING, STARTING = "settled.settle", "search.Search._simulate_data"
QUICK = [("gauss_newton", CHOOSING), ("density", STARTING)]
CASES = [(kind, stage) for kind in FITS for stage in (CHOOSING, STARTING)]


@pytest.mark.parametrize(("kind", "stage"), [one if one in QUICK else slow(*one) for one in CASES])
def test_it_keeps_the_names_of_its_arrays_and_resumes(monkeypatch, tmp_path, kind, stage):
    scenario = FITS[kind]()
    with monkeypatch.context() as patch, pytest.raises(rtegrad.Interrupted) as stopped:
        patch.setattr(f"rtegrad._studies.{stage}", stop)
        rtegrad.optimize(scenario, out=tmp_path, threads=1)
    early, whole = rtegrad.read(stopped.value.result.folder), rtegrad.optimize(scenario, threads=1)
    for name in whole.arrays.keys() - {"objective_history", "readings_fitted"}:
        assert early.arrays[name].shape == whole.arrays[name].shape, name
    light = "readings" if kind == "gauss_newton" else kind
    assert early.partial and np.isnan(early.arrays[light]).all()
    assert not further_tables(early)
    assert [name for name, _ in figures_of(early)] == [*early.unknowns, "history"]
    assert_same_bits(rtegrad.optimize(resume=early.folder, threads=1, plots=False), whole)


def test_a_time_limit_keeps_the_names_too():
    result = rtegrad.optimize(quick_reconstruction(), max_seconds=1e-9)
    assert {"density", "density_stderr", "density_target"} <= result.arrays.keys()
