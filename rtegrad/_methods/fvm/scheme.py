"""The discrete equation df/ds = A f, where s = speed * time, and one step of it.

A step applies a Taylor polynomial of exp(h A) by Horner's rule. For a linear equation that is
forward Euler at degree 1, and the usual Runge-Kutta methods at degrees 3 and 4.
"""

import math
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from rtegrad._kernels.simd.lanes import WIDTH, aligned
from rtegrad._kernels.stencil import Gradients, NoGradients, Operator, apply_operator
from rtegrad._methods.fvm.advection import rates_of_change
from rtegrad._methods.fvm.ordinates import (
    Ordinates,
    build_ordinates,
    ordinate_shape,
    scattering_matrix,
)
from rtegrad._model.arrays import Array, lattice
from rtegrad._model.grid import Grid
from rtegrad._model.problem import Problem
from rtegrad._model.settings import Scheme

# For each order: the polynomial's degree, and the largest stable h |v| / dx and h * decay rate.
STABILITY = {
    1: (1, 1.0, 1.0),
    2: (3, 0.55, 2.0),
    3: (3, 1.3, 2.0),
    4: (4, 0.9, 2.2),
    5: (4, 1.4, 2.2),
}
_UNKNOWNS_A_THREAD = 50_000


def velocity_count(problem: Problem, scheme: Scheme) -> int:
    bins = max(one.measurement.velocity_bins for one in problem.experiments)
    return math.prod(ordinate_shape(problem.grid.dimension, scheme.velocities, bins))


def step_count(problem: Problem, scheme: Scheme) -> int:
    """The scenario's steps, refined, or as many more as stability needs."""
    _, courant, stiffness = STABILITY[scheme.order]
    medium = problem.medium
    decay = medium.sigma * (1 + max(-medium.mean.anisotropy, 0))
    if medium.absorption is not None:
        decay = decay + medium.absorption
    crossings = math.hypot(*(scheme.refine / problem.grid.spacing))
    needed = problem.path_length * (crossings / courant + float(decay.max()) / stiffness)
    return max(problem.steps * scheme.refine, math.ceil(needed - 1e-9))


def modelled_seconds(problem: Problem, scheme: Scheme, gradient: bool) -> float:
    """A guess at the processor time of a solution."""
    dimension, velocities = problem.grid.dimension, velocity_count(problem, scheme)
    taps = (scheme.order + 2) * dimension + velocities * bool(problem.medium.mean.anisotropy) / 2
    cells = problem.grid.size * scheme.refine**dimension * len(problem.experiments)
    applications = step_count(problem, scheme) * STABILITY[scheme.order][0] * (1 + 3 * gradient)
    return applications * (2e-5 + cells * (velocities + 16) * (taps + 8) * 0.05e-9)


def refine_cells(values: Array, dimension: int, factor: int) -> Array:
    """Repeat the values of each cell on its parts, and flatten the cells' axes."""
    for axis in range(dimension):
        values = np.repeat(values, factor, axis=axis)
    return values.reshape(-1, *values.shape[dimension:])


def coarsen_cells(values: Array, grid: Grid, factor: int) -> Array:
    """The means over the parts of each of the grid's cells; the inverse of `refine_cells`."""
    split = [size for count in grid.cells for size in (count, factor)]
    parts = tuple(range(1, len(split), 2))
    return values.reshape(*split, *values.shape[1:]).mean(axis=parts)


class Discretization:
    def __init__(
        self, problem: Problem, scheme: Scheme, bins: int, pool: ThreadPoolExecutor, threads: int
    ) -> None:
        self.scheme = scheme
        self.grid = problem.grid.refined(scheme.refine)
        ordinates = build_ordinates(self.grid.dimension, scheme.velocities, bins, scheme.order == 1)
        spare = (0, -len(ordinates.weights) % WIDTH)  # copies with no weight fill the last lanes
        directions = np.pad(ordinates.directions, ((0, 0), spare), mode="edge")
        self.ordinates = Ordinates(directions, np.pad(ordinates.weights, spare))
        self.steps = step_count(problem, scheme)
        self.step = problem.path_length / self.steps
        self.gradients = np.zeros((2, self.grid.size))  # per unit of |Omega|; from adjoint steps
        self._degree = STABILITY[scheme.order][0]
        self._pool = pool
        unknowns = self.grid.size * len(self.ordinates.weights)
        slabs = min(threads, 1 + unknowns // _UNKNOWNS_A_THREAD)
        self._slab_edges = [self.grid.size * slab // slabs for slab in range(slabs + 1)]

        medium = problem.medium
        absorption = np.zeros_like(medium.sigma) if medium.absorption is None else medium.absorption
        self.absorption = refine_cells(absorption, self.grid.dimension, scheme.refine)
        scattering = np.empty((0, 0))
        if medium.anisotropy != 0:
            scattering = np.pad(scattering_matrix(ordinates, medium.mean.anisotropy), spare)
        axes = np.split(np.arange(sum(self.grid.cells)), np.cumsum(self.grid.cells)[:-1])
        rows = np.ascontiguousarray(lattice(axes).T, dtype=np.uint32)
        self._operator, self._transpose = (
            Operator(
                rows,
                *_advection_taps(self.grid, self.ordinates, scheme.order, transposed),
                refine_cells(medium.sigma, self.grid.dimension, scheme.refine),
                self.absorption,
                self.ordinates.weights,
                np.ascontiguousarray(scattering),
            )
            for transposed in (False, True)
        )

    def stages(self, state: Array) -> list[Array]:
        """What A is applied to in a step, last first. That last one is the step's mean state."""
        stages = [state]
        for divisor in range(self._degree, 1, -1):
            stages.insert(0, self._forward(self.step / divisor, stages[0], state))
        return stages

    def advance(self, state: Array) -> tuple[Array, Array]:
        """The next state, and the mean state over the step."""
        mean = self.stages(state)[0]
        return self._forward(self.step, mean, state), mean

    def adjoint_step(self, adjoint: Array, state: Array, source: Array | None) -> Array:
        """The transpose of the step from `state`; `source` is the adjoint of its mean state."""
        total, term = adjoint.copy(), adjoint
        for divisor, stage in enumerate(self.stages(state), 1):
            observer = Gradients(stage, self.gradients)
            term = self._apply(self._transpose, self.step / divisor, term, source, observer)
            total += term
            source = None
        return total

    def _forward(self, step: float, state: Array, base: Array) -> Array:
        return self._apply(self._operator, step, state, base, NoGradients())

    def _apply(
        self, operator: Operator, step: float, state: Array, base: Array | None, observer: Any
    ) -> Array:
        out = aligned(*state.shape)

        def on_slab(start: int, stop: int) -> None:
            apply_operator(operator, step, state, base, out, observer, start, stop)

        edges = self._slab_edges
        others = self._pool.map(on_slab, edges[1:-1], edges[2:]) if len(edges) > 2 else ()
        on_slab(edges[0], edges[1])
        list(others)
        return out


def _advection_taps(
    grid: Grid, ordinates: Ordinates, order: int, transposed: bool
) -> tuple[Array, Array, Array]:
    """-v . grad as the rows of an Operator. Flow towards lower indices mirrors the other."""
    starts, offsets, coefficients = [0], [], []
    for axis, (count, periodic) in enumerate(zip(grid.cells, grid.periodic, strict=True)):
        rates = ordinates.directions[axis] / grid.spacing[axis]
        speeds = np.stack([np.maximum(rates, 0), np.maximum(-rates, 0)])
        taps: list[dict[int, Array]] = [defaultdict(lambda: np.zeros(2)) for _ in range(count)]
        for cell, stencil in enumerate(rates_of_change(order, count, periodic)):
            for index, weight in stencil.items():
                row, column = (index, cell) if transposed else (cell, index)
                taps[row][column][0] += weight
                taps[count - 1 - row][count - 1 - column][1] += weight
        stride = math.prod(grid.cells[axis + 1 :])
        for row, columns in enumerate(taps):
            offsets += [(column - row) * stride for column in columns]
            coefficients += [up * speeds[0] + down * speeds[1] for up, down in columns.values()]
            starts.append(len(offsets))
    table = aligned(len(offsets), len(ordinates.weights))
    table[:] = coefficients
    return np.array(starts), np.array(offsets), table
