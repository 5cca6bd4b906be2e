"""Result folders, and what goes wrong in writing and reading them."""

import errno
import json
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import rtegrad
from rtegrad._results import folder
from rtegrad._results import folder as folders
from tests.support import (
    assert_same_bits,
    contents,
    small,
)


def stored(scenario, parent, **options):
    return rtegrad.gradient(scenario, **{"particles": 1000, "plots": False} | options, out=parent)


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


def test_a_file_held_for_a_moment_is_replaced_but_not_one_held_for_good(tmp_path, monkeypatch):
    refusals, replace = iter([True, True, False]), Path.replace

    def held(source, target):
        if next(refusals, True):
            raise PermissionError(errno.EACCES, "Access is denied")
        replace(source, target)

    monkeypatch.setattr(Path, "replace", held)
    monkeypatch.setattr(folder.time, "sleep", lambda _: None)
    folder.write_bytes(tmp_path / "file", b"first")
    with pytest.raises(PermissionError, match=str(tmp_path / "file")):
        folder.write_bytes(tmp_path / "file", b"second")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"first"]


def test_an_interruption_while_saving_does_not_lose_the_result(tmp_path, monkeypatch):
    def interrupted(*_):
        monkeypatch.undo()
        raise KeyboardInterrupt

    monkeypatch.setattr(folder, "write_arrays", interrupted)
    with pytest.raises(KeyboardInterrupt) as caught:
        rtegrad.simulate(small(1), particles=1000, out=tmp_path)
    assert_same_bits(rtegrad.read(caught.value.result.folder), caught.value.result)
