"""The cache on disk, with a kernel that is quick to compile."""

import os
import resource
import subprocess
import sys
from pathlib import Path

import numba
import pytest
from numba.core.codegen import CPUCodegen

from rtegrad._kernels import compiling
from rtegrad._kernels.cache import source_digest


def last(values):
    return values[-1]


@pytest.fixture(autouse=True)
def entries(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    return lambda: sorted(path for path in tmp_path.rglob("*") if path.is_file())


def was_cached(values=(1, 2)):
    """Call the kernel as a new process would."""
    kernel = compiling.kernel(last)
    assert kernel(values) == values[-1]
    return bool(kernel.stats.cache_hits)


@pytest.mark.parametrize(
    "damage",
    [
        lambda content: b"",
        lambda content: content[: len(content) // 2],
        lambda content: content.replace(b"\x7fELF", b"\x7fELG").replace(b"last", b"lost", 1),
    ],
    ids=["emptied", "cut", "altered"],
)
def test_a_damaged_entry_is_compiled_again_and_repaired(entries, damage):
    assert not was_cached()
    for path in entries():
        path.write_bytes(damage(path.read_bytes()))
    assert [was_cached(), was_cached()] == [False, True]


def test_a_failing_write_runs_uncached_and_leaves_nothing(entries, monkeypatch):
    write = Path.write_bytes

    def limited(path, content):
        limits = resource.getrlimit(resource.RLIMIT_FSIZE)
        resource.setrlimit(resource.RLIMIT_FSIZE, (100, limits[1]))
        try:
            return write(path, content)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)

    monkeypatch.setattr(Path, "write_bytes", limited)
    assert not was_cached() and entries() == []


def test_jobs_that_cannot_see_each_others_entries_do_not_collide(entries, monkeypatch):
    def written(values):
        assert not was_cached(values)
        files = {path: path.read_bytes() for path in entries()}
        for path in files:
            path.unlink()
        return files

    files = [written((1,)), written((1, 2))]
    with monkeypatch.context() as patch:
        patch.setattr(CPUCodegen, "magic_tuple", lambda _: ("another", "processor", ""))
        files.append(written((1,)))
    for path, content in (item for job in files for item in job.items()):
        assert not path.exists()
        path.write_bytes(content)
    assert was_cached((1,)) and was_cached((1, 2))


def test_entries_of_old_code_or_long_unused_are_dropped(entries, monkeypatch):
    was_cached()
    (old,) = entries()
    old.with_name("paths.trace_0a1b2c3d-12.py311.nbi").touch()
    monkeypatch.setattr(compiling, "_DIGEST", "edited")
    assert not was_cached()
    (unused,) = entries()
    os.utime(unused, (0, 0))
    was_cached((1,))
    assert len(entries()) == 1 and not unused.exists()


def test_the_digest_covers_sub_packages(tmp_path):
    (tmp_path / "inner").mkdir()
    helper = tmp_path / "inner" / "helper.py"
    helper.write_text("SIZE = 1")
    before = source_digest(tmp_path)
    helper.write_text("SIZE = 2")
    assert source_digest(tmp_path) != before


def test_a_table_is_made_once_and_again_if_it_is_damaged(entries):
    made = []

    def table(name="one"):
        return compiling.cached_table(compiling.kernel(last), name, lambda: made.append(1) or name)

    assert [table(), table(), len(made)] == ["one", "one", 1]
    (path,) = entries()
    path.write_bytes(path.read_bytes().replace(b"one", b"two"))
    assert [table(), table("other"), len(made)] == ["one", "other", 3]


def test_a_warm_run_imports_neither_the_compiler_nor_scipys_large_parts():
    code = """
import sys, rtegrad
rtegrad.gradient("control_1d", method="coupled", particles=1e5)
print([name for name in ("numba.np.arraymath", "scipy.linalg", "scipy.stats", "scipy.ndimage")
    if name in sys.modules])
"""
    runs = (subprocess.check_output([sys.executable, "-c", code], text=True) for _ in range(2))
    assert any(output == "[]\n" for output in runs)  # the first may have to compile
