"""The optimizers by name, the best first. Each is imported when it is first used."""

import importlib
from typing import TYPE_CHECKING

from rtegrad._errors import SettingError

if TYPE_CHECKING:
    from rtegrad._inverse.problem import InverseProblem, Optimizer

# The module whose OPTIMIZER it is.
OPTIMIZERS = {
    "lbfgs": "rtegrad._inverse.lbfgs",
    "stochastic": "rtegrad._inverse.stochastic",
}


def optimizer_for(inverse: "InverseProblem") -> "Optimizer":
    """The one that the scenario names, or else the best that the problem allows."""
    for name in [inverse.search.method] if inverse.search.method else OPTIMIZERS:
        optimizer = importlib.import_module(OPTIMIZERS[name]).OPTIMIZER
        if (refusal := optimizer.refusal(inverse)) is None:
            return optimizer
    raise SettingError("optimize.method", f"{name} {refusal}")
