"""Random numbers, from the SplitMix64 generator of Steele, Lea and Flood.

A stream is a 64-bit key, and its n-th number is a hash of the key and n. So any draw can be
repeated, and a loop over draws vectorizes. For that, too, the logarithm and the sine are
polynomials here and not calls into the C library; they are good to about 1e-15.
"""

import math

import numpy as np

from rtegrad._transport.compiling import inlined

_GAMMA = np.uint64(0x9E3779B97F4A7C15)
_SQRT_HALF_BITS = np.float64(math.sqrt(0.5)).view(np.int64)
_ATANH_SERIES = tuple(2 / n for n in range(19, 0, -2))
_SINE_SERIES = tuple((-1) ** (n // 2) / math.factorial(n) for n in range(15, 0, -2))
_COSINE_SERIES = tuple((-1) ** (n // 2) / math.factorial(n) for n in range(16, -1, -2))


@inlined
def draw(key: np.uint64, number: int) -> np.uint64:
    """The 64 bits at a place in a stream. They also serve as the key of another stream."""
    bits = key + np.uint64(number + 1) * _GAMMA
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@inlined
def uniform(bits: np.uint64) -> np.float64:
    """A number strictly between 0 and 1."""
    return (np.int64(bits >> np.uint64(12)) + 0.5) * 2.0**-52


@inlined
def uniform_pair(bits: np.uint64) -> tuple[np.float64, np.float64]:
    """Two numbers strictly between 0 and 1, of 32 bits each."""
    high, low = np.int64(bits >> np.uint64(32)), np.int64(bits & np.uint64(0xFFFFFFFF))
    return (high + 0.5) * 2.0**-32, (low + 0.5) * 2.0**-32


@inlined
def _series(coefficients: tuple[float, ...], argument: float) -> float:
    total = coefficients[0]
    for index in range(1, len(coefficients)):
        total = total * argument + coefficients[index]
    return total


@inlined
def exponential(unit: float) -> float:
    """-log(unit)."""
    bits = np.float64(unit).view(np.int64)
    exponent = (bits - _SQRT_HALF_BITS) >> 52
    mantissa = np.int64(bits - (exponent << 52)).view(np.float64)
    ratio = (mantissa - 1) / (mantissa + 1)
    return -(exponent * math.log(2) + ratio * _series(_ATANH_SERIES, ratio * ratio))


@inlined
def on_circle(unit: float) -> tuple[float, float]:
    """The cosine and sine of pi * (2 * unit - 1)."""
    quarter = (unit - 0.5) * (math.pi / 2)
    square = quarter * quarter
    cos, sin = _series(_COSINE_SERIES, square), quarter * _series(_SINE_SERIES, square)
    cos, sin = (cos - sin) * (cos + sin), 2 * sin * cos
    return (cos - sin) * (cos + sin), 2 * sin * cos
