"""An instrument's response in time, which blurs and delays what its gates read."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rtegrad._model.arrays import Array


@dataclass(frozen=True, eq=False)
class Response:
    """Straight lines between samples, with an area of 1. A single sample is a plain delay."""

    times: Array  # rising
    values: Array

    @cached_property
    def _shares(self) -> Array:
        """Of the area, between each sample and the next."""
        areas = np.diff(self.times) * (self.values[1:] + self.values[:-1])
        return areas / areas.sum() if len(areas) else areas

    def share_before(self, times: Array) -> Array:
        if len(self.times) == 1:
            return (times > self.times[0]).astype(float)
        piece = np.clip(np.searchsorted(self.times, times) - 1, 0, len(self._shares) - 1)
        lengths, totals = np.diff(self.times), np.cumsum(self._shares) - self._shares
        way = np.clip((times - self.times[piece]) / lengths[piece], 0, 1)
        first, last = self.values[piece], self.values[piece + 1]
        area = np.sum(lengths * (self.values[1:] + self.values[:-1]))
        return totals[piece] + lengths[piece] * way * (2 * first + (last - first) * way) / area

    def quantile(self, share: float) -> float:
        """The time by which this share of the area has passed."""
        passed = np.maximum.accumulate(np.append(0, np.cumsum(self._shares)))
        return float(np.interp(share, passed, self.times))

    @property
    def width(self) -> float:
        """Of the middle half of its area."""
        return self.quantile(0.75) - self.quantile(0.25)

    def gate_shares(self, arrivals: Array, gates: Array) -> Array:
        """What each gate reads of light that arrives at each time, shaped (arrivals, gates)."""
        return np.diff(self.share_before(gates - arrivals[:, None]), axis=1)
