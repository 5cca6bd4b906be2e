"""Misfits of readings that are no plain sums of squares: `log`, `poisson`, and free gains.

Readings are shaped (detectors, columns), and complex ones have a last axis for their two parts.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rtegrad._model.arrays import Array, norm
from rtegrad._model.misfits import LeastSquares
from rtegrad._model.statistics import Measured

_NUDGE = 1e-5  # of the way from the anchor, for a difference quotient


@dataclass(frozen=True, eq=False)
class InstrumentMisfit(LeastSquares):
    """A scale of 0 leaves an entry out. So does a reading of 0, unless the kind is `difference`.

    Its derivative at a noisy replicate would be biased. With an `anchor`, a good estimate of the
    readings, the derivative is the first-order one about that, which is linear in the noise.
    """

    kind: str = "difference"
    free_gain: bool = False
    counts: Array | float = 1.0  # in a unit of the target, for `poisson`
    anchor: Array | None = None

    @cached_property
    def weights(self) -> Array:
        """J's curvature at a perfect fit with a gain of 1."""
        present, sizes = self.scale != 0, np.abs(self._joined(self.target))
        if self.target.ndim > 2:
            sizes = sizes[..., None]
        if self.kind == "poisson":
            return present * self.counts**2 / np.maximum(sizes * self.counts, 1)
        noise = self.scale * sizes if self.kind == "log" else self.scale * np.ones_like(sizes)
        return 1 / np.where(noise == 0, np.inf, noise) ** 2

    def about(self, anchor: Array) -> "InstrumentMisfit":
        return replace(self, anchor=anchor)

    def gains(self, measurement: Array) -> Array:
        """The factor on each detector's readings that fits best; 0 if they are all dark."""
        model, data, weights = self._terms(measurement)
        if not self.free_gain:
            return np.ones(len(model))
        if self.kind == "log":
            top, bottom = weights * np.log(np.abs(data / model)), weights
        elif self.kind == "poisson":
            top, bottom = weights * data, weights * model
        else:
            top, bottom = weights * (data * model.conj()).real, weights * np.abs(model) ** 2
        top, bottom = top.sum(axis=1), bottom.sum(axis=1)
        ratios = top / np.where(bottom > 0, bottom, 1)
        return np.where(bottom > 0, np.exp(ratios) if self.kind == "log" else ratios, 0)

    def value(self, measurement: Array) -> float:
        model, data, weights = self._scaled_terms(measurement)[:3]
        if self.kind == "poisson":
            logs = np.log(np.where(data > 0, data / model, 1))
            return float(np.sum(weights * (model - data + data * logs)))
        differences = np.log(model / data) if self.kind == "log" else model - data
        return float(np.sum(weights * np.abs(differences) ** 2) / 2)

    def derivative(self, measurement: Array) -> Array:
        if self.anchor is None:
            return self._derivative(measurement)
        step, lit = measurement - self.anchor, self._joined(self.anchor) != 0
        step = step * (lit[..., None] if step.ndim > 2 else lit | (self.kind == "difference"))
        ahead, behind = (self._derivative(self.anchor + way * step) for way in (_NUDGE, -_NUDGE))
        return (ahead + behind) / 2 + (ahead - behind) / (2 * _NUDGE)

    def sampled(self, replicates: Array) -> Measured:
        """By the jackknife, which takes off the bias of the noise."""
        count, mean = len(replicates), replicates.mean(axis=0)
        without = (count * mean - replicates) / (count - 1)
        lit = np.count_nonzero(replicates, axis=0) > 1
        if self.target.ndim > 2:
            lit = lit.any(axis=-1, keepdims=True)
        own = self if self.kind == "difference" else replace(self, scale=self.scale * lit)
        values = np.array([own.value(one) for one in without])
        value = count * own.value(mean) - (count - 1) * values.mean()
        return Measured(np.asarray(value), np.sqrt((count - 1) * values.var()))

    def change(self, measurement: Array, errors: Array) -> float:
        curvatures = self.weights * self._per_entry(self.gains(measurement)) ** 2
        return norm(errors * (np.abs(self._derivative(measurement)) + curvatures * errors / 2))

    def _derivative(self, measurement: Array) -> Array:
        """The gains are the best ones, so their own change adds nothing."""
        model, data, weights, gains = self._scaled_terms(measurement)
        if self.kind == "poisson":
            slopes = 1 - data / model
        else:
            slopes = np.log(model / data) / model.conj() if self.kind == "log" else model - data
        slopes = weights * gains * slopes
        return np.stack([slopes.real, slopes.imag], axis=-1) if measurement.ndim > 2 else slopes

    def _scaled_terms(self, measurement: Array) -> tuple[Array, Array, Array, Array]:
        model, data, weights = self._terms(measurement)
        gains = self.gains(measurement)[:, None]
        if self.kind == "difference":
            return model * gains, data, weights, gains
        return model * np.where(gains > 0, gains, 1), data, weights * (gains > 0), gains

    def _terms(self, measurement: Array) -> tuple[Array, Array, Array]:
        """The readings, the data and their weights. Entries that are left out are harmless."""
        model, data = self._joined(measurement), self._joined(self.target)
        scale = np.broadcast_to(self.scale, self.target.shape)
        scale = scale[..., 0] if scale.ndim > 2 else scale
        used = scale != 0
        if self.kind != "difference":
            used &= model != 0 if np.iscomplexobj(model) else model > 0
        weights = self.counts if self.kind == "poisson" else np.where(used, scale, 1) ** -2.0
        return np.where(used, model, 1), np.where(used, data, 1), weights * used

    def _per_entry(self, values: Array) -> Array:
        return values.reshape(-1, *[1] * (self.target.ndim - 1))

    @staticmethod
    def _joined(values: Array) -> Array:
        return values[..., 0] + 1j * values[..., 1] if values.ndim > 2 else values
