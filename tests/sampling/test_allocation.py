import numpy as np
import pytest
from scipy.ndimage import uniform_filter

from rtegrad._sampling.allocation import _moving_mean


@pytest.mark.parametrize("window", [3, 11])
def test_the_moving_mean_is_scipys(window):
    values = np.random.default_rng(0).random((5, 4, 7))
    expected = uniform_filter(values, window, mode=["wrap", "reflect", "wrap"])
    np.testing.assert_allclose(_moving_mean(values, window, (True, False, True)), expected)
