"""What every measurement tells the methods. The measurements are in `rtegrad._measurements`."""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from rtegrad._model.arrays import Array
from rtegrad._model.detectors import Detectors
from rtegrad._model.fields.field import Field
from rtegrad._model.response import Response
from rtegrad._model.statistics import Measured

FINAL_STATE = "measure f at the final time"
DETECTORS = "read detectors"
ALONG_PATHS = "measure along paths"  # its `ends` are then marks, spread evenly along the paths


class EndParts(NamedTuple):
    """Which parts of paths' ends to keep, besides the places."""

    points: bool = True
    directions: bool = True
    survival: bool = True
    lengths: bool = True


class Measurement(ABC):
    """An array that is linear in f. Its adjoint source is dJ/d(measurement).

    `world` and `ends` are the kernels' own. Import kernels inside the methods that call them, so
    that reading a scenario does not wait for Numba.
    """

    shape: tuple[int, ...]
    end_parts: EndParts
    needs = "take this measurement"  # a method that cannot do this refuses
    per_mass = 1.0  # what a unit of mass adds to the entry that it lands in
    field: str | None = None  # "places" or "fluence", if it is that tally of every estimator
    is_density = False
    falls_exponentially = False  # with the medium, so that an optimizer may take logarithms
    velocity_bins = 1
    weight: Field | None = None
    detectors: Detectors | None = None
    response: Response | None = None

    def new_sums(self, parts: int) -> dict[str, Array]:
        return {"measured": np.zeros((parts, math.prod(self.shape)))}

    def collected(self, sums: dict[str, Array]) -> Array:
        """The mass in each entry, for each part of the sums."""
        return sums["measured"]

    def payoff_table(self, adjoint_source: Array) -> Array:
        """The adjoint source in the form that scoring reads."""
        return np.array(adjoint_source, dtype=float)

    @abstractmethod
    def tally(self, world: Any, batch: Any, table: Array, sums: dict[str, Array]) -> Array:
        """Add a `Batch` of paths to the sums. Returns what each adds to the objective.

        The table is empty where nobody will read that.
        """

    @abstractmethod
    def payoffs(self, world: Any, ends: Any, table: Array) -> Array:
        """What a unit of mass at the start of each path adds to the objective."""

    def absorption_term(self, table: Array, sums: dict[str, Array]) -> Array | float:
        """The sum's derivative in the absorption with the light held fixed."""
        return 0.0

    def arrays(self, found: Measured) -> dict[str, Array]:
        """Its arrays in a result, besides the density."""
        return {}

    def target_arrays(self, target: Array) -> dict[str, Array]:
        return {}

    def least_mass(self, values: Array) -> float:
        """The mass that it takes to give these values."""
        return float(values.sum()) / self.per_mass
