"""Random numbers, from the SplitMix64 generator of Steele, Lea and Flood.

A stream is a 64-bit key, and its n-th number is a hash of the key and n. So any draw can be
repeated, and a loop over uniforms vectorizes. For that, too, log, exp and sin are polynomials
here and not calls into the C library; they are good to about 1e-14.
"""

import math

import numpy as np

from rtegrad._kernels.compiling import inlined
from rtegrad._kernels.simd import lanes
from rtegrad._kernels.simd.lanes import Lanes, floor, small_to_real, where, whole_to_index

GAMMA = np.uint64(0x9E3779B97F4A7C15)  # from one state of a stream to the next
_SQRT_HALF_BITS = np.float64(math.sqrt(0.5)).view(np.uint64)
_TO_NEXT_EXPONENT = np.float64(1).view(np.uint64) - _SQRT_HALF_BITS
_ATANH_SERIES = tuple(2 / n for n in range(19, 0, -2))
_SINE_SERIES = tuple((-1) ** (n // 2) / math.factorial(n) for n in range(15, 0, -2))
_COSINE_SERIES = tuple((-1) ** (n // 2) / math.factorial(n) for n in range(16, -1, -2))
_EXP_SERIES = tuple(math.log(2) ** n / math.factorial(n) for n in range(12, -1, -1))


@inlined
def mixed(state: Lanes) -> Lanes:
    """The 64 random bits of a stream's state."""
    bits = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@inlined
def draw(key: Lanes, number: int) -> Lanes:
    """The bits at a place in a stream. They also serve as the key of another stream."""
    return mixed(key + np.uint64(number + 1) * GAMMA)


@inlined
def uniform(bits: Lanes) -> Lanes:
    """A number strictly between 0 and 1."""
    return (small_to_real(bits >> np.uint64(12)) + 0.5) * 2.0**-52


@inlined
def uniform_pair(bits: Lanes) -> tuple[Lanes, Lanes]:
    """Two numbers strictly between 0 and 1, of 32 bits each."""
    high, low = small_to_real(bits >> np.uint64(32)), small_to_real(bits & np.uint64(0xFFFFFFFF))
    return (high + 0.5) * 2.0**-32, (low + 0.5) * 2.0**-32


@inlined
def series(coefficients: tuple[float, ...], argument: Lanes) -> Lanes:
    """A polynomial, highest power first, as two of Horner's chains that run side by side."""
    square = argument * argument
    first = coefficients[0] * square + coefficients[2]
    second = coefficients[1] * square + coefficients[3]
    for index in range(4, len(coefficients)):
        first, second = second, first * square + coefficients[index]
    return first * argument + second


@inlined
def exponential(unit: Lanes) -> Lanes:
    """-log(unit)."""
    bits = lanes.bits_of(unit) + _TO_NEXT_EXPONENT
    halvings = 1023.0 - small_to_real(bits >> np.uint64(52))
    mantissa = lanes.real_from_bits((bits & np.uint64(2**52 - 1)) + _SQRT_HALF_BITS)
    ratio = (mantissa - 1) / (mantissa + 1)
    return halvings * math.log(2) - ratio * series(_ATANH_SERIES, ratio * ratio)


@inlined
def two_to(whole: Lanes) -> Lanes:
    """2^whole, for a whole number from -1022 to 1023."""
    return lanes.real_from_bits(whole_to_index(whole + 1023) * np.uint64(2**52))


@inlined
def transmittance(depth: Lanes) -> Lanes:
    """exp(-depth), for a depth that is not negative."""
    power = where(depth < 708.0, depth, 708.0) * (-1 / math.log(2))
    whole = floor(power + 0.5)
    return where(depth < 708.0, two_to(whole) * series(_EXP_SERIES, power - whole), 0.0)


@inlined
def on_circle(unit: Lanes) -> tuple[Lanes, Lanes]:
    """The cosine and sine of pi * (2 * unit - 1)."""
    quarter = (unit - 0.5) * (math.pi / 2)
    square = quarter * quarter
    cos, sin = series(_COSINE_SERIES, square), quarter * series(_SINE_SERIES, square)
    cos, sin = (cos - sin) * (cos + sin), 2 * sin * cos
    return (cos - sin) * (cos + sin), 2 * sin * cos
