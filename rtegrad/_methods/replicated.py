"""What a fit needs of an estimate besides its means and errors."""

from dataclasses import dataclass

from rtegrad._methods.estimate import Sensitivity, Solution
from rtegrad._model.arrays import Array


@dataclass(frozen=True, eq=False)
class ReplicatedSolution(Solution):
    replicates: Array  # of the measurement


@dataclass(frozen=True, eq=False)
class ReplicatedSensitivity(Sensitivity):
    """Each further array has the replicates first, and the readings next."""

    readings: Array
    divisors: Array  # readings that share the Jacobian's noise, or 0 where it cannot be trusted
    by_tissue: Array  # the sums of the maps, shaped (..., sigma and absorption, tissues)
