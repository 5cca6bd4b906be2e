"""A channel's mean path in each tissue, which is minus the derivative of its log in absorption."""

import numpy as np

from rtegrad._model.arrays import Array
from rtegrad._model.problem import Problem
from rtegrad._model.statistics import Measured


def tissue_numbers(problem: Problem, labels: Array) -> tuple[Array, int]:
    """The labels' places among the tissues, and how many those are."""
    known = sorted(problem.medium.tissues) or [1]
    return np.searchsorted(known, labels), len(known)


def path_lengths(problem: Problem, sums: Array, readings: Array) -> Measured:
    """From replicates of the Jacobian's sums, (replicates, readings, tissues), and of the readings.

    Gates are added up. Of modulated light, it is the real part at the lowest frequency.
    """
    if problem.frequencies:
        at = 2 * int(np.argmin(problem.frequencies))
        sums, readings = (one[:, at] + 1j * one[:, at + 1] for one in (sums, readings))
    else:
        sums, readings = sums.sum(axis=1), readings.sum(axis=1)
    if not (reading := readings.mean()):
        return Measured.exact(np.full(sums.shape[1], np.nan))
    lengths = -sums.mean(axis=0) / reading
    return Measured.mean_of((lengths - (sums + lengths * readings[:, None]) / reading).real)
