"""Containers, users' settings, file systems, and arguments of the wrong type."""

import errno
import os
import subprocess
import sys
from pathlib import Path

import matplotlib
import numpy as np
import pytest

import rtegrad
from rtegrad._results import folder
from rtegrad._sampling import machine
from rtegrad._sampling.executor import Threads
from tests.support import assert_same_bits, small

GIB = 2**30
CGROUPS = {
    "v2 in a container": {"cgroup": "0::/", "cpu.max": "200000 100000", "memory.max": 4 * GIB},
    "v2 under SLURM": {
        "cgroup": "0::/job/step/task",
        "job/cpu.max": "150000 100000",
        "job/memory.max": 4 * GIB,
        "job/step/memory.max": 6 * GIB,
        "job/step/task/cpu.max": "max 100000",
        "job/step/task/memory.max": "max",
        "other/memory.max": GIB,
    },
    "v1, nested": {
        "cgroup": "4:memory:/job/step\n2:cpu,cpuacct:/job\n0::/",
        "mountinfo": "33 32 0:30 / /sys/fs/cgroup/cpu,cpuacct rw - cgroup cgroup rw,cpu,cpuacct",
        "cpu,cpuacct/cpu.cfs_quota_us": -1,
        "cpu,cpuacct/cpu.cfs_period_us": 100000,
        "cpu,cpuacct/job/cpu.cfs_quota_us": 100000,
        "cpu,cpuacct/job/cpu.cfs_period_us": 50000,
        "memory/job/memory.limit_in_bytes": 4 * GIB,
        "memory/job/step/memory.limit_in_bytes": 2**63 - 4096,
    },
    "v1 with only the container's part mounted": {
        "cgroup": "4:memory:/docker/abc/inner\n2:cpu:/docker/abc",
        "mountinfo": "36 32 0:33 /docker/abc /sys/fs/cgroup/memory ro tag:1 - cgroup x rw,memory",
        "cpu/cpu.cfs_quota_us": 200000,
        "cpu/cpu.cfs_period_us": 100000,
        "memory/inner/memory.limit_in_bytes": 4 * GIB,
    },
}


@pytest.fixture
def large_machine(tmp_path, monkeypatch):
    monkeypatch.setattr(machine, "_ROOT", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    memory = machine.psutil.virtual_memory()._replace(total=256 * GIB)
    monkeypatch.setattr(machine.psutil, "virtual_memory", lambda: memory)
    for name in ("_core_quotas", "memory_available"):
        getattr(machine, name).cache_clear()
    yield tmp_path
    for name in ("_core_quotas", "memory_available"):
        getattr(machine, name).cache_clear()


@pytest.mark.parametrize("files", CGROUPS.values(), ids=CGROUPS)
def test_threads_and_memory_follow_the_cgroup(large_machine, files):
    for name, content in files.items():
        place = "proc/self" if name in ("cgroup", "mountinfo") else "sys/fs/cgroup"
        path = large_machine / place / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"{content}\n")
    assert (Threads().width, machine.memory_available()) == (2, 4 * GIB)
    assert rtegrad.check("inverse_1d") < GIB


def test_without_cgroups_the_whole_machine_is_used(large_machine):
    assert (Threads().width, machine.memory_available()) == (64, 256 * GIB)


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


@pytest.mark.parametrize(
    ("function", "arguments", "words"),
    [
        ("check", {"threads": -3}, "threads: -3"),
        ("check", {"threads": 0}, "threads: 0"),
        ("check", {"workers": "2"}, "workers: '2'"),
        ("check", {"threads": 1, "workers": 1}, "only one"),
        ("check", {"wait_for_workers": "long"}, "wait_for_workers"),
        ("gradient", {"wait_for_workers": np.nan}, "wait_for_workers"),
        ("gradient", {"client": "tcp://127.0.0.1:8786"}, "client: a str"),
        ("gradient", {"out": True}, "out: True"),
        ("compare", {"methods": 3}, "methods: 3"),
        ("convergence", {"counts": "many"}, "counts.*'many'"),
        ("convergence", {"counts": [[1e3, 1e4]]}, "counts"),
        ("convergence", {"steps": [0.1, None]}, "steps"),
    ],
)
def test_a_wrong_argument_is_named(function, arguments, words):
    with pytest.raises(rtegrad.InputError, match=words):
        getattr(rtegrad, function)("control_1d", **arguments)


def test_a_folder_must_be_a_path():
    with pytest.raises(rtegrad.InputError, match="folder"):
        rtegrad.plot(None)


@pytest.mark.parametrize("counts", [1234, "1234", np.array(1234)], ids=repr)
def test_a_lone_count_is_a_list_of_one(counts):
    result = rtegrad.convergence("control_1d", "coupled", counts=counts, runs=2)
    assert result.particles.tolist() == [1234]


def problem(bounds, initial, final=1.0, **detectors):
    scenario = {
        "domain": {"bounds": bounds, "cells": 4, "boundary": "vacuum"},
        "time": {"final": final},
        "medium": {"sigma": 1},
        "initial": initial,
    }
    if detectors:
        scenario["objective"] = {"kind": "detectors", **detectors}
    return rtegrad.load(scenario)._problem


@pytest.mark.parametrize("face", [0.1, 0.7, -0.3, np.pi, 1000.1])
@pytest.mark.parametrize("types", [(np.float32, float), (float, np.float32)], ids=["in", "on"])
def test_float32_rounding_does_not_take_a_position_off_a_face(face, types):
    position, end = (kind(face) for kind in types)
    for bounds in ([end, face + 1], [face - 1, end]):
        point = {"kind": "point", "position": np.array([position])}
        detector = {"position": [position], "radius": 1e-10}
        (experiment,) = problem([bounds], point, detectors=[detector], gates=1).experiments
        assert experiment.source.position == (float(end),)
        assert experiment.objective.positions.tolist() == [[float(end)]]


def test_float32_gates_and_beams_may_fill_the_time_and_the_face():
    single = np.float32([0.1, 0.05, 0, 1e-9, 0.3])
    beam = {"kind": "beam", "position": single[:2], "direction": [-1, 0], "width": single[0]}
    detectors = [{"position": [0, 0], "radius": 1}]
    built = problem([[0, 0.1], [0, 0.1]], beam, 0.3, detectors=detectors, gates=single[2:])
    assert built.experiments[0].objective.gates.tolist() == [0, float(single[3]), 0.3]
    assert built.experiments[0].source.width == pytest.approx(0.1, rel=1e-5)


def test_a_position_that_is_meant_to_be_off_a_face_stays_off_it():
    for bounds, position in (([0, 1], 1 - 1e-9), ([1e6, 1e6 + 1], 1e6 + 0.125)):
        built = problem([bounds], {"kind": "point", "position": [position]})
        assert built.experiments[0].source.position == (position,)
    for position in (0.1 + 1e-9, np.float32(0.10001)):
        with pytest.raises(rtegrad.InputError, match="outside the box"):
            problem([[0, 0.1]], {"kind": "point", "position": [position]})
