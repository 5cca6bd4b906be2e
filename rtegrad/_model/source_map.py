"""A piecewise-constant likeness of f_in, to draw particles from.

Particles are weighted by f_in over this likeness, so its errors cost variance and not bias.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rtegrad._model import velocity
from rtegrad._model.arrays import Array, dot, gauss_rule, lattice
from rtegrad._model.fields import CellField, Field
from rtegrad._model.grid import Grid

_MOST_LEVELS = 24
_MOST_SPLITS = 1024
_UNEVEN_SHARE = 2e-4  # a box is split when f varies across it by this share of the whole mass
# Simpson's nodes, moved just inside so that a jump on a box's edge belongs to one side.
_SIMPSON = np.array([1e-9, 0.5, 1 - 1e-9]), np.array([1, 4, 1]) / 6


@dataclass(frozen=True, eq=False)
class Boxes:
    """A probability density on the unit cube that is constant on each of some boxes."""

    low: Array  # (axes, boxes)
    size: Array
    probability: Array
    integral: float  # of the function that it imitates
    integral_error: float

    @property
    def filled_share(self) -> float:
        """The share of the cube that the density effectively covers."""
        return 1 / dot(self.probability, self.probability / self.size.prod(axis=0))


@dataclass(frozen=True, eq=False)
class SourceMap:
    positions: Boxes
    directions: Boxes | None  # None where f_in is isotropic
    mass: float | None  # None where quadrature does not give it to six digits


@functools.lru_cache(maxsize=32)
def map_source(field: Field, grid: Grid) -> SourceMap | None:
    """Survey f_in, which is not negative. Returns None if it has no mass."""
    if field.uses_velocity:
        return _map_with_directions(field, grid)
    if isinstance(field, CellField):
        positions: Boxes | None = _cell_boxes(field)
    else:
        counts = ((1024,), (128, 128), (32, 32, 32))[grid.dimension - 1]
        positions = _survey(lambda unit: field(_in_box(grid, unit)), counts, floor=2e-3)
    if positions is None:
        return None
    mass = positions.integral * grid.volume * velocity.measure(grid.dimension)
    known = positions.integral_error <= 1e-5 * positions.integral
    return SourceMap(positions, None, mass if known else None)


def _in_box(grid: Grid, unit: Array) -> Array:
    return grid.low[:, None] + grid.extent[:, None] * unit


def _even_boxes(counts: tuple[int, ...]) -> tuple[Array, Array]:
    low = lattice([np.arange(count) / count for count in counts])
    return low, np.ones_like(low) / np.array(counts)[:, None]


def _cell_boxes(field: CellField) -> Boxes | None:
    values = field.values.ravel()
    if not values.any():
        return None
    low, size = _even_boxes(field.grid.cells)
    lit = values > 0
    return Boxes(low[:, lit], size[:, lit], values[lit] / values.sum(), float(values.mean()), 0.0)


def _map_with_directions(field: Field, grid: Grid) -> SourceMap | None:
    """The product of a map of positions and a map of directions."""
    dimension = grid.dimension
    angles = velocity.coordinate_count(dimension)
    random = np.random.default_rng(0)
    points = _in_box(grid, random.random((dimension, 2**18)))
    directions = velocity.directions_at(dimension, random.random((angles, 2**18)))
    values = field(points, directions)
    if not values.any():
        return None
    typical = random.choice(values.size, size=48, p=values / values.sum())

    def over_directions(unit: Array) -> Array:
        at = _in_box(grid, unit)
        chosen = np.concatenate([directions[:, typical[:12]], directions[:, :4]], axis=1)
        return np.sum([field(at, np.broadcast_to(v[:, None], at.shape)) for v in chosen.T], axis=0)

    def over_positions(unit: Array) -> Array:
        along = velocity.directions_at(dimension, unit)
        profiles = np.array(
            [field(np.broadcast_to(x[:, None], along.shape), along) for x in points[:, typical].T]
        )
        return np.sum(profiles / values[typical, None], axis=0)

    counts = ((1024,), (64, 64), (16, 16, 16))[dimension - 1]
    position_map = _survey(over_directions, counts, floor=0.02)
    direction_map = _survey(over_positions, ((256,), (32, 32))[angles - 1], floor=0.05)
    if position_map is None or direction_map is None:
        return None
    return SourceMap(position_map, direction_map, None)


def _survey(
    function: Callable[[Array], Array], counts: tuple[int, ...], floor: float
) -> Boxes | None:
    """Probe even boxes, and split those where the function varies most.

    A share `floor` of the probability is spread evenly, so that no point is left out.
    """
    low, size = _even_boxes(counts)
    probes = _probe(function, low, size)
    halves = lattice([np.array([0.0, 0.5])] * len(counts))
    for _ in range(_MOST_LEVELS):
        mean, _, peak, trough = probes
        volume = size.prod(axis=0)
        unevenness = volume * (peak - trough)
        worst = np.argsort(-unevenness, kind="stable")[:_MOST_SPLITS]
        split = worst[unevenness[worst] > _UNEVEN_SHARE * dot(mean, volume)]
        if split.size == 0:
            break
        new_low = (low[:, split, None] + size[:, split, None] * halves[:, None, :]).reshape(
            len(counts), -1
        )
        new_size = np.repeat(size[:, split] / 2, halves.shape[1], axis=1)
        low, size, probes = (
            np.concatenate([np.delete(old, split, axis=1), new], axis=1)
            for old, new in (
                (low, new_low),
                (size, new_size),
                (probes, _probe(function, new_low, new_size)),
            )
        )
    mean, error, peak, _ = probes
    volume = size.prod(axis=0)
    integral = dot(mean, volume)
    if integral == 0:
        return None
    probability = volume * (np.maximum(mean, peak / 3) + floor * integral)
    return Boxes(low, size, probability / probability.sum(), integral, dot(error, volume))


def _probe(function: Callable[[Array], Array], low: Array, size: Array) -> Array:
    """Each box's mean, the error of that mean, and its largest and smallest value."""
    peak = np.zeros(low.shape[1])
    trough = np.full(low.shape[1], np.inf)
    means = []
    for nodes, weights in (gauss_rule(2), _SIMPSON):
        mean = np.zeros(low.shape[1])
        products = lattice([weights] * len(low)).prod(axis=0)
        for node, weight in zip(lattice([nodes] * len(low)).T, products, strict=True):
            values = function(low + size * node[:, None])
            mean += weight * values
            peak, trough = np.maximum(peak, values), np.minimum(trough, values)
        means.append(mean)
    gauss, simpson = means
    # These weights cancel the two rules' fourth-order errors.
    return np.stack([0.6 * gauss + 0.4 * simpson, np.abs(gauss - simpson), peak, trough])
