"""The cores and the memory that a container allows."""

import os

import pytest

import rtegrad
from rtegrad._sampling import machine
from rtegrad._sampling.executor import Threads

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
