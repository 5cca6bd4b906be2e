"""How kernels are compiled.

Kernels allocate nothing, so they are built without reference counting, whose atomic operations
on shared arrays would make threads wait for each other. The only liberty taken with floating
point is fusing a multiplication with an addition.
"""

import contextlib
import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Any, TypeVar

import numba
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.extending import overload_method

from rtegrad._kernels.cache import KernelCache, source_digest

_OPTIONS = {"_nrt": False, "error_model": "numpy", "fastmath": {"contract"}, "nogil": True}
_WRAPPERLESS = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_METHOD_NAMES: set[str] = set()
_Tuple = TypeVar("_Tuple", bound=type)
_DIGEST = source_digest(Path(__file__).parent)


class _PartLibrary(JITCodeLibrary):
    """Code that only goes into kernels, which optimize it and make its machine code."""

    def _optimize_functions(self, module: Any) -> None:
        # Numba would set up its passes for each declaration too.
        defined = [function for function in module.functions if not function.is_declaration]
        module.data_layout = self._codegen._data_layout
        super()._optimize_functions(SimpleNamespace(functions=defined))

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _PartCompiler(Compiler):
    """Numba would finish each inlined function by itself too, which takes a quarter of the time."""

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        context, self.state.flags.no_compile = self.state.targetctx, True
        self.state.library = _PartLibrary(context.codegen(), function.__qualname__)
        compiled = super().compile_extra(function)
        entry = object().__dir__  # a distinct built-in function, which Numba needs as a key
        context.insert_user_function(entry, compiled.fndesc, [compiled.library])
        return compiled._replace(entry_point=entry)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that Python calls, and cache it on disk where that is possible."""
    compiled = numba.njit(**_OPTIONS)(function)
    with contextlib.suppress(RuntimeError):  # no writable place for the cache
        compiled._cache = KernelCache(function, _DIGEST)
    return compiled


def cached_table(owner: Any, name: str, make: Callable[[], Any]) -> Any:
    """A table for the kernel `owner`, kept on disk beside it where that is possible."""
    return owner._cache.table(name, make) if isinstance(owner._cache, KernelCache) else make()


def called(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that only kernels call."""
    return numba.njit(**_WRAPPERLESS, **_OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function into the kernels that call it."""
    options = {"forceinline": True, **_WRAPPERLESS, **_OPTIONS}
    return numba.njit(pipeline_class=_PartCompiler, **options)(function)


def with_methods(named_tuple: _Tuple) -> _Tuple:
    """Let kernels call a NamedTuple's methods. A kernel is compiled for each class that it gets."""
    for name, member in vars(named_tuple).items():
        if inspect.isfunction(member) and not name.startswith("_") and name not in _METHOD_NAMES:
            _METHOD_NAMES.add(name)
            _overload(name, member)
    return named_tuple


def _overload(name: str, example: Callable[..., Any]) -> None:
    @functools.wraps(example)  # for its parameters, which all methods of this name share
    def choose(self: Any, *arguments: Any) -> Any:
        return getattr(self.instance_class, name, None)

    options = {"forceinline": True, **_WRAPPERLESS, **_OPTIONS}
    overload_method(numba.types.BaseNamedTuple, name, strict=False, jit_options=options)(choose)
