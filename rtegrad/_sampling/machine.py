"""The cores and the memory that this process may use, within its container's or job's limits."""

import contextlib
import functools
import math
import os
from pathlib import Path, PurePosixPath

import psutil

_ROOT = Path("/")
_USUAL_MOUNT = "/sys/fs/cgroup"


def available_cores() -> int:
    visible = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min([visible or 1, *_core_quotas()])


@functools.cache
def memory_available() -> int:
    names = ("memory.max", "memory.limit_in_bytes")  # in cgroups v2, and v1
    limits = [_read(group / name).strip() for group in _groups("memory") for name in names]
    return min([psutil.virtual_memory().total, *(int(text) for text in limits if text.isdecimal())])


@functools.cache
def _core_quotas() -> list[int]:
    quotas = []
    for group in _groups("cpu"):
        words = _read(group / "cpu.max").split() or [
            _read(group / f"cpu.cfs_{name}_us") for name in ("quota", "period")
        ]
        with contextlib.suppress(ValueError):  # no such files, or "max"
            quota, period = map(int, words)
            if quota > 0 and period > 0:
                quotas.append(math.ceil(quota / period))
    return quotas


def _groups(controller: str) -> set[Path]:
    """The folders of this process's cgroups and of all above them, whose limits bind it too."""
    own = {"": "/", controller: "/"}  # cgroups v2 names no controller
    for line in _read(_ROOT / "proc/self/cgroup").splitlines():
        controllers, _, group = line.partition(":")[2].partition(":")
        own |= dict.fromkeys(own.keys() & controllers.split(","), group)
    # For each mount point, its hierarchy and the group at its top.
    mounts = {_USUAL_MOUNT: ("", "/"), f"{_USUAL_MOUNT}/{controller}": (controller, "/")}
    for line in _read(_ROOT / "proc/self/mountinfo").splitlines():
        match line.split():
            case [_, _, _, top, point, *_, "cgroup2", _, _]:
                mounts[point] = ("", top)
            case [_, _, _, top, point, *_, "cgroup", _, names] if controller in names.split(","):
                mounts[point] = (controller, top)
    folders = set()
    for point, (hierarchy, top) in mounts.items():
        path = PurePosixPath(own[hierarchy])
        below = path.relative_to(top) if path.is_relative_to(top) else PurePosixPath()
        folders |= {_ROOT / point.lstrip("/") / part for part in (below, *below.parents)}
    return folders


def _read(path: Path) -> str:
    try:
        return path.read_text()
    except (OSError, ValueError):
        return ""
