"""Objectives. Each is a function of one measurement of the solution."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from rtegrad._model.arrays import Array
from rtegrad._model.fields import Field
from rtegrad._model.grid import Grid
from rtegrad._model.velocity import measure


@dataclass(frozen=True, eq=False)
class Linear:
    """The integral of weight * f(T)."""

    weight: Field


@dataclass(frozen=True, eq=False)
class Density:
    """Half the squared L2 distance of the final density from `target`, shaped like the cells."""

    target: Array | None  # None until simulated data are made
    simulated: bool = False


@dataclass(frozen=True, eq=False)
class PhaseSpace:
    """Half the squared L2 distance of f(T) from `target`, shaped (*cells, bins)."""

    target: Array | None  # None until simulated data are made
    bins: int  # a count that velocity.bin_count returns
    simulated: bool = False


@dataclass(frozen=True, eq=False)
class Detectors:
    """Half the sum of ((reading - target) / scale)^2; without a target, the readings' sum."""

    positions: Array  # (detectors, dimension)
    radii: Array  # (detectors,)
    gates: Array  # increasing edges, in time
    target: Array | None  # (detectors, gates); None without one, or until data are simulated
    scale: Array | None  # (detectors, gates); None scales by the target
    simulated: bool = False

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.radii), len(self.gates) - 1


Objective: TypeAlias = Linear | Density | PhaseSpace | Detectors


@dataclass(frozen=True, eq=False)
class Misfit:
    """J = sum(weights * (measurement - target)^2) / 2."""

    target: Array
    weights: Array | float

    def value(self, measurement: Array) -> float:
        return float(np.sum(self.weights * (measurement - self.target) ** 2) / 2)

    def derivative(self, measurement: Array) -> Array:
        return self.weights * (measurement - self.target)


def awaits_data(objective: Objective | None) -> bool:
    """Whether its target is to be simulated, and has not been."""
    if objective is None or isinstance(objective, Linear):
        return False
    return objective.simulated and objective.target is None


def misfit_of(objective: Objective | None, grid: Grid) -> Misfit | None:
    """The objective as a misfit, or None where J is just the sum of the measurement."""
    if objective is None or isinstance(objective, Linear) or objective.target is None:
        return None
    if isinstance(objective, Density):
        return Misfit(objective.target, grid.cell_volume)
    if isinstance(objective, PhaseSpace):
        return Misfit(objective.target, grid.cell_volume * measure(grid.dimension) / objective.bins)
    scale = objective.target if objective.scale is None else objective.scale
    # A simulated reading of zero has no relative difference, and is left out.
    return Misfit(objective.target, 1 / np.where(scale == 0, np.inf, scale) ** 2)


def measurement_shape(objective: Objective | None, grid: Grid) -> tuple[int, ...]:
    if isinstance(objective, Linear):
        return (1,)
    if isinstance(objective, Detectors):
        return objective.shape
    return (*grid.cells, objective.bins) if isinstance(objective, PhaseSpace) else grid.cells


def measurement_per_mass(objective: Objective | None, grid: Grid) -> float:
    """What a unit of mass adds to the entry of the measurement that it lands in."""
    if isinstance(objective, Linear | Detectors):
        return 1.0
    bins = objective.bins if isinstance(objective, PhaseSpace) else 1
    return bins / (grid.cell_volume * measure(grid.dimension))
