"""A medium in a box, and the experiments made on it."""

from dataclasses import dataclass

from rtegrad._model.arrays import Array
from rtegrad._model.grid import Grid
from rtegrad._model.objectives import Objective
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


@dataclass(frozen=True, eq=False)
class Experiment:
    source: Source
    objective: Objective | None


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

    def key(self, experiment: int, name: str) -> str:
        """The scenario key of an experiment's `initial` or `objective`."""
        return f"experiments.{experiment}.{name}" if self.listed else name
