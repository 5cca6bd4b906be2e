"""Random numbers, and the polynomials that shape them."""

import numba
import numpy as np
from scipy import stats

from rtegrad._kernels.simd import streams
from rtegrad._kernels.simd.lanes import WIDTH
from rtegrad._kernels.simd.memory import load, store


@numba.njit
def draws(key, count):
    return [streams.draw(key, n) for n in range(count)]


@numba.njit
def polynomials(units, depths):
    values = np.empty((4, len(units)))
    for n in range(0, len(units), WIDTH):
        cos, sin = streams.on_circle(load(units, n))
        store(values[0], n, cos)
        store(values[1], n, sin)
        store(values[2], n, streams.exponential(load(units, n)))
        store(values[3], n, streams.transmittance(load(depths, n)))
    return values


def test_streams_are_splitmix64():
    def textbook(state):
        while True:
            state = z = (state + 0x9E3779B97F4A7C15) % 2**64
            z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
            z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
            yield z ^ z >> 31

    ours = draws(np.uint64(1234567), 20_000)
    assert all(a == b for a, b in zip(ours, textbook(1234567), strict=False))
    assert stats.kstest(np.array(ours, dtype=float) / 2**64, "uniform").pvalue > 0.01


def test_polynomials_match_the_library_functions():
    units = np.concatenate([np.linspace(1e-9, 1 - 1e-9, 4000), np.geomspace(1e-16, 1, 4000)])
    depths = np.concatenate([[0], np.geomspace(1e-15, 2000, 7999)])
    cos, sin, exponential, surviving = polynomials(units, depths)
    np.testing.assert_allclose(cos + 1j * sin, np.exp(1j * np.pi * (2 * units - 1)), atol=1e-14)
    np.testing.assert_allclose(exponential, -np.log(units), rtol=1e-14)
    np.testing.assert_allclose(surviving, np.exp(-depths), rtol=1e-12, atol=1e-300)
    assert surviving[0] == 1
