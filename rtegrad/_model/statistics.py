"""Means and standard errors from independent replicates."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rtegrad._model.arrays import Array, dot, norm, unit_of


@dataclass(frozen=True, eq=False)
class Measured:
    """An estimate and its standard error, entry by entry."""

    value: Array
    stderr: Array

    @classmethod
    def exact(cls, value: Array | float) -> "Measured":
        return cls(np.asarray(value), np.zeros_like(value))

    @classmethod
    def mean_of(cls, replicates: Array) -> "Measured":
        unit = unit_of(replicates[0] + replicates[-1])
        spread = unit * (replicates if unit == 1 else replicates / unit).std(axis=0, ddof=1)
        return cls(replicates.mean(axis=0), spread / math.sqrt(len(replicates)))

    @classmethod
    def sum_of(cls, independent: Sequence["Measured"], factors: list[float]) -> "Measured":
        terms = list(zip(factors, independent, strict=True))
        value = np.sum([factor * term.value for factor, term in terms], axis=0)
        errors = np.array([factor * term.stderr for factor, term in terms])
        unit = unit_of(errors)
        return cls(value, unit * np.sqrt(np.sum((errors / unit) ** 2, axis=0)))

    def __getitem__(self, index: int | slice | Array) -> "Measured":
        return Measured(self.value[index], self.stderr[index])

    @property
    def relative_error(self) -> float:
        """|stderr| / |value|, which is infinite for a value of zero."""
        size = norm(self.value)
        return norm(self.stderr) / size if size > 0 else math.inf

    @property
    def stands_out(self) -> bool:
        """Whether the value is larger than noise alone would make it."""
        noise = norm(self.stderr)
        if noise == 0:
            return bool(self.value.any())
        if self.relative_error < 0.7:
            return True
        excess = (norm(self.value) / noise) ** 2 - 1
        return excess > 4 * math.sqrt(2) * norm((self.stderr / noise) ** 2)


def half_square(replicates: Array) -> Measured:
    """Half the squared norm of the replicates' expectation, without the bias of their noise."""
    count, unit = len(replicates), unit_of(replicates)
    rows = replicates.reshape(count, -1) / unit
    mean = rows.mean(axis=0)
    deviations = rows - mean
    gram = np.einsum("ik,jk->ij", deviations, deviations) / (count - 1)
    trace = float(np.trace(gram))
    value = (dot(mean, mean) - trace / count) / 2

    # The variance has a term linear in the noise, and a quadratic one that rules near a perfect
    # fit. The first is estimated with the noisy mean, which counts the second twice over.
    linear = float(np.einsum("ik,k->i", deviations, mean).var(ddof=1)) / count
    squared_covariance = 0.0
    if count > 2:
        correction = (count - 1) ** 2 / ((count + 1) * (count - 2))
        squared_covariance = max(correction * (dot(gram, gram) - trace**2 / (count - 1)), 0.0)
    quadratic = squared_covariance / (2 * count * (count - 1))
    variance = max(linear - squared_covariance / count**2, 0.0) + quadratic
    return Measured(np.asarray(value * unit * unit), np.sqrt(variance) * unit * unit)


def as_complex(pairs: Measured) -> Measured:
    """From real and imaginary parts along the last axis. The error is that of the two together."""
    errors = np.hypot(pairs.stderr[..., 0], pairs.stderr[..., 1])
    return Measured(pairs.value[..., 0] + 1j * pairs.value[..., 1], errors)
