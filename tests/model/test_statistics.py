"""Means and standard errors from replicates."""

import numpy as np
import pytest

from rtegrad._model.statistics import Measured, half_square


@pytest.mark.parametrize("signal", [0.0, 0.1, 2.0])
def test_half_square_is_unbiased_and_knows_its_error(signal):
    random = np.random.default_rng(0)
    found = [half_square(signal + random.normal(size=(16, 30))) for _ in range(2000)]
    values, errors = (np.array([getattr(one, n) for one in found]) for n in ("value", "stderr"))
    assert abs(values.mean() - 15 * signal**2) < 4 * values.std() / np.sqrt(len(values))
    assert 0.85 < values.std() / np.sqrt(np.mean(errors**2)) < 1.15


def test_the_standard_error_of_four_numbers():
    """Their squared deviations from 3 add up to 14."""
    found = Measured.mean_of(np.array([1.0, 2, 3, 6]))
    assert (found.value, found.stderr) == pytest.approx((3, np.sqrt(14 / 3 / 4)))
