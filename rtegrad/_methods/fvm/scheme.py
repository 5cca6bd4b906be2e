"""The discrete equation df/ds = A f, where s = speed * time, and one step of it.

A step applies a Taylor polynomial of exp(h A) by Horner's rule. For a linear equation that is
forward Euler at degree 1, and the usual Runge-Kutta methods at degrees 3 and 4.
"""

import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from rtegrad._kernels.simd.lanes import WIDTH
from rtegrad._kernels.simd.memory import aligned
from rtegrad._kernels.stencil import Gradients, NoGradients, Operator, apply_operator
from rtegrad._methods.fvm.advection import axis_taps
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
_UNKNOWNS_IN_CACHE = 1_500_000


@dataclass(frozen=True)
class Stretched(Scheme):
    """A scheme whose cells are halved once more, along one axis only."""

    axis: int


def cell_factors(scheme: Scheme, dimension: int) -> tuple[int, ...]:
    """The parts of a cell along each axis."""
    halved = scheme.axis if isinstance(scheme, Stretched) else None
    return tuple(scheme.refine * (1 + (axis == halved)) for axis in range(dimension))


def velocity_count(problem: Problem, scheme: Scheme) -> int:
    bins = max(one.measurement.velocity_bins for one in problem.experiments)
    return math.prod(ordinate_shape(problem.grid.dimension, scheme.velocities, bins))


def lane_count(problem: Problem, scheme: Scheme) -> int:
    """The velocities, with the copies that fill the last lanes."""
    return WIDTH * math.ceil(velocity_count(problem, scheme) / WIDTH)


def step_count(problem: Problem, scheme: Scheme) -> int:
    """The scenario's steps, refined, or as many more as stability needs."""
    _, courant, stiffness = STABILITY[scheme.order]
    medium = problem.medium
    decay = medium.sigma * (1 + max(-medium.mean.anisotropy, 0))
    if medium.absorption is not None:
        decay = decay + medium.absorption
    crossings = math.hypot(*(cell_factors(scheme, problem.grid.dimension) / problem.grid.spacing))
    needed = problem.path_length * (crossings / courant + float(decay.max()) / stiffness)
    return max(problem.steps * scheme.refine, math.ceil(needed - 1e-9))


def modelled_seconds(problem: Problem, scheme: Scheme, gradient: bool) -> float:
    """A guess at the processor time of a solution."""
    dimension, velocities = problem.grid.dimension, lane_count(problem, scheme)
    taps = (scheme.order + 2) * dimension + velocities * bool(problem.medium.mean.anisotropy) / 2
    cells = problem.grid.size * math.prod(cell_factors(scheme, dimension))
    applications = step_count(problem, scheme) * STABILITY[scheme.order][0] * (1 + 2 * gradient)
    slowness = 2.5 if cells * velocities > _UNKNOWNS_IN_CACHE else 1
    each = 2e-3 + applications * (1e-5 + cells * (velocities + 2) * (taps + 8) * 1.5e-10 * slowness)
    fields = [getattr(one.source, "field", None) for one in problem.experiments]
    fields += [one.measurement.weight for one in problem.experiments]
    directed = sum(field.uses_velocity for field in fields if field is not None)
    evaluations = directed * velocities * points_a_side(scheme, dimension) ** dimension
    return each * len(problem.experiments) + evaluations * (1e-4 + 2e-8 * cells)


def points_a_side(scheme: Scheme, dimension: int) -> int:
    """Of the rule for a field's mean on a cell. The paper's scheme takes the centre."""
    return 1 if scheme.order == 1 else 2 if dimension == 3 else 4


def refine_cells(values: Array, factors: tuple[int, ...]) -> Array:
    """Repeat the values of each cell on its parts, and flatten the cells' axes."""
    for axis, factor in enumerate(factors):
        values = np.repeat(values, factor, axis=axis)
    return values.reshape(-1, *values.shape[len(factors) :])


def coarsen_cells(values: Array, grid: Grid, factors: tuple[int, ...]) -> Array:
    """The means over the parts of each of the grid's cells; the inverse of `refine_cells`."""
    split = [size for pair in zip(grid.cells, factors, strict=True) for size in pair]
    parts = tuple(range(1, len(split), 2))
    return values.reshape(*split, *values.shape[1:]).mean(axis=parts)


class Discretization:
    def __init__(
        self, problem: Problem, scheme: Scheme, bins: int, pool: ThreadPoolExecutor, threads: int
    ) -> None:
        self.scheme = scheme
        self.factors = cell_factors(scheme, problem.grid.dimension)
        cells = np.multiply(problem.grid.cells, self.factors).tolist()
        self.grid = replace(problem.grid, cells=tuple(cells))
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
        self.absorption = refine_cells(absorption, self.factors)
        scattering = np.empty((0, 0))
        if medium.anisotropy != 0:
            scattering = np.pad(scattering_matrix(ordinates, medium.mean.anisotropy), spare)
        axes = np.split(np.arange(sum(self.grid.cells)), np.cumsum(self.grid.cells)[:-1])
        rows = np.ascontiguousarray(lattice(axes).T, dtype=np.uint32)
        self._operator, self._transpose = (
            Operator(
                rows,
                *_advection_taps(self.grid, self.ordinates, scheme.order, transposed),
                refine_cells(medium.sigma, self.factors),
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
        out, edges = aligned(*state.shape), self._slab_edges
        on_slab = partial(apply_operator, operator, step, state, base, out, observer)
        others = self._pool.map(on_slab, edges[1:-1], edges[2:]) if len(edges) > 2 else ()
        on_slab(edges[0], edges[1])
        list(others)
        return out


def _advection_taps(
    grid: Grid, ordinates: Ordinates, order: int, transposed: bool
) -> tuple[Array, Array, Array]:
    """-v . grad as the rows of an Operator."""
    sizes, offsets, coefficients = [np.zeros(1, int)], [], []
    for axis, (count, periodic) in enumerate(zip(grid.cells, grid.periodic, strict=True)):
        rates = ordinates.directions[axis] / grid.spacing[axis]
        size, offset, up, down = axis_taps(order, count, periodic, transposed)
        sizes.append(size)
        offsets.append(offset * math.prod(grid.cells[axis + 1 :]))
        coefficients.append(np.outer(up, rates.clip(0)) + np.outer(down, (-rates).clip(0)))
    table = aligned(sum(map(len, offsets)), len(ordinates.weights))
    np.concatenate(coefficients, out=table)
    return np.concatenate(sizes).cumsum(), np.concatenate(offsets), table
