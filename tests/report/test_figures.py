"""Figures show their data, whatever the user's Matplotlib settings."""

import os
import subprocess
import sys

import matplotlib
import numpy as np
import pytest

import rtegrad
from tests.support import shows_data, slow, small


@pytest.mark.parametrize("dimension", [slow(1), 2, slow(3)])
def test_every_job_draws_in_every_dimension(tmp_path, dimension):
    detectors = [{"position": [1, 0, 0][:dimension], "radius": 0.5}]
    objectives = [
        {"kind": "density", "target": "simulated"},
        {"kind": "detectors", "detectors": detectors, "gates": dimension, "target": "simulated"},
    ]
    changes = {
        "domain.boundary": "vacuum",
        "experiments": [{"objective": objective} for objective in objectives],
        "truth": {"sigma": 3, "particles": 1e4},
        "optimize.iterations": 2,
    }
    expected = {
        rtegrad.gradient: {"gradient", "density", "readings", *["medium"] * (dimension > 1)},
        rtegrad.optimize: {"sigma", "history", "readings", "residuals", "fit_0"},
    }
    for job, names in expected.items():
        result = job(small(dimension, changes), particles=5000, out=tmp_path)
        assert {path.stem for path in result.folder.glob("*.png")} == names
        assert all(map(shows_data, result.folder.glob("*.png")))


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    out = tmp_path_factory.mktemp("stored")
    return rtegrad.simulate(small(2), particles=1000, out=out).folder


def test_figures_neither_heed_nor_change_the_users_settings(stored):
    plain = (stored / "density.png").read_bytes()
    settings = {"figure.autolayout": True, "text.usetex": True, "savefig.bbox": "tight"}
    with matplotlib.rc_context(settings | {"font.size": 30}):
        assert [path.read_bytes() for path in rtegrad.plot(stored)] == [plain]
        assert {key: matplotlib.rcParams[key] for key in settings} == settings


@pytest.mark.parametrize(
    ("backend", "kept"), [("module://matplotlib_inline.backend_inline", False), ("svg", True)]
)
def test_any_backend_draws_and_is_left_to_the_caller(stored, backend, kept):
    code = f"""
import os, rtegrad
assert rtegrad.plot({str(stored)!r}) and os.environ["MPLBACKEND"] == {backend!r}
import matplotlib
assert not {kept} or matplotlib.get_backend() == {backend!r}
"""
    subprocess.run(
        [sys.executable, "-c", code], env=os.environ | {"MPLBACKEND": backend}, check=True
    )


@pytest.mark.parametrize("colours", ["viridis", "RdBu_r"])
def test_a_colour_bar_and_marks_do_not_pass_for_data(tmp_path, colours):
    from matplotlib.figure import Figure

    def shown(values):
        figure = Figure(figsize=(4, 3))
        axes = figure.add_subplot()
        figure.colorbar(axes.imshow(values, colours, vmin=0, vmax=1), extend="min")
        axes.plot([0, 1, 2], [1, 1, 2], "o-")
        figure.savefig(tmp_path / "map.png", dpi=150)
        return shows_data(tmp_path / "map.png")

    assert not shown(np.full((4, 4), np.nan))
    assert shown(np.eye(4))
