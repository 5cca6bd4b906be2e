"""Bounds on a quantity over each of some boxes."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from rtegrad._model.arrays import Array


class Range(NamedTuple):
    low: Any
    high: Any
    # How much of the width may be a jump, a kink or a peak narrower than the box. Bounds are
    # loose where a variable appears twice, and this tells such slack from a real feature.
    sharp: Any = 0.0

    @property
    def width(self) -> Array:
        return self.high - self.low

    @property
    def least(self) -> Array:
        """The smallest magnitude."""
        return np.maximum(np.maximum(self.low, -self.high), 0)

    @property
    def largest(self) -> Array:
        """The largest magnitude."""
        return np.maximum(-self.low, self.high)


def product_range(a: Range, b: Range) -> Range:
    ends = [p * q for p in (a.low, a.high) for q in (b.low, b.high)]
    return Range(functools.reduce(np.fmin, ends), functools.reduce(np.fmax, ends))  # 0 * inf


def cosine_range(low: Array, high: Array) -> Range:
    ends = np.cos(low), np.cos(high)
    first, last = low / (2 * math.pi), high / (2 * math.pi)
    trough, crest = np.ceil(first - 0.5) <= last - 0.5, np.ceil(first) <= last
    return Range(np.where(trough, -1, np.minimum(*ends)), np.where(crest, 1, np.maximum(*ends)))
