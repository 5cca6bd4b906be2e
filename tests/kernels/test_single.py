"""Random numbers and polynomials on lanes of 32 bits."""

import numba
import numpy as np
from scipy import stats

from rtegrad._kernels.simd import single
from rtegrad._kernels.simd.memory import WIDE, load_wide, store


@numba.njit
def streams(seeds, count):
    bits = np.empty((count, WIDE), np.uint32)
    state = (
        load_wide(seeds[0], 0),
        load_wide(seeds[1], 0),
        load_wide(seeds[2], 0),
        load_wide(seeds[3], 0),
    )
    for n in range(count):
        drawn, state = single.next_bits(state)
        store(bits, n * WIDE, drawn)
    return bits


@numba.njit
def polynomials(bits, depths):
    values = np.empty((4, len(bits)), np.float32)
    for n in range(0, len(bits), WIDE):
        cos, sin = single.on_circle_at(single.signed_unit(load_wide(bits, n)))
        store(values[0], n, cos)
        store(values[1], n, sin)
        store(values[2], n, single.exponential(load_wide(bits, n)))
        store(values[3], n, single.transmittance(load_wide(depths, n)))
    return values


def test_streams_are_xoshiro128_plus():
    def textbook(s):
        while True:
            yield (s[0] + s[3]) % 2**32
            shifted = (s[1] << 9) % 2**32
            s[2] ^= s[0]
            s[3] ^= s[1]
            s[1] ^= s[2]
            s[0] ^= s[3]
            s[2] ^= shifted
            s[3] = (s[3] << 11 | s[3] >> 21) % 2**32

    seeds = np.random.default_rng(0).integers(2**32, size=(4, WIDE), dtype=np.uint32)
    ours = streams(seeds, 2000)
    for lane in range(WIDE):
        theirs = textbook(seeds[:, lane].tolist())
        assert all(a == b for a, b in zip(ours[:, lane].tolist(), theirs, strict=False))
    assert stats.kstest(ours.ravel() / 2**32, "uniform").pvalue > 0.01


def test_polynomials_match_the_library_functions():
    spread = np.concatenate([np.linspace(0, 2**32 - 1, 4000), np.geomspace(1, 2**32 - 1, 4000)])
    bits, depths = spread.astype(np.uint32), np.linspace(-30, 100, 8000, dtype=np.float32)
    cos, sin, exponential, surviving = polynomials(bits, depths)
    angles = np.pi * bits.view(np.int32) / 2**31
    np.testing.assert_allclose(cos + 1j * sin, np.exp(1j * angles), atol=5e-7)
    np.testing.assert_allclose(exponential, -np.log((bits >> 1 | 1) / 2**31), rtol=3e-7, atol=1e-7)
    assert exponential.min() > 0
    exact = np.exp(-depths.astype(float)) * (depths < 80)
    np.testing.assert_allclose(surviving, exact, rtol=1e-6)
