"""The finite-volume operator, on a state shaped (cells, velocities), the last in whole lanes."""

from typing import NamedTuple

import numpy as np

from rtegrad._kernels.compiling import inlined, kernel, with_methods
from rtegrad._kernels.simd.lanes import WIDTH, Lanes, broadcast, total_of
from rtegrad._kernels.simd.memory import load, store
from rtegrad._model.arrays import Array


class Operator(NamedTuple):
    """Advection has one row for each index along each axis, the axes end to end."""

    rows: Array  # (cells, dimension)
    row_starts: Array  # each row's taps
    offsets: Array  # from a cell to its tap's cell
    coefficients: Array  # (taps, velocities)
    sigma: Array
    absorption: Array
    weights: Array
    scattering: Array  # (velocities, velocities), or empty where scattering is isotropic


@with_methods
class Gradients(NamedTuple):
    """The observer that adds step * <partner, dA/dc state> to each coefficient's gradient."""

    partner: Array
    totals: Array  # (2, cells)

    def partner_at(self, offset: int) -> Lanes:
        return load(self.partner, offset)

    def add_products(self, cell: int, step: float, scattered: Lanes, kept: Lanes) -> None:
        self.totals[0, cell] += step * total_of(scattered)
        self.totals[1, cell] -= step * total_of(kept)


@with_methods
class NoGradients(NamedTuple):
    filler: int = 0  # Numba cannot call the methods of an empty tuple

    def partner_at(self, offset: int) -> Lanes:
        return broadcast(0.0)

    def add_products(self, cell: int, step: float, scattered: Lanes, kept: Lanes) -> None:
        """The compiler drops the products, since nothing reads them."""


@kernel
def apply_operator(
    operator: Operator,
    step: float,
    state: Array,
    base: Array | None,
    out: Array,
    observer: Gradients | NoGradients,
    start: int,
    stop: int,
) -> None:
    """out = base + step * A state, on the cells from `start` to `stop`."""
    velocities, weights, starts = state.shape[1], operator.weights, operator.row_starts
    coefficients = operator.coefficients
    for cell in range(start, stop):
        here = cell * velocities
        mean = scattered = kept = broadcast(0.0)
        if len(operator.scattering) == 0:
            for v in range(0, velocities, WIDTH):
                mean += load(weights, v) * load(state, here + v)
            mean = broadcast(total_of(mean))
        for v in range(0, velocities, WIDTH):
            own = load(state, here + v)
            collision = mean - own + _scattered_in(operator, state, cell, v)
            weighted = load(weights, v) * observer.partner_at(here + v)
            scattered, kept = scattered + weighted * collision, kept + weighted * own
            change = operator.sigma[cell] * collision - operator.absorption[cell] * own
            for axis in range(operator.rows.shape[1]):
                flow, row = broadcast(0.0), operator.rows[np.uint64(cell), axis]
                for tap in range(starts[row], starts[row + np.uint32(1)]):
                    neighbour = (cell + operator.offsets[np.uint64(tap)]) * velocities + v
                    flow += load(coefficients, tap * velocities + v) * load(state, neighbour)
                change += flow
            if base is None:
                store(out, here + v, step * change)
            else:
                store(out, here + v, step * change + load(base, here + v))
        observer.add_products(cell, step, scattered, kept)


@inlined
def _scattered_in(operator: Operator, state: Array, cell: int, v: int) -> Lanes:
    """Eight entries of state[cell] @ scattering, in two sums that need not wait for each other."""
    count, even, odd = len(operator.scattering), broadcast(0.0), broadcast(0.0)
    for source in range(0, count, 2):
        even += state[cell, source] * load(operator.scattering, source * count + v)
        odd += state[cell, source + 1] * load(operator.scattering, (source + 1) * count + v)
    return even + odd
