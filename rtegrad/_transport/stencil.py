"""The finite-volume operator, on a state shaped (cells, velocities)."""

from typing import NamedTuple

import numpy as np

from rtegrad._model.arrays import Array
from rtegrad._transport.compiling import kernel


class Operator(NamedTuple):
    """Advection has one row for each index along each axis, the axes end to end."""

    cells: tuple[int, int, int]
    dimension: int
    row_starts: Array  # each row's taps
    offsets: Array  # from a cell to its tap's cell
    coefficients: Array  # (taps, velocities)
    sigma: Array
    absorption: Array
    weights: Array
    scattering: Array  # (velocities, velocities), or empty where scattering is isotropic


@kernel
def apply_operator(
    operator: Operator,
    step: float,
    state: Array,
    base: Array | None,
    out: Array,
    partner: Array | None,
    gradients: Array,
    scratch: Array,
    start: int,
    stop: int,
) -> None:
    """out = base + step * A state, on the cells from `start` to `stop`.

    With a `partner`, also add step * <partner, dA/dc state> to the gradient of each coefficient
    c. `scratch` has one entry for each velocity.
    """
    nx, ny, nz = operator.cells
    velocities, weights = state.shape[1], operator.weights
    for cell in range(start, stop):
        own, change = state[cell], out[cell]
        if len(operator.scattering) == 0:
            mean = 0.0
            for v in range(velocities):
                mean += weights[v] * own[v]
            for v in range(velocities):
                scratch[v] = mean - own[v]
        else:
            for v in range(velocities):
                scratch[v] = -own[v]
            for source in range(velocities):
                amount, row = own[source], operator.scattering[source]
                for v in range(velocities):
                    scratch[v] += amount * row[v]
        if partner is not None:
            scattered = kept = 0.0
            for v in range(velocities):
                weighted = weights[v] * partner[cell, v]
                scattered += weighted * scratch[v]
                kept += weighted * own[v]
            gradients[0, cell] += step * scattered
            gradients[1, cell] -= step * kept

        sigma, absorption = operator.sigma[cell], operator.absorption[cell]
        for v in range(velocities):
            scratch[v] = sigma * scratch[v] - absorption * own[v]
        column, iz = divmod(cell, nz)
        ix, iy = divmod(column, ny)
        rows = (ix, nx + iy, nx + ny + iz)
        for axis in range(operator.dimension):
            for tap in range(operator.row_starts[rows[axis]], operator.row_starts[rows[axis] + 1]):
                neighbour = state[np.uint64(cell + operator.offsets[tap])]
                coefficients = operator.coefficients[np.uint64(tap)]
                for v in range(velocities):
                    scratch[v] += coefficients[v] * neighbour[v]
        for v in range(velocities):
            change[v] = step * scratch[v] + (0.0 if base is None else base[cell, v])
