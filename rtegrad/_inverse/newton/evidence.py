"""A linear step under a Gaussian prior whose strength, and the noise's, the data choose.

Both maximize the evidence: the probability of the residuals, over all images that the prior allows
(MacKay, "Bayesian interpolation", 1992). The fit then leaves about as much as the noise explains.
"""

import math
from typing import NamedTuple

import numpy as np

from rtegrad._inverse.newton.residuals import Residuals
from rtegrad._model.arrays import Array

_SPREADS = np.geomspace(1e-5, 100, 150)  # of a level: the prior's standard deviations to try
_WIDEST, _OFFSET_SPREAD = 2.0, 1.0


class Solution(NamedTuple):
    normals: Array  # the prior's independent ones
    offsets: Array
    resolved: float  # the number of features that the data determine
    cost: float  # minus twice the logarithm of the evidence, but for a constant
    excess: float  # the likeliest variance of the noise, over the one that was assumed


def solve(
    rows: Residuals,
    values: Array,
    design: Array,
    offsets: Array,
    factor: float,
    excesses: tuple[float, float],
) -> Solution:
    """Fit `values` by design @ normals + offsets @ (a few numbers with a wide prior).

    `excesses` bounds the noise's variance, over the one that `factor` gives it.
    """
    target, offsets = (
        rows.whitened(values[:, None], factor)[:, 0],
        rows.whitened(offsets * _OFFSET_SPREAD, factor),
    )
    whole = rows.whitened(design, factor)
    # The offsets act as further noise, which a change of the rows' basis makes white again.
    basis, sizes, _ = np.linalg.svd(offsets, full_matrices=False)
    damping = basis * (1 - (1 + sizes**2) ** -0.5)
    design, wanted = whole - damping @ (basis.T @ whole), target - damping @ (basis.T @ target)
    if len(design) <= design.shape[1]:
        powers, axes = np.linalg.eigh(design @ design.T)
    else:
        powers, inner = np.linalg.eigh(design.T @ design)
        axes = design @ (inner / np.sqrt(np.maximum(powers, 1e-14 * powers.max() + 1e-300)))
    kept = powers > 1e-13 * powers.max(initial=0)
    powers, axes = powers[kept], axes[:, kept]
    parts = axes.T @ wanted
    rest = max(float(wanted @ wanted - parts @ parts), 0)

    freedom = rows.freedom + 2  # where the data cannot tell noise from signal, signal wins

    def cost(spread: float) -> tuple[float, float]:
        """Of a prior of this spread, in units of the noise's excess, and the best excess."""
        variances = 1 + spread**2 * powers
        squares = float(np.sum(parts**2 / variances)) + rest
        excess = float(np.clip(squares / freedom, *excesses))
        return float(np.sum(np.log(variances))) + squares / excess + freedom * math.log(
            excess
        ), excess

    allowed = (one for one in _SPREADS if one**2 * cost(one)[1] <= _WIDEST**2)
    spread = float(min(allowed, key=lambda one: cost(one)[0], default=_SPREADS[0]))
    gains = spread**2 / (1 + spread**2 * powers)
    normals = design.T @ (axes @ (gains * parts))
    unexplained = target - whole @ normals
    shifts = np.linalg.solve(
        offsets.T @ offsets + np.eye(offsets.shape[1]), offsets.T @ unexplained
    )
    resolved = float(np.sum(gains * powers)) + len(shifts)
    return Solution(normals, shifts * _OFFSET_SPREAD, resolved, *cost(spread))
