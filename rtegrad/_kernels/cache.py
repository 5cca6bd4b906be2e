"""Compiled kernels on disk, one file to an entry.

Numba's own cache numbers its files through an index that it does not lock, and trusts what it
reads. Here a file's name says all that its code depends on, so no two entries can collide, and a
checksum keeps damaged machine code from being run. Numba still chooses the folder.
"""

import contextlib
import hashlib
import pickle
import sys
import time
import uuid
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core import caching, serialize
from numba.core.runtime import rtsys

_TOOLS = (sys.implementation.cache_tag, numba.__version__, llvmlite.__version__)
_CHECKSUM_BYTES = 4
_UNUSED_SECONDS = 90 * 86400  # after which another processor's or Numba's entry is dropped


def source_digest(package: Path) -> str:
    """Numba notices edits to a kernel's own file only. This notices its helpers' too."""
    sources = (path.read_bytes() for path in sorted(package.rglob("*.py")) if path.is_file())
    return hashlib.sha256(b"\0".join(sources)).hexdigest()[:12]


class KernelCache(caching.FunctionCache):
    """A cache that never fails: what it cannot read or write is compiled."""

    def __init__(self, function: Callable[..., Any], digest: str) -> None:
        super().__init__(function)
        self._digest = digest

    def load_overload(self, signature: Any, context: Any) -> Any:
        # Numba's own cache refreshes the context here, which imports all that compiling needs, and
        # SciPy. Machine code needs only the runtime's symbols.
        rtsys.initialize(context)
        with contextlib.suppress(Exception):
            stored, compiled = _read(self._path(signature, context.codegen()))
            if stored == signature:  # two types may print alike
                return self._impl.rebuild(context, compiled)
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if self._impl.check_cachable(compiled):
            payload = serialize.dumps((signature, self._impl.reduce(compiled)))
            self._write(self._path(signature, compiled.codegen), payload)

    def table(self, name: str, make: Callable[[], Any]) -> Any:
        """A table of the kernel's that is dear to make. `name` says all that it depends on."""
        path = Path(self.cache_path, f"{self._py_func.__name__}-{self._digest}-{name}.nbc")
        with contextlib.suppress(Exception):
            return _read(path)
        self._write(path, pickle.dumps(table := make()))
        return table

    def _write(self, path: Path, payload: bytes) -> None:
        temporary = path.with_name(f"{path.name}.{uuid.uuid4().hex[:12]}")
        with contextlib.suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True)
            self._drop_stale(path.parent)
            try:
                temporary.write_bytes(_checksum(path, payload) + payload)
                temporary.replace(path)
            finally:
                temporary.unlink(missing_ok=True)

    def _path(self, signature: Any, codegen: Any) -> Path:
        # Numba's key holds the signature, the processor and the kernel's bytecode.
        key = (self._impl.filename_base, self._index_key(signature, codegen), _TOOLS)
        entry = hashlib.sha256(repr(key).encode()).hexdigest()[:20]
        return Path(self.cache_path, f"{self._py_func.__name__}-{self._digest}-{entry}.nbc")

    def _drop_stale(self, folder: Path) -> None:
        """Each source folder has a cache folder of its own, so another digest is of old code."""
        for path in folder.glob("*.nb[ci]*"):
            with contextlib.suppress(OSError):
                status = path.stat()
                unused = time.time() - max(status.st_atime, status.st_mtime)
                if self._digest not in path.name or unused > _UNUSED_SECONDS:
                    path.unlink()


def _read(path: Path) -> Any:
    content = path.read_bytes()
    checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
    if checksum != _checksum(path, payload):
        raise ValueError(f"{path} is damaged")
    return pickle.loads(payload)


def _checksum(path: Path, payload: bytes) -> bytes:
    return zlib.crc32(payload, zlib.crc32(path.name.encode())).to_bytes(_CHECKSUM_BYTES)
