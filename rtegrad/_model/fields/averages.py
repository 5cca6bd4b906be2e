"""A field's means on cells and velocity bins, refined where a fixed rule misses a feature."""

import math
from dataclasses import dataclass, replace

import numpy as np

from rtegrad._model import velocity
from rtegrad._model.arrays import Array, dot
from rtegrad._model.fields.field import Field
from rtegrad._model.fields.survey import MOST_ROUNDS, Survey
from rtegrad._model.grid import Grid

_MOST_ROOTS = 2**16  # in one survey, which bounds the memory
_ALL_SPLITS = 2**18
_FEWEST_SPLITS, _MOST_SPLITS = 2**10, 2**16  # in one survey
_EXACT = 1e-8  # a box's error, over its cell's value, that is not worth a split
_GOOD, _COARSE, _POOR = 1e-3, 5e-3, 0.05  # errors, over the values of the cells


@dataclass(frozen=True, eq=False)
class Averages:
    means: Array
    peaks: Array  # the largest value seen in each refined cell, and the mean in the others
    resolved: bool


def refine_averages(field: Field, grid: Grid, rough: Array, quickly: bool = False) -> Averages:
    """Correct `rough`, shaped (*cells) or (*cells, bins), where it is in doubt."""
    dimension = grid.dimension
    bins = velocity.bin_shape(dimension, rough.shape[-1]) if rough.ndim > dimension else ()
    # One cell stands for all along an axis that the field does not depend on.
    kept = tuple(slice(None if field.uses_axis(axis) else 1) for axis in range(dimension))
    means = np.array(rough[kept])
    peaks = means.copy()
    floor = 0.1 * float(np.abs(means).mean())
    pieces = _pieces([slice(0, count) for count in means.shape[:dimension]], math.prod(bins))
    budget = _ALL_SPLITS // (4 if len(bins) == 2 else 1)  # splits are dear in five coordinates
    splits = min(max(budget // len(pieces), _FEWEST_SPLITS), _MOST_SPLITS)
    spacing, totals = grid.extent / means.shape[:dimension], np.zeros(2)
    for piece in pieces:
        edges = grid.low + spacing * np.array([(part.start, part.stop) for part in piece]).T
        box = replace(grid, bounds=tuple(zip(*edges, strict=True)))
        survey = Survey(field, box, means[piece].shape[:dimension] + bins, splits, lean=True)
        totals += _refine(survey, means[piece], peaks[piece], floor, quickly)
    means, peaks = (np.broadcast_to(values, rough.shape) for values in (means, peaks))
    return Averages(
        np.require(means, requirements=["C", "W"]), peaks, totals[0] <= _POOR * totals[1]
    )


def _pieces(parts: list[slice], bins: int) -> list[tuple[slice, ...]]:
    counts = [part.stop - part.start for part in parts]
    if math.prod(counts) <= max(_MOST_ROOTS // bins, 1):
        return [tuple(parts)]
    axis = counts.index(max(counts))
    middle = parts[axis].start + counts[axis] // 2
    halves = slice(parts[axis].start, middle), slice(middle, parts[axis].stop)
    return [p for half in halves for p in _pieces([*parts[:axis], half, *parts[axis + 1 :]], bins)]


def _refine(
    survey: Survey, means: Array, peaks: Array, floor: float, quickly: bool
) -> tuple[float, float]:
    """Rewrite the doubtful cells. Returns their summed error, and what to compare it with."""
    cells = survey.roots
    allowed = (_COARSE if quickly else _GOOD) * (np.abs(means.ravel()) + floor)
    for _ in range(MOST_ROUNDS):
        doubtful = survey.error[:cells] + survey.hidden[:cells] > allowed
        if not doubtful.any():
            return 0.0, 0.0
        boxes = survey.leaves
        boxes = boxes[doubtful[survey.root[boxes]]]
        cell, share = survey.root[boxes], survey.volume[boxes] * cells
        refined = np.bincount(cell, share * survey.mean[boxes], cells)
        scale = np.bincount(cell, share * np.abs(survey.mean[boxes]), cells) + floor + 1e-150
        # The errors of boxes that a jump crosses are overstated, and mostly cancel.
        doubt = survey.error[boxes] / 4 + survey.hidden[boxes]
        error, total = dot(doubt, share), float(scale[doubtful].sum())
        spent = quickly or survey.count - cells > 2 * _FEWEST_SPLITS
        if spent and error <= (_COARSE if quickly else _GOOD) * total:
            break
        if not survey.split(boxes, doubt * share / scale[cell], _EXACT):
            break
    was_split = np.bincount(cell, minlength=cells) > 1
    changed = was_split.reshape(means.shape)
    highest = refined.copy()
    np.maximum.at(highest, cell, survey.peak[boxes])
    means[changed], peaks[changed] = refined[was_split], highest[was_split]
    return error + 5 * cells * survey.unfound(), total


def smeared_depth(found: Averages, grid: Grid) -> float:
    """The largest optical depth that a cell gets from a feature much narrower than itself."""
    if not (found.peaks > found.means).any():
        return 0.0
    lowest = highest = found.means
    for axis in range(grid.dimension):
        lowest = np.minimum.reduce([np.roll(lowest, shift, axis) for shift in (-1, 0, 1)])
        highest = np.maximum.reduce([np.roll(highest, shift, axis) for shift in (-1, 0, 1)])
    # At the edge of something broad, a neighbour is as high as the peak.
    narrow = found.peaks - lowest > 3 * (highest - lowest)
    return float(np.max(narrow * (found.means - lowest)) * grid.spacing.max())
