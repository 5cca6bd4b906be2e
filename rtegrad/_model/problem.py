"""A medium in a box, and the experiments made on it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rtegrad._model.arrays import Array
from rtegrad._model.grid import Grid
from rtegrad._model.measurement import Measurement
from rtegrad._model.misfits import Comparison, LeastSquares, Misfit
from rtegrad._model.sources import Source


@dataclass(frozen=True, eq=False)
class Medium:
    """Coefficients per unit length, as float64 arrays shaped like the cells."""

    sigma: Array
    absorption: Array | None = None  # None where the scenario gives none: zero, with no gradient
    anisotropy: float = 0.0
    speed: float = 1.0

    @property
    def coefficients(self) -> dict[str, Array]:
        """The fields that have a gradient, in the order in which estimates stack them."""
        if self.absorption is None:
            return {"sigma": self.sigma}
        return {"sigma": self.sigma, "absorption": self.absorption}

    def with_coefficients(self, fields: dict[str, Any]) -> "Medium":
        return replace(self, **fields)


@dataclass(frozen=True, eq=False)
class Experiment:
    source: Source
    measurement: Measurement
    misfit: Misfit | None = None  # None without an objective, or until its data are simulated
    awaited: Comparison | None = None  # what simulated data will make the misfit of

    @property
    def has_objective(self) -> bool:
        return self.misfit is not None or self.awaited is not None

    @property
    def data(self) -> LeastSquares | None:
        """The misfit, if it compares the measurement with data."""
        return self.misfit if isinstance(self.misfit, LeastSquares) else None


@dataclass(frozen=True, eq=False)
class Problem:
    grid: Grid
    medium: Medium
    final_time: float
    steps: int
    experiments: tuple[Experiment, ...]
    listed: bool = False  # the scenario has `experiments`, so results have an axis for them

    @property
    def path_length(self) -> float:
        """How far light travels by the final time. The methods work in this, not in time."""
        return self.medium.speed * self.final_time

    @property
    def typical_length(self) -> float:
        """Roughly how far a particle flies before time is up or it leaves the box."""
        widths = self.grid.extent[~np.array(self.grid.periodic)]
        if widths.size == 0:
            return self.path_length
        transport = float(self.medium.sigma.mean()) * (1 - self.medium.anisotropy)
        return min(self.path_length, widths.min() * (2 + transport * widths.min() / 8))

    def with_misfits(self, misfits: Sequence[Misfit | None]) -> "Problem":
        pairs = zip(self.experiments, misfits, strict=True)
        return replace(self, experiments=tuple(replace(one, misfit=new) for one, new in pairs))

    def key(self, experiment: int, name: str) -> str:
        """The scenario key of an experiment's `initial` or `objective`."""
        return f"experiments.{experiment}.{name}" if self.listed else name
