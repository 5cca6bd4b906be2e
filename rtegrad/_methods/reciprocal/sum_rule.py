"""A pulse's readings from its Jacobian, for fits.

Absorption takes its toll along all of a path. So the Jacobian's sum over the cells, at each time,
is minus the reading times the length flown by then. For a small, far detector that has far less
noise than a count of the paths that leave there, and it has the Jacobian's small biases.
"""

import numpy as np

from rtegrad._methods.reciprocal.plan import Link, Plan
from rtegrad._model.arrays import Array

_FEWEST_CELLS, _FEWEST_DEPTHS = 2.5, 5  # between the two
_FEWEST_STEPS = 2  # in time, before the peak
_STEEPEST_RISE = 0.6  # e-folds in a step
_MOST_EARLY_SHARE = 0.25
_FAINTEST = 1e-5  # of the peak
_MOST_CLEAR_SHARE = 1e-3


def readings(plan: Plan, link: Link, sums: Array, counted: Array) -> tuple[Array, Array]:
    """Replicates of the best readings, which may be the `counted` ones, and of the divisors.

    `sums` are replicates of the reading times its optical length, at each step in time. A divisor
    is 0 where the Jacobian cannot be trusted.
    """
    problem, geometry, rate = plan.problem, link.geometry, plan.timing.clock.node_rate
    mixing = plan.timing.mixing_over_length(problem, link.experiment, max(geometry.gap, 1 / rate))
    found = np.einsum("gt,rt->rg", mixing, sums)
    # Steps in time cannot follow the start of the pulse, where it rises by decades.
    is_early = np.arange(sums.shape[1]) < rate * geometry.rises_until(_STEEPEST_RISE * rate)
    early, mean = (
        np.einsum("gt,t->g", np.abs(mixing), np.abs(sums.mean(axis=0)) * is_early),
        found.mean(axis=0),
    )
    suits = (
        geometry.has_small_detector
        and geometry.gap >= max(_FEWEST_CELLS * geometry.cell, _FEWEST_DEPTHS * geometry.free_path)
        and geometry.clear_share <= _MOST_CLEAR_SHARE
        and geometry.rises_until(0) * rate >= _FEWEST_STEPS
    )
    is_late = (early < _MOST_EARLY_SHARE * mean) & (mean > _FAINTEST * mean.max())
    return np.where(suits & is_late, found, counted), found * is_late
