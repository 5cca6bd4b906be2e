"""Random numbers and elementary functions on lanes of 32 bits.

The generator is xoshiro128+, of Blackman and Vigna, which needs no multiplication. Its authors
report that its upper bits, which make our reals, pass the battery BigCrush. The polynomials are
minimax fits, good to a few units of float32's last place.
"""

import math

import numpy as np

from rtegrad._kernels.compiling import inlined
from rtegrad._kernels.simd import streams
from rtegrad._kernels.simd.lanes import (
    Lanes,
    bits_of,
    by_precision,
    real_from_bits,
    to_real,
    where,
)

State = tuple[Lanes, Lanes, Lanes, Lanes]

_ONE_BITS, _SQRT_HALF_BITS = (int(np.float32(x).view(np.uint32)) for x in (1, math.sqrt(0.5)))
_ROUNDER = 1.5 * 2**23  # adding it leaves a number's whole part in the low bits
_DEEPEST = 80.0  # so that no product with a length is subnormal, which is slow


@inlined
def next_bits(state: State) -> tuple[Lanes, State]:
    """32 random bits, and the state after them."""
    a, b, c, d = state
    bits, c, d = a + d, c ^ a, d ^ b
    return bits, (a ^ d, b ^ c, c ^ (b << 9), (d << 11) | (d >> 21))


@inlined
def signed_unit(bits: Lanes) -> Lanes:
    """A uniform number from -1 to 1."""
    return to_real(bits) * 2.0**-31


@inlined
def exponential(bits: Lanes) -> Lanes:
    """A number above 0 from the exponential law."""
    scaled = bits_of(to_real((bits >> 1) | 1)) + (_ONE_BITS - _SQRT_HALF_BITS)
    mantissa = real_from_bits((scaled & (2**23 - 1)) + _SQRT_HALF_BITS)
    ratio = (mantissa - 1) / (mantissa + 1)
    square = ratio * ratio
    logarithm = ratio * (2 + square * (0.66666777 + square * (0.39977525 + square * 0.29872223)))
    return to_real(127 + 31 - (scaled >> 23)) * math.log(2) + (2.0**-32 - logarithm)


@inlined
def on_circle_at(signed: Lanes) -> tuple[Lanes, Lanes]:
    """The cosine and sine of pi times a number from -1 to 1, from those of half the angle."""
    q = signed * signed
    cos = 0.99999995 + q * (-1.2336982 + q * (0.25365074 + q * (-0.020810624 + q * 8.5818877e-4)))
    sin = 1.5707963 + q * (-0.64596336 + q * (0.07968848 + q * (-4.6722274e-3 + q * 1.5082032e-4)))
    sin *= signed
    return (cos - sin) * (cos + sin), (sin + sin) * cos


@inlined
def _on_circle(unit: Lanes) -> tuple[Lanes, Lanes]:
    return on_circle_at(2 * unit - 1)


@inlined
def _transmittance(depth: Lanes) -> Lanes:
    rounded = depth * (-1 / math.log(2)) + _ROUNDER
    x = (_ROUNDER - rounded) * math.log(2) - depth
    tail = 0.16667633 + x * (0.041897954 + x * 8.2906124e-3)
    near_one = 1 + x * (0.99999971 + x * (0.49999149 + x * tail))
    return where(depth < _DEEPEST, real_from_bits(bits_of(near_one) + (bits_of(rounded) << 23)), 0)


# As in `streams`, in the precision of their argument.
on_circle = by_precision(_on_circle, streams.on_circle)
transmittance = by_precision(_transmittance, streams.transmittance)
