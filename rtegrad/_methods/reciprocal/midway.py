"""The reading as the flow of f u through a thick surface between a source and its detector.

This is the midway method of Serov, John and Hoogenboom. It has less noise than counting what
leaves at the detector, as neither field has to go all the way.
"""

import numpy as np

from rtegrad._methods.reciprocal.plan import Link, Plan
from rtegrad._model.arrays import Array

_MARGIN = 0.15  # of the way, at each end, where the step is flat


def step_gradient(plan: Plan, link: Link) -> Array:
    """Of a step from 0 at the source to 1 at the detector, in each of the link's patches."""
    grid, patches, geometry = plan.problem.grid, plan.stage.patches, link.geometry

    def step(points: Array) -> Array:
        behind, ahead = geometry.from_source(points), geometry.from_detector(points)
        way = np.clip((behind / (behind + ahead) - _MARGIN) / (1 - 2 * _MARGIN), 0, 1)
        return way * way * (3 - 2 * way)

    centres = grid.low + patches.centroids[link.patches, : grid.dimension] * grid.spacing
    gradient = np.empty_like(centres)
    for axis, unit in enumerate(np.eye(grid.dimension)):
        half = 3**0.5 / patches.sharpness[link.patches, axis] * grid.spacing[axis]
        shift = half[:, None] * unit
        gradient[:, axis] = (step(centres + shift) - step(centres - shift)) / (2 * half)
    return gradient
