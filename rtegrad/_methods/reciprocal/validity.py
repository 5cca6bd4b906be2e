"""Where each of reciprocal's estimators holds. No other module knows.

Products of moments need light that is nearly the same in all directions, and that changes little
across a cell and a step in time. A channel is judged before it is sampled, by the curve that
diffusion gives it. The readings that fail are retraced, which needs none of that. The limits were
set with `benchmarks/sweep`, and docs/jacobian.md has the biases that remain.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rtegrad._measurements.readings import Readings
from rtegrad._methods.estimate import Request
from rtegrad._methods.particles.patches import CLEAR, Patches
from rtegrad._methods.particles.tracing import ABSORPTION, SIGMA
from rtegrad._methods.reciprocal.diffusion import leakage
from rtegrad._methods.reciprocal.timing import Timing
from rtegrad._model.arrays import Array, dot
from rtegrad._model.problem import Problem
from rtegrad._model.sources import FieldSource
from rtegrad._model.statistics import Measured

# Light's directness is the absorption, over the reduced sigma, that would make it as directed. A
# cell's width is in lengths over which the light fades by e. These pairs are for the maps in sigma
# and in absorption. The first is a difference between directions, and so fails sooner.
_MOST_DIRECTNESS, _WIDEST_CELL = np.array([[0.06], [0.25]]), np.array([[1.0], [1.3]])
_FORGIVEN = np.array([[0.5], [0.0]])  # of the tissue's own absorption, which P_2 allows for
_LEAKING = np.array(
    [[2.0], [1.0]]
)  # a thin body's leakage is at its surface, where P_2 is left out
SHORTCUT_DIRECTNESS = 0.1  # of a tissue's own absorption, up to which the shortcut holds
_MOST_CLEAR_SHARE = 0.25
_MOST_TIMING_ERROR = 0.01
# The midway method needs this much room between the two. A fit's samples are too small to count
# a small detector, so it takes a larger bias.
_MIDWAY_DEPTHS, _MIDWAY_CELLS, _MIDWAY_CELLS_FOR_FITS = 12, 8, 5
_MOST_CLEAR_SHARE_MIDWAY = 1e-3
_NEAR_DEPTHS = 6  # transport paths, within which even a fit's sample has many to retrace
SMALL_DETECTOR = 1 / 8  # its radius, over its distance
_BIAS, _STANDARD_ERRORS = 0.03, 5
_DISTANCES, _LENGTHS = 16, 400  # at which diffusion's curve is evaluated
BIAS_NOTE = "reciprocal has small biases that its error bars leave out; see docs/jacobian.md."
CHECK = "Check with the method coupled"


@dataclass(frozen=True, eq=False)
class Geometry:
    """What decides a link's biases, in the tissue that it is sensitive to."""

    problem: Problem
    experiment: int
    number: int  # of its detector
    distances: Array  # between points of its source and of its detector; empty without one
    cell: float
    absorption: float
    index: float
    reduced_sigma: float
    clear_share: float

    @classmethod
    def of(
        cls,
        problem: Problem,
        ends: tuple[int, int, Array],
        coarsen: int,
        patches: Patches,
        chosen: Array,
        shares: Array,
    ) -> "Geometry":
        """`ends` are the first three fields, and `shares` the `chosen` patches' sensitivity."""
        absorption, index = (dot(shares, patches.optics[chosen, n]) for n in (1, 2))
        reduced = patches.reduced_sigma[chosen]
        typical, cell = dot(shares, reduced), float(problem.grid.spacing.max()) * coarsen
        clear_share = float(shares[reduced < CLEAR * typical].sum())
        return cls(problem, *ends, cell, absorption, index, typical, clear_share)

    @property
    def free_path(self) -> float:
        return 1 / self.reduced_sigma if self.reduced_sigma else math.inf

    @cached_property
    def gap(self) -> float:
        """The least distance from a spot of light to its detector, or 0 for other light."""
        source = self.problem.experiments[self.experiment].source
        if not len(self.distances) or isinstance(source, FieldSource):
            return 0.0
        if getattr(source, "entry", "inside") == "outside":
            return 0.0
        return float(self.from_detector(np.array([source.position]))[0]) - self._source_reach

    def from_source(self, points: Array) -> Array:
        source = self.problem.experiments[self.experiment].source
        assert not isinstance(source, FieldSource)
        distances = self.problem.grid.distances(points, np.array(source.position))
        return np.maximum(distances - self._source_reach, 0)

    def from_detector(self, points: Array) -> Array:
        position, outer, inner = (part[self.number] for part in self._readings.detectors[:3])
        distances = self.problem.grid.distances(points, position)
        return np.maximum(np.maximum(distances - outer, inner - distances), 0)

    def rises_until(self, rate: float) -> float:
        """The optical length up to which a diffuse pulse's logarithm rises faster than this."""
        dimension, loss = self.problem.grid.dimension, self.absorption + rate * self.index
        power, spread = dimension / 2 + 1, dimension * self.gap**2 / (4 * self.free_path)
        return 2 * self.index * spread / (power + math.sqrt(power**2 + 4 * loss * spread))

    def holds_for_fields(self) -> bool:
        """Whether products give the gradient of a misfit of the fluence, which has no detector."""
        loss = math.hypot(self.absorption, self.index * self.problem.wavenumbers.max(initial=0))
        return self._is_diffuse and bool(np.all(self._judged(np.array([loss * self.free_path]))))

    def retraced(self, timing: Timing, request: Request) -> tuple[Array, bool]:
        """What to retrace, shaped (sigma and absorption, readings or their two parts).

        Also whether products are then used where the map in absorption does not hold.
        """
        readings, problem = self._readings, self.problem
        count = math.prod(readings.shape[1:])
        if not self.reduced_sigma:
            return np.ones((2, count), bool), False
        lengths, light, directed = self._curve()
        shares = readings.shares(lengths)
        if problem.frequencies:
            shares = shares.view(complex)
        elif request.is_for_fit:
            shares = shares.sum(axis=1, keepdims=True)
        exact = np.einsum("l,lr->r", light, shares)
        with np.errstate(divide="ignore", invalid="ignore"):
            is_even, is_resolved = self._judged(
                np.abs(np.einsum("l,lr->r", directed, shares) / exact)
            )
        holds, is_biased = is_even & is_resolved & self._is_diffuse, False
        if request.is_for_fit:
            # Noise harms a fit more than a bias does, and its small sample retraces few paths.
            is_near = problem.is_steady and self.distances.min() < _NEAR_DEPTHS * self.free_path
            if not is_near or self.has_small_detector:
                used = is_even[ABSORPTION] | (not is_near)
                holds[:], is_biased = used, (used > holds[ABSORPTION]).any()
        elif not problem.is_steady:
            mixing = timing.mixing(problem, self.experiment)
            stepped = np.einsum("gt,t->g", mixing, timing.at_steps(lengths, light))
            holds &= np.abs(stepped - exact) <= _MOST_TIMING_ERROR * np.abs(exact)
        if not request.wants_sigma:
            holds[SIGMA] = holds[ABSORPTION]
        return np.repeat(~holds, count // holds.shape[1], axis=1), bool(is_biased)

    @property
    def has_small_detector(self) -> bool:
        """Whether it is too small, for its distance, for a fit's sample to count its light."""
        return bool(self._readings.detectors.radii[self.number] < SMALL_DETECTOR * self.gap)

    def reads_midway(self, for_fit: bool) -> bool:
        """Whether the midway method gives the readings, if products hold at all."""
        cells = _MIDWAY_CELLS_FOR_FITS if for_fit else _MIDWAY_CELLS
        room = max(cells * self.cell, _MIDWAY_DEPTHS * self.free_path)
        is_plain = self.problem.is_steady and self.clear_share <= _MOST_CLEAR_SHARE_MIDWAY
        return is_plain and self.gap >= room

    @property
    def _readings(self) -> Readings:
        readings = self.problem.experiments[self.experiment].measurement
        assert isinstance(readings, Readings)
        return readings

    @property
    def _source_reach(self) -> float:
        """A bound on the spot's radius, where it lies on the surface."""
        return 2 * getattr(self.problem.experiments[self.experiment].source, "breadth", 0.0)

    @property
    def _is_diffuse(self) -> bool:
        return self.reduced_sigma > 0 and self.clear_share <= _MOST_CLEAR_SHARE

    def _judged(self, directness: Array) -> tuple[Array, Array]:
        """For each map: whether the light is even enough in angle, and the cells small enough."""
        leak = leakage(self.problem, self.reduced_sigma) * self.free_path
        total = np.maximum(directness, leak)
        fading = self.reduced_sigma * np.sqrt(self.problem.grid.dimension * total)
        own = np.minimum(self.absorption * self.free_path, directness) * self.problem.is_steady
        judged = np.maximum(directness - _FORGIVEN * own, _LEAKING * leak)
        return judged <= _MOST_DIRECTNESS, self.cell * fading <= _WIDEST_CELL

    def _curve(self) -> tuple[Array, Array, Array]:
        """Optical lengths, diffusion's light after each, and that light times its directness."""
        problem, dimension, free_path = self.problem, self.problem.grid.dimension, self.free_path
        counts, edges = np.histogram(np.log(np.maximum(self.distances, free_path)), _DISTANCES)
        distances = np.exp((edges[1:] + edges[:-1]) / 2)[:, None]
        last = problem.path_length / self.index
        if problem.is_steady:
            bounds = np.geomspace(min(distances[0, 0], last / 2), last, _LENGTHS + 1)
        else:
            bounds = np.linspace(0, last, 5 * _LENGTHS + 1)
        lengths, loss = (bounds[1:] + bounds[:-1]) / 2, self.absorption
        if not problem.is_steady:
            loss += leakage(problem, self.reduced_sigma)
        directness = dimension / 4 * (distances / lengths) ** 2
        logarithms = -directness * lengths / free_path - loss * lengths
        logarithms -= (dimension / 2 + 1) * np.log(lengths)
        light = counts[:, None] * np.exp(logarithms - logarithms.max()) * np.diff(bounds)
        return lengths * self.index, light.sum(axis=0), (light * directness).sum(axis=0)


def mismatch(by_products: Array, by_paths: Array) -> bool:
    """Whether replicates of a sum of the Jacobian miss those of the paths that were detected.

    Each is shaped (replicates, readings).
    """
    found, counted = Measured.mean_of(by_products - by_paths), Measured.mean_of(by_paths)
    size, miss = np.abs(counted.value), np.abs(found.value)
    is_sure = (miss > _STANDARD_ERRORS * found.stderr) & (counted.stderr < size / 10)
    return bool(np.any(is_sure & (miss > _BIAS * size)))
