"""A link's derivatives and its reading, from the moments of its two fields.

K multiplies harmonics of degree l by g^l, and reversing the adjoint light multiplies them by
(-1)^l. So with P_l the product of the two fields' parts of degree l,

    dR/da = -(P_0 + P_1 + P_2),        dR/dsigma = -(1 - g) P_1 - (1 - g^2) P_2.

Near the surface the second leaves out P_2. There the edge of the escape cone rings in a series that
stops at degree 2, while the terms beyond degree 1 really add up to little: to nothing in a slab
that does not absorb.
"""

import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rtegrad._kernels.moments import products
from rtegrad._kernels.moments.packing import KEPT, PAIRS, SECOND_DEGREE
from rtegrad._kernels.simd.lanes import WIDTH
from rtegrad._kernels.simd.memory import aligned
from rtegrad._methods.particles.tracing import ABSORPTION, SIGMA
from rtegrad._methods.reciprocal.fields import Field
from rtegrad._methods.reciprocal.plan import Link, Plan
from rtegrad._methods.reciprocal.timing import Timing
from rtegrad._model import velocity
from rtegrad._model.arrays import Array
from rtegrad._model.statistics import Measured

FLOW = 2  # the output after the two derivatives
Term = tuple[int, int, float]  # a moment of each field, and a factor


@dataclass(frozen=True, eq=False)
class Products:
    """Sums of products of two means. The last axis of the changes is the replicates'."""

    value: Array
    first_changes: Array
    second_changes: Array

    @classmethod
    def of(cls, found: Array) -> "Products":
        return cls(found[..., 0, 0], found[..., 1, :], found[..., 2, :])

    @property
    def replicates(self) -> Array:
        return np.moveaxis(self.value[..., None] + self.first_changes, -1, 0)

    def measured(self, unit: float) -> Measured:
        """The first-order changes count the product of the two noises twice, so it is taken off."""
        count = self.first_changes.shape[-1]
        first, second = (
            np.einsum("...r,...r->...", one, one)
            for one in (self.first_changes, self.second_changes)
        )
        variance = np.maximum(first - second / (count - 1), first / 2) / (count * (count - 1))
        return Measured(self.value * unit, np.sqrt(variance) * unit)


def _parts(dimension: int, flows: bool) -> Iterator[list[Term]]:
    """The terms of each degree, and of the flow of f u along each axis."""
    axes, slopes = range(dimension), range(dimension + 1)
    second = {pair: SECOND_DEGREE + n for n, pair in enumerate(PAIRS) if max(pair) < dimension}
    second |= {pair[::-1]: moment for pair, moment in second.items()}
    yield [(slope, slope, 1) for slope in slopes]
    yield [(4 + 4 * axis + slope,) * 2 + (-dimension,) for axis in axes for slope in slopes]
    norm = dimension * (dimension + 2) / 2
    yield [(moment, moment, norm * (1 + (a < b))) for (a, b), moment in second.items() if a <= b]
    for axis in axes if flows else ():
        forward: list[Term] = [(4 + 4 * axis + slope, slope, 1) for slope in slopes]
        forward += [(4 + 4 * other, second[axis, other], dimension) for other in axes]
        yield forward + [(right, left, -factor) for left, right, factor in forward]


@functools.lru_cache(maxsize=2)
def _form(timing: Timing, dimension: int, flows: bool) -> products.Form:
    sums = [
        [
            (i * KEPT + left, j * KEPT + right, sign * factor)
            for i, j, sign in time
            for left, right, factor in part
        ]
        for part in _parts(dimension, flows)
        for time in timing.terms
    ]
    left, right, factors = np.array([term for terms in sums for term in terms], dtype=float).T
    ends = np.cumsum([len(terms) for terms in sums])
    return products.Form(left.astype(np.uint64), right.astype(np.uint64), factors.copy(), ends)


def multiply(
    plan: Plan,
    link: Link,
    fields: list[Field],
    step_gradient: Array | None,
    places: Array,
    mixing: Array,
) -> tuple[Array, float]:
    """The products summed over each place's patches, as the kernel gives them, and their unit."""
    grid, patches, chosen = plan.problem.grid, plan.stage.patches, link.patches
    pair, flows = (fields[link.experiment], fields[link.adjoint]), step_gradient is not None
    _, _, index, g = patches.optics[chosen].T
    weights = np.zeros((len(chosen), 2 + flows, 3 + grid.dimension * flows))
    weights[:, SIGMA, 1], weights[:, ABSORPTION, :3] = g - 1, -1
    weights[:, SIGMA, 2] = (g * g - 1) * plan.is_deep[chosen]
    if flows:
        weights[:, FLOW, 3:] = step_gradient
    unit = plan.stage.scene.unit**2 / (grid.cell_volume * velocity.measure(grid.dimension))
    weights /= (patches.sizes[chosen] * index ** (grid.dimension - 1))[:, None, None]
    factors = []
    for field in pair:
        weights /= field.optode.importance[plan.stage.homes[chosen], None, None]
        shares = 1 / np.array([sums["count"][0] for sums in field.sums], dtype=float)
        factors.append(
            products.Factor(field.moments, shares, np.searchsorted(field.optode.kept, chosen))
        )
        unit *= field.optode.unit
    form = _form(plan.timing, grid.dimension, flows)
    replicates, entries = len(shares), plan.stage.clock.columns * KEPT
    found = np.zeros((places.max() + 1, weights.shape[1], len(mixing), 3, replicates))
    scratch = (
        np.empty((2, entries)),
        aligned(2, entries, replicates),
        aligned(3 * WIDTH * len(form.ends)),
    )
    products.multiply(*factors, form, weights, mixing, places, *scratch, found)
    return found, unit
