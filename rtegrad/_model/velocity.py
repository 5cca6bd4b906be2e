"""The velocity space: [-1, 1] in 1D, the unit circle in 2D, the unit sphere in 3D.

Each is the equal-area image of a unit interval or square. In 2D the coordinate is the angle
from -pi to pi; in 3D the coordinates are vz from -1 to 1 and that same angle around the z axis.
"""

import math

import numpy as np

from rtegrad._model.arrays import Array, gauss_rule, lattice
from rtegrad._model.fields.ranges import Range, cosine_range, product_range


def measure(dimension: int) -> float:
    """|Omega|."""
    return (2.0, 2 * math.pi, 4 * math.pi)[dimension - 1]


def coordinate_count(dimension: int) -> int:
    return 2 if dimension == 3 else 1


def directions_at(dimension: int, unit: Array) -> Array:
    """Directions shaped (dimension, n) at unit coordinates shaped (1 or 2, n)."""
    if dimension == 1:
        return 2 * unit - 1
    angle = math.pi * (2 * unit[-1] - 1)
    circle = np.stack([np.cos(angle), np.sin(angle)])
    if dimension == 2:
        return circle
    vz = 2 * unit[:1] - 1
    return np.concatenate([circle * np.sqrt(1 - vz**2), vz])


def direction_ranges(dimension: int, low: Array, high: Array) -> list[Range]:
    """The range of each component of the direction, on boxes of unit coordinates."""
    cosine = Range(2 * low[0] - 1, 2 * high[0] - 1)
    if dimension == 1:
        return [cosine]
    first, last = math.pi * (2 * low[-1] - 1), math.pi * (2 * high[-1] - 1)
    circle = [cosine_range(first - shift, last - shift) for shift in (0, math.pi / 2)]
    if dimension == 2:
        return circle
    sine = Range(np.sqrt(1 - cosine.largest**2), np.sqrt(1 - cosine.least**2))
    return [*(product_range(part, sine) for part in circle), cosine]


def bin_shape(dimension: int, count: int) -> tuple[int, ...]:
    """Equal-area bins along each coordinate, for at least `count` bins in all."""
    if dimension < 3:
        return (count,)
    bands = math.ceil(math.sqrt(count / 2))
    return (bands, 2 * bands)


def bin_count(dimension: int, count: int) -> int:
    """`count` rounded up to a number of bins that exists: 2, 8, 18, 32, ... in 3D."""
    return math.prod(bin_shape(dimension, count))


def bin_rule(dimension: int, count: int, points: int) -> tuple[Array, Array]:
    """A Gauss rule in each bin: directions (dimension, bins, nodes), and weights that sum to 1."""
    shape = bin_shape(dimension, count)
    nodes, weights = gauss_rule(points)
    corners = lattice([np.arange(bins) for bins in shape])
    inside = lattice([nodes] * len(shape))
    unit = (corners[:, :, None] + inside[:, None, :]) / np.reshape(shape, (-1, 1, 1))
    directions = directions_at(dimension, unit.reshape(len(shape), -1))
    weights = lattice([weights] * len(shape)).prod(axis=0)
    return directions.reshape(dimension, *unit.shape[1:]), weights


def bin_index(directions: Array, count: int) -> Array:
    """The bin of each direction; `directions` is shaped (dimension, n)."""
    dimension = len(directions)
    units = [] if dimension == 2 else [directions[-1]]
    if dimension > 1:
        units.append(np.arctan2(directions[1], directions[0]) / math.pi)
    index = np.zeros(directions.shape[1], dtype=np.int64)
    for unit, bins in zip(units, bin_shape(dimension, count), strict=True):
        index = index * bins + np.minimum(((unit + 1) * (bins / 2)).astype(np.int64), bins - 1)
    return index
