"""The moments of the radiance in each patch of tissue, by the lengths flown there.

A table is shaped (rows, columns, MOMENTS). The moments are 1, vx, vy and vz, each also times x, y
and z, and then the six of degree 2. The columns are the real and imaginary parts at each
frequency, or nodes in time.
"""

from typing import NamedTuple

import numpy as np

from rtegrad._kernels.compiling import inlined, kernel
from rtegrad._kernels.simd.lanes import WIDTH, Lanes, floor, whole_to_index
from rtegrad._kernels.simd.memory import add_rows
from rtegrad._kernels.simd.streams import on_circle
from rtegrad._kernels.world import Vector, smaller
from rtegrad._model.arrays import Array

MOMENTS, KEPT = 3 * WIDTH, 22  # as they are tallied, and without the two that only fill lanes
SECOND_DEGREE = 16
PAIRS = ((0, 0), (1, 1), (2, 2), (0, 1), (1, 2), (2, 0))  # the axes of those six


class Clock(NamedTuple):
    columns: int
    wavenumbers: Array
    node_rate: float  # nodes to an optical length; 0 for steady and modulated light
    piece_rate: float  # the fewest pieces to an optical length, as each is timed by its middle
    end: float
    growth: float  # importance rises as exp(growth * optical length), for the sake of late gates


@inlined
def add_moments(
    clock: Clock, table: Array, rows: Lanes, amounts: Lanes, time: Lanes, at: Vector, along: Vector
) -> None:
    (x, y, z), (vx, vy, vz) = at, along
    node = smaller(floor(time * clock.node_rate), clock.columns - 2.0)
    late = smaller(time * clock.node_rate - node, 1.0)
    for term in range(2 if clock.node_rate else clock.columns):
        w, column = amounts, rows * clock.columns + term
        if clock.node_rate:
            w, column = amounts * (late if term else 1 - late), column + node
        elif len(clock.wavenumbers):
            turns = 0.5 - time * (clock.wavenumbers[term // 2] * (0.5 / np.pi))
            cos, sin = on_circle(turns - floor(turns))
            w = amounts * (sin if term % 2 else cos)
        a, b, c, offsets = w * vx, w * vy, w * vz, whole_to_index(column * MOMENTS)
        add_rows(table, offsets, (w, w * x, w * y, w * z, a, a * x, a * y, a * z))
        add_rows(table, offsets + WIDTH, (b, b * x, b * y, b * z, c, c * x, c * y, c * z))
        add_rows(table, offsets + 2 * WIDTH, (a * vx, b * vy, c * vz, a * vy, b * vz, c * vx, w, w))


@kernel
def pack(
    table: Array, centroids: Array, sharpness: Array, scales: Array, dimension: int, packed: Array
) -> None:
    """Make the slopes and the second degree orthogonal to the mean, and scale each row.

    `sharpness` is 1 over a patch's standard deviation along each axis, in cells.
    """
    for row in range(len(packed)):
        for column in range(packed.shape[1]):
            old, new, scale = table[row, column], packed[row, column], scales[row]
            for first in range(0, SECOND_DEGREE, 4):
                new[first] = old[first] * scale
                for axis in range(3):
                    slope = old[first + 1 + axis] - centroids[row, axis] * old[first]
                    new[first + 1 + axis] = slope * sharpness[row, axis] * scale
            for pair in range(len(PAIRS)):
                trace = old[0] / dimension if pair < dimension else 0.0
                new[SECOND_DEGREE + pair] = (old[SECOND_DEGREE + pair] - trace) * scale
