"""Only what is needed of a file is read, and its size is checked first."""

import tracemalloc

import h5py
import numpy as np
import pytest
from scipy.io import savemat

from rtegrad._errors import InputError
from rtegrad._files.matlab import read_matlab
from rtegrad._input.value_checks import Layout, Rows

LAYOUT = Layout((2, 3), ("x", "y"), ((0, 2), (0, 3)))
VALUES = np.arange(6.0).reshape(2, 3)


@pytest.mark.parametrize("options", [{}, {"do_compression": True}, {"format": "4"}])
def test_only_the_named_variable_of_a_workspace_is_read(tmp_path, options):
    path = tmp_path / "all.mat"
    savemat(path, {"large": np.zeros((1000, 1000)), "v": VALUES, "vol": VALUES + 1}, **options)
    tracemalloc.start()
    found = [read_matlab(path, key, LAYOUT) for key in ("v", "vol")]
    for key, words in (("large", r"shape \(1000, 1000\)"), (None, "several arrays")):
        with pytest.raises(InputError, match=words):
            read_matlab(path, key, LAYOUT)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(found, [VALUES, VALUES + 1])
    assert peak < 2e6


def test_a_lack_of_memory_is_not_called_damage(tmp_path, monkeypatch):
    def exhausted(*_):
        raise MemoryError

    savemat(tmp_path / "a.mat", {"cfg": {"vol": VALUES, "other": np.zeros(1000)}})
    monkeypatch.setattr("scipy.io.loadmat", exhausted)
    with pytest.raises(InputError, match="the memory ran out"):
        read_matlab(tmp_path / "a.mat", "cfg.vol", LAYOUT)
    monkeypatch.setattr("rtegrad._files.guards._SURELY_FITS", 0)
    monkeypatch.setattr("rtegrad._sampling.machine.memory_available", lambda: 1000)
    with pytest.raises(InputError, match=r"reading 'cfg' would need.*variable of its own"):
        read_matlab(tmp_path / "a.mat", "cfg.vol", LAYOUT)


def test_a_response_of_endless_rows_is_refused(tmp_path):
    with h5py.File(tmp_path / "a.mat", "w") as file:
        file.create_dataset("irf", (2, 10**10), float, chunks=(2, 1000))
    with pytest.raises(InputError, match="at most 16,777,216 rows"):
        read_matlab(tmp_path / "a.mat", None, Rows((0, 2), ("row", "column")))
