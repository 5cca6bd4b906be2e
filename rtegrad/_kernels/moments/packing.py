"""The moments of the radiance in each patch, made ready for their products."""

from rtegrad._kernels.compiling import kernel
from rtegrad._model.arrays import Array

KEPT = 22  # of the moments that `tissue.tally` adds up
SECOND_DEGREE = 16
PAIRS = ((0, 0), (1, 1), (2, 2), (0, 1), (1, 2), (2, 0))  # the axes of those six


@kernel
def pack(
    table: Array, centroids: Array, sharpness: Array, scales: Array, dimension: int, packed: Array
) -> None:
    """Make the slopes and the second degree orthogonal to the mean, and scale each row.

    `sharpness` is 1 over a patch's standard deviation along each axis, in cells. The walk's
    positions count from 1.
    """
    for row in range(len(packed)):
        for column in range(packed.shape[1]):
            old, new, scale = table[row, column], packed[row, column], scales[row]
            for first in range(0, SECOND_DEGREE, 4):
                new[first] = old[first] * scale
                for axis in range(3):
                    slope = old[first + 1 + axis] - (centroids[row, axis] + 1) * old[first]
                    new[first + 1 + axis] = slope * sharpness[row, axis] * scale
            xx, xy, zx, yy, yz = old[16], old[17], old[18], old[21], old[22]
            zz = old[0] - xx - yy if dimension == 3 else 0.0
            for pair, moment in enumerate((xx, yy, zz, xy, yz, zx)):
                trace = old[0] / dimension if pair < dimension else 0.0
                new[SECOND_DEGREE + pair] = (moment - trace) * scale
