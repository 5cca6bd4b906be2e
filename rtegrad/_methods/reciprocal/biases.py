"""Where `reciprocal` is likely to be biased by over 3%. docs/jacobian.md has the figures."""

import math
from collections.abc import Iterator

import numpy as np

from rtegrad._methods.reciprocal.patches import CLEAR
from rtegrad._methods.reciprocal.plan import Link, Plan
from rtegrad._model.arrays import Array, dot
from rtegrad._model.sources import FieldSource
from rtegrad._model.statistics import Measured

_MOST_CLEAR_SHARE = 0.25
_FEWEST_DEPTHS, _FEWEST_CELLS = 5.0, 3.0  # from a source to its detector
_WIDEST_CELL = 1.2  # lengths over which diffuse light fades by e
_BIAS, _STANDARD_ERRORS = 0.03, 5
BIAS_NOTE = "reciprocal has small biases that its error bars leave out; see docs/jacobian.md."
CHECK = "Check with the method coupled"


class Geometry:
    """The lengths that decide a link's biases, in the tissue that it is sensitive to."""

    def __init__(self, plan: Plan, link: Link) -> None:
        self._grid, patches = plan.problem.grid, plan.stage.patches
        experiment = plan.problem.experiments[link.experiment]
        self._source, self._number = experiment.source, link.number
        self._detectors = experiment.measurement.detectors
        absorption, index = (dot(link.shares, patches.optics[link.patches, n]) for n in (1, 2))
        reduced = patches.reduced_sigma[link.patches]
        typical = dot(link.shares, reduced)
        self.free_path = 1 / typical if typical else math.inf
        self.clear_share = float(link.shares[reduced < CLEAR * typical].sum())
        self.cell = float(self._grid.spacing.max()) * plan.coarsen
        loss = math.hypot(absorption, index * plan.problem.wavenumbers.max(initial=0))
        self.fading = math.sqrt(loss * (self._grid.dimension * typical + loss))
        self.gap, self.span = 0.0, float(self._grid.extent.min())
        if self._detectors is not None and not isinstance(self._source, FieldSource):
            self.span = float(self.from_detector(np.array([self._source.position]))[0])
            if getattr(self._source, "entry", "inside") != "outside":
                self.gap = self.span - self._source_reach
            self.span += (
                self._detectors.radii[link.number] - self._detectors.inner_radii[link.number]
            )

        self._absorption, self._index = absorption, index

    def rises_until(self, rate: float) -> float:
        """The optical length up to which a diffuse pulse's logarithm rises faster than this."""
        dimension, loss = self._grid.dimension, self._absorption + rate * self._index
        power, spread = dimension / 2 + 1, dimension * self.gap**2 / (4 * self.free_path)
        return 2 * self._index * spread / (power + math.sqrt(power**2 + 4 * loss * spread))

    @property
    def _source_reach(self) -> float:
        """A bound on the spot's radius, where it lies on the surface."""
        return 2 * getattr(self._source, "breadth", 0.0)

    def from_source(self, points: Array) -> Array:
        assert not isinstance(self._source, FieldSource)
        distances = self._grid.distances(points, np.array(self._source.position))
        return np.maximum(distances - self._source_reach, 0)

    def from_detector(self, points: Array) -> Array:
        assert self._detectors is not None
        position, outer, inner = (part[self._number] for part in self._detectors[:3])
        distances = self._grid.distances(points, position)
        return np.maximum(np.maximum(distances - outer, inner - distances), 0)

    def faults(self) -> Iterator[str]:
        """Each continues "The result may be biased by over 3%, as"."""
        if self.span < _FEWEST_DEPTHS * self.free_path:
            yield f"the light crosses too few transport free paths to be diffuse. {CHECK}."
        elif self.clear_share > _MOST_CLEAR_SHARE:
            yield f"much of the light crosses clear tissue, where it is not diffuse. {CHECK}."
        if self.span < _FEWEST_CELLS * self.cell or self.cell * self.fading > _WIDEST_CELL:
            yield "the light changes too much within a cell. Use smaller cells."


def mismatch(by_products: Array, by_paths: Array) -> bool:
    """Whether replicates of a sum of the Jacobian miss those of the paths that were detected.

    Each is shaped (replicates, readings), and a faint reading is judged against the brightest.
    """
    found, counted = Measured.mean_of(by_products - by_paths), Measured.mean_of(by_paths)
    size = np.maximum(np.abs(counted.value), np.abs(counted.value).max() / 10)
    sure = np.abs(found.value) - _STANDARD_ERRORS * found.stderr > 0
    return bool(np.any(sure & (np.abs(found.value) > _BIAS * size) & (counted.stderr < size / 10)))
