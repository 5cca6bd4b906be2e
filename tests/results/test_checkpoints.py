"""Stopping an optimization, and resuming it."""

import signal
import subprocess
import time

import numpy as np
import pytest

import rtegrad
from rtegrad._results import checkpoint
from tests.support import (
    COMMAND,
    assert_same_bits,
    command,
    contents,
    quick_reconstruction,
    slow,
)


def started(tmp_path, method, iterations):
    """A running optimization that has finished a few iterations, and its folder."""
    scenario = quick_reconstruction(
        {"solver.method": method, "optimize.iterations": iterations, "truth.noise": 0}
    )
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


@pytest.mark.parametrize(
    ("stop", "method"),
    [
        (signal.SIGKILL, "coupled"),
        slow(signal.SIGKILL, "fvm"),
        slow(signal.SIGINT, "coupled"),
        slow(signal.SIGINT, "fvm"),
    ],
)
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
    return rtegrad.optimize(
        quick_reconstruction({"optimize.iterations": 3}), out=tmp_path, plots=False
    ).folder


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
