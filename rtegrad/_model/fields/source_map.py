"""A piecewise-constant likeness of f_in, to draw particles from.

Particles are weighted by f_in over this likeness, so its errors cost variance and not bias.
"""

import functools
from dataclasses import dataclass

import numpy as np

from rtegrad._model import velocity
from rtegrad._model.arrays import Array, dot, lattice
from rtegrad._model.fields.field import CellField, Field
from rtegrad._model.fields.survey import MOST_ROUNDS, Survey
from rtegrad._model.grid import Grid

_ISOTROPIC_BOXES = ((1024,), (128, 128), (32, 32, 32))
_DIRECTED_BOXES = ((256, 32), (32, 32, 16), (4, 4, 4, 4, 8))
_MOST_SPLITS = 2**15
_UNEVEN_SHARE = 2e-4  # a box is split when f varies across it by this share of the whole mass
_FAINTEST_SHARE = 1e-9  # of a feature that is looked for
_MOST_WEIGHT = 1000  # of a particle, over the mean, if the error bars are to hold


@dataclass(frozen=True, eq=False)
class SourceMap:
    """A probability density that is constant on each of some boxes in the unit cube.

    The cube's axes are the position's, and then the direction's if f_in depends on it.
    """

    low: Array  # (axes, boxes)
    size: Array
    probability: Array
    mass: float | None  # None where quadrature may be wrong in the sixth digit
    resolved: bool = True  # no part of f_in can be drawn too rarely

    @property
    def density(self) -> Array:
        return self.probability / self.size.prod(axis=0)

    @property
    def filled_share(self) -> float:
        """The share of the cube that the density effectively covers."""
        return 1 / dot(self.probability, self.density)


@functools.lru_cache(maxsize=32)
def map_source(field: Field, grid: Grid) -> SourceMap | None:
    """Survey f_in, which is not negative. Returns None if it has no mass."""
    whole = grid.volume * velocity.measure(grid.dimension)
    if isinstance(field, CellField):
        return _map_cells(field, whole)
    counts = (_DIRECTED_BOXES if field.uses_velocity else _ISOTROPIC_BOXES)[grid.dimension - 1]
    survey = Survey(field, grid, counts, _MOST_SPLITS)
    columns = survey.volume, survey.mean, survey.error, survey.peak, survey.trough, survey.hidden
    for _ in range(MOST_ROUNDS):
        boxes = survey.leaves
        volume, mean, error, peak, trough, hidden = (column[boxes] for column in columns)
        integral, spread = dot(mean, volume), peak - trough
        faint = (hidden > spread) & (volume * hidden > _FAINTEST_SHARE * integral)
        enough = _UNEVEN_SHARE * integral
        if not survey.split(boxes, volume * (spread + 10 * hidden) + enough * faint, enough):
            break
    if integral == 0:
        return None
    # A share is spread evenly, so that no point is left out.
    floor = 2e-3 if field.has_bounds else 0.02
    seen = volume * (np.maximum(mean, peak / 3) + floor * integral)
    # Loose bounds must not take all the particles from what is known to be there.
    unseen = np.minimum(volume * hidden / 3, integral)
    probability = seen + unseen / max(1, unseen.sum() / (2 * seen.sum()))
    # A feature with little of the mass still gets enough particles to show in the error bars.
    features = np.minimum(volume * (spread + hidden), integral) * (boxes >= survey.roots)
    if features.any():
        probability += features * (0.05 * probability.sum() / features.sum())
    probability /= probability.sum()
    heaviest = np.max(volume * (peak + hidden) / probability) / integral
    resolved = heaviest <= _MOST_WEIGHT and survey.unfound() <= 1e-3 * integral
    # The error of a smooth box is far below its estimate; that of a jump or a kink is not.
    doubt = hidden + error * np.where(error > 0.01 * spread, 1, 1e-3)
    known = field.has_bounds and not field.uses_velocity and dot(doubt, volume) <= 1e-8 * integral
    mass = integral * whole if known else None
    return SourceMap(survey.low[:, boxes], survey.size[:, boxes], probability, mass, bool(resolved))


def _map_cells(field: CellField, whole: float) -> SourceMap | None:
    values, cells = field.values.ravel(), field.grid.cells
    if not values.any():
        return None
    low = lattice([np.arange(count) / count for count in cells])[:, values > 0]
    size = np.ones_like(low) / np.array(cells)[:, None]
    return SourceMap(low, size, values[values > 0] / values.sum(), float(values.mean()) * whole)
