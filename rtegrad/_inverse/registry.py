"""The optimizers by name, the best first. Each is imported when it is first used."""

import importlib
from typing import TYPE_CHECKING

from rtegrad._errors import SettingError

if TYPE_CHECKING:
    from rtegrad._inverse.problem import Fitter, InverseProblem, Optimizer

GAUSS_NEWTON = "gauss_newton"
# The module whose OPTIMIZER it is.
OPTIMIZERS = {
    GAUSS_NEWTON: "rtegrad._inverse.newton.applicability",
    "lbfgs": "rtegrad._inverse.lbfgs",
    "stochastic": "rtegrad._inverse.stochastic",
}


def optimizer_named(name: str) -> "Optimizer | Fitter":
    return importlib.import_module(OPTIMIZERS[name]).OPTIMIZER


def choose_optimizer(inverse: "InverseProblem", without: str | None = None) -> str:
    """The one that the scenario names, or else the best that the problem allows."""
    for name in [inverse.search.method] if inverse.search.method else OPTIMIZERS:
        if name != without and (refusal := optimizer_named(name).refusal(inverse)) is None:
            return name
    raise SettingError("optimize.method", f"{name} {refusal}")
