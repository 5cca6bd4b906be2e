"""Monte Carlo gradients for problems constrained by radiative transport.

The names here, with the modules `rtegrad.torch` and `rtegrad.jax`, are the whole public interface.
They load on first use, so that the command line starts quickly.
"""

import importlib
from typing import TYPE_CHECKING, Any

from rtegrad._errors import ClusterError, InputError
from rtegrad._version import __version__

if TYPE_CHECKING:
    from rtegrad._api import (
        check,
        compare,
        convergence,
        export,
        gradient,
        jacobian,
        optimize,
        plot,
        read,
        simulate,
        vjp,
    )
    from rtegrad._results.result import Interrupted, Result
    from rtegrad._scenario.loading import load
    from rtegrad._scenario.scenario import Scenario

__all__ = [
    "ClusterError",
    "InputError",
    "Interrupted",
    "Result",
    "Scenario",
    "__version__",
    "check",
    "compare",
    "convergence",
    "export",
    "gradient",
    "jacobian",
    "load",
    "optimize",
    "plot",
    "read",
    "simulate",
    "vjp",
]

_HOMES = ("_scenario.loading", "_results.result", "_api")  # the lightest first


def __getattr__(name: str) -> Any:
    if name in ("torch", "jax"):
        return importlib.import_module(f"rtegrad.{name}")
    for home in _HOMES if name in __all__ else ():
        if hasattr(module := importlib.import_module(f"rtegrad.{home}"), name):
            return getattr(module, name)
    raise AttributeError(f"module 'rtegrad' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
