"""How kernels are compiled.

Kernels allocate nothing, so they are built without reference counting, whose atomic operations
on shared arrays would make threads wait for each other. The only liberty taken with floating
point is fusing a multiplication with an addition.
"""

import contextlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

from rtegrad._kernels.cache import KernelCache, source_digest

_OPTIONS = {"_nrt": False, "error_model": "numpy", "fastmath": {"contract"}, "nogil": True}
_WRAPPERLESS = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_DIGEST = source_digest(Path(__file__).parent)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that Python calls, and cache it on disk where that is possible."""
    compiled = numba.njit(**_OPTIONS)(function)
    with contextlib.suppress(RuntimeError):  # no writable place for the cache
        compiled._cache = KernelCache(function, _DIGEST)
    return compiled


def called(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that only kernels call."""
    return numba.njit(**_WRAPPERLESS, **_OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function into the kernels that call it."""
    return numba.njit(forceinline=True, **_WRAPPERLESS, **_OPTIONS)(function)
