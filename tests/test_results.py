"""Result folders, and those that earlier releases wrote."""

import json
import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from matplotlib.image import imread

import rtegrad
from rtegrad._results import folder as folders
from tests.support import DATA, assert_same_bits, contents, small

STORED = DATA / "format_1"
KINDS = {
    "run": ("gradient", "gradient_stderr", "gradient_absorption", "density", "objective"),
    "simulate": ("density", "readings"),
    "compare": ("reference", "gradient_fvm", "gradient_stderr_coupled"),
    "convergence": ("particles", "reference", "error_potd"),
    "optimize": ("sigma_true", "objective_history"),
}
FIGURES = dict(
    zip(KINDS, ("gradient", "readings", "comparison", "convergence", "sigma"), strict=True)
)


def shows_data(path):
    """Axes and their text are grey, so colour is data."""
    return np.count_nonzero(np.ptp(imread(path)[..., :3], axis=-1) > 0.1) > 100


def stored(scenario, parent, **options):
    return rtegrad.gradient(scenario, **{"particles": 1000, "plots": False} | options, out=parent)


@pytest.mark.parametrize("kind", KINDS)
def test_stored_folders_of_format_1_open_whole(kind, tmp_path):
    folder = shutil.copytree(STORED / kind, tmp_path / kind)
    result = rtegrad.read(folder)
    with np.load(folder / "result.npz", allow_pickle=False) as archive:
        assert {"format_version", "x", "sigma", *KINDS[kind]} <= set(archive) == set(result.arrays)
        for name in archive:
            np.testing.assert_array_equal(result.arrays[name], archive[name])
    assert result.command == kind and result.folder == folder
    assert rtegrad.load(folder).name == result.name
    figures = rtegrad.plot(folder)
    assert FIGURES[kind] in [path.stem for path in figures]
    assert all(map(shows_data, figures))


def test_a_stored_checkpoint_of_format_1_resumes(tmp_path):
    folder = shutil.copytree(STORED / "optimize", tmp_path / "optimize")
    before = rtegrad.read(folder).objective_history
    longer = rtegrad.load(folder, {"optimize.iterations": 6})
    history = rtegrad.optimize(longer, resume=folder, plots=False).objective_history
    assert len(history) == 7 and list(history[:3]) == list(before[:3])


@pytest.mark.parametrize("method", ["coupled", "potd", "fvm"])
def test_a_moved_folder_repeats_its_result(tmp_path, method):
    np.savetxt(tmp_path / "target.csv", np.random.default_rng(0).random((8, 6)), delimiter=",")
    objective = {"kind": "density", "target": {"file": str(tmp_path / "target.csv")}}
    scenario = small(2, {"objective": objective, "time.step": 0.007})
    first = stored(scenario, tmp_path / "out", method=method, seed=7, sigma=lambda x, y: 2 + x * y)
    (tmp_path / "target.csv").unlink()
    moved = first.folder.rename(tmp_path / "elsewhere")
    assert_same_bits(rtegrad.read(moved), rtegrad.gradient(moved / "scenario.yaml"))


def test_runs_at_the_same_moment_get_their_own_folders(tmp_path):
    with ThreadPoolExecutor(8) as pool:
        made = set(pool.map(lambda _: folders.new_folder(tmp_path, "same"), range(200)))
    assert len(made) == 200


@pytest.mark.parametrize("name", ["../../x", "[bold]a", "$x_$", "é" * 200, "..", "a/b\\c"])
def test_a_name_stays_text(tmp_path, name):
    result = stored(small(1, {"name": name}), tmp_path / "out", plots=True)
    assert result.folder.parent == tmp_path / "out" and list(tmp_path.iterdir()) == [
        tmp_path / "out"
    ]
    assert rtegrad.read(result.folder).name == name
    assert (result.folder / "gradient.png").exists() and not result.warnings


def test_an_unwritable_place_is_found_before_computing(tmp_path):
    (tmp_path / "file").touch()
    for place in (tmp_path / "file", tmp_path / "file" / "below"):
        with pytest.raises(rtegrad.InputError, match=r"cannot write.*--out"):
            stored(small(1), place, particles=1e13)


def test_a_failed_job_leaves_no_folder(tmp_path):
    with pytest.raises(rtegrad.InputError, match="objective"):
        stored(small(1, {"objective": None}), tmp_path)
    assert not list(tmp_path.iterdir())


def test_a_failed_plot_loses_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: 1 / 0)
    result = stored(small(1), tmp_path, plots=True)
    assert set(contents(result.folder)) == {"scenario.yaml", "summary.json", "result.npz"}
    assert_same_bits(rtegrad.read(result.folder), result)
    assert "rtegrad plot" in rtegrad.read(result.folder).warnings[-1]


def test_a_failed_write_keeps_the_old_file(tmp_path):
    def half_way(file):
        file.write(b"ne")
        raise OSError("disk full")

    folders.write_bytes(tmp_path / "a", b"old")
    with pytest.raises(OSError, match="disk full"):
        folders.write_whole(tmp_path / "a", half_way)
    assert contents(tmp_path) == {"a": b"old"}


def test_read_explains_what_it_cannot_open(tmp_path):
    result = stored(small(1), tmp_path)
    summary, arrays = result.folder / "summary.json", result.folder / "result.npz"
    np.savez(arrays, **result.arrays | {"format_version": 2})
    with pytest.raises(
        rtegrad.InputError, match=r"result\.npz: format_version: 2 is newer.*Upgrade"
    ):
        rtegrad.read(result.folder)
    arrays.write_bytes(b"junk")
    with pytest.raises(rtegrad.InputError, match="damaged"):
        rtegrad.read(result.folder)
    summary.write_text(json.dumps(result.summary | {"format_version": 99}))
    with pytest.raises(rtegrad.InputError, match="99 is newer"):
        rtegrad.read(result.folder)
    with pytest.raises(rtegrad.InputError, match=r"no summary\.json"):
        rtegrad.read(tmp_path)


def test_the_library_prints_and_writes_nothing(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    rtegrad.gradient(small(1), method="fvm")
    rtegrad.optimize(small(1, {"optimize.iterations": 2}), particles=1000)
    assert capfd.readouterr() == ("", "") and not list(tmp_path.iterdir())


@pytest.mark.parametrize("dimension", [1, 2, 3])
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
        rtegrad.optimize: {"sigma", "history", "readings", "fit_0"},
    }
    for job, names in expected.items():
        result = job(small(dimension, changes), particles=1000, out=tmp_path)
        assert {path.stem for path in result.folder.glob("*.png")} == names
        assert all(map(shows_data, result.folder.glob("*.png")))
