"""How kernels are compiled.

Kernels allocate nothing, so they are built without reference counting, whose atomic operations
on shared arrays would make threads wait for each other. The only liberty taken with floating
point is fusing a multiplication with an addition.
"""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

_OPTIONS = {"_nrt": False, "error_model": "numpy", "fastmath": {"contract"}, "nogil": True}
_WRAPPERLESS = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_SOURCES = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
_DIGEST = hashlib.sha256(_SOURCES).hexdigest()[:8]


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that Python calls, and cache it on disk where that is possible."""
    # Numba notices edits to a kernel's own file only. The name makes it notice the helpers' too.
    function.__qualname__ += f"_{_DIGEST}"
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # no writable place for the cache
        return numba.njit(**_OPTIONS)(function)


def called(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that only kernels call."""
    return numba.njit(**_WRAPPERLESS, **_OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function into the kernels that call it."""
    return numba.njit(forceinline=True, **_WRAPPERLESS, **_OPTIONS)(function)
