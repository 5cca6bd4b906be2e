"""Folders that earlier releases wrote."""

import shutil

import numpy as np
import pytest

import rtegrad
from tests.support import (
    DATA,
    shows_data,
)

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
