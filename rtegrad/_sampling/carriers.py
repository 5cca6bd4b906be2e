"""How many paths really carry a sum: too few leave its error bar meaningless."""

from dataclasses import dataclass

import numpy as np

from rtegrad._model.arrays import Array

SIZES = 2048  # the binary exponents of a float, by which contributions are counted
# Effective paths needed. Unequal weights hint at heavier ones that were missed, and raise the need.
_FEWEST_EFFECTIVE, _LARGEST_RAISE = 20, 6
# A long tail shows first in the variance. Past this many effective paths it no longer matters.
_LARGEST_VARIANCE_SHARE, _MANY_EFFECTIVE = 0.2, 400


@dataclass(frozen=True, eq=False)
class Carriers:
    """Along the last axis: the sums of the powers 0, 1, 2 and 4 of the paths' contributions."""

    moments: Array

    @classmethod
    def counted(cls, sizes: Array) -> "Carriers":
        """From the counts of contributions by their binary exponents, in any unit."""
        exponents = np.flatnonzero(sizes[1:]) + 1
        relative = np.exp2(exponents - exponents.max(initial=0))
        return cls(np.array([np.sum(sizes[exponents] * relative**n) for n in (0, 1, 2, 4)]))

    @property
    def hits(self) -> Array:
        return self.moments[..., 0]

    @property
    def effective(self) -> Array:
        """The number of equal paths that would give the same relative error (Kish's)."""
        return _ratio(self.moments[..., 1] ** 2, self.moments[..., 2])

    @property
    def heavy_weight(self) -> Array:
        """The weight of the paths that make most of the variance."""
        return np.sqrt(_ratio(self.moments[..., 3], self.moments[..., 2]))

    @property
    def scarce(self) -> Array:
        variance_share = _ratio(self.moments[..., 3], self.moments[..., 2] ** 2)
        tailed = (variance_share > _LARGEST_VARIANCE_SHARE) & (self.effective < _MANY_EFFECTIVE)
        unevenness = np.clip(np.sqrt(_ratio(self.hits, self.effective)), 1, _LARGEST_RAISE)
        return (self.effective < _FEWEST_EFFECTIVE * unevenness) | tailed

    def __str__(self) -> str:
        hits, effective = int(self.hits), float(self.effective)
        if hits < 2 * effective + 2:
            return f"only {hits} path" + "s" * (hits != 1)
        return f"a few paths that hold most of the weight ({hits:,} that count as {effective:.0f})"


def _ratio(top: Array, bottom: Array) -> Array:
    return top / np.where(bottom > 0, bottom, np.inf)
