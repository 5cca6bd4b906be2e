"""Misfits, which turn a measurement into the objective J."""

from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from rtegrad._model.arrays import Array, norm
from rtegrad._model.statistics import Measured, half_square


@dataclass(frozen=True, eq=False)
class Total:
    """J = sum(weights * measurement). Its gradient is a vector-Jacobian product."""

    weights: Array | float = 1.0

    def value(self, measurement: Array) -> float:
        return float(np.sum(self.weights * measurement))

    def derivative(self, measurement: Array) -> Array:
        return self.weights * np.ones_like(measurement)

    def sampled(self, replicates: Array) -> Measured:
        """J, from independent estimates of the measurement."""
        return Measured.mean_of(
            (self.weights * replicates).reshape(len(replicates), -1).sum(axis=1)
        )

    def change(self, measurement: Array, errors: Array) -> float:
        """How far independent errors of the measurement could move J."""
        return norm(self.weights * errors)


@dataclass(frozen=True, eq=False)
class LeastSquares:
    """J = size * sum(((measurement - target) / scale)^2) / 2. A scale of 0 leaves an entry out."""

    target: Array
    scale: Array | float = 1.0
    size: float = 1.0
    noise: float | None = None  # relative; it is known for simulated data only

    @cached_property
    def weights(self) -> Array:
        return self.size / np.where(self.scale == 0, np.inf, self.scale) ** 2

    def value(self, measurement: Array) -> float:
        return float(np.sum(self.weights * (measurement - self.target) ** 2) / 2)

    def derivative(self, measurement: Array) -> Array:
        return self.weights * (measurement - self.target)

    def sampled(self, replicates: Array) -> Measured:
        return half_square((replicates - self.target) * self.weights**0.5)

    def change(self, measurement: Array, errors: Array) -> float:
        return norm(errors * (np.abs(self.derivative(measurement)) + self.weights * errors / 2))


Misfit: TypeAlias = Total | LeastSquares
