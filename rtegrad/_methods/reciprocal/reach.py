"""A guess, before any pilot, at how many patches the optodes will tally."""

import math

import numpy as np

from rtegrad._model.problem import Problem
from rtegrad._model.sources import FieldSource

_FADINGS = 11  # e-folds by which a way round may be fainter than the straight one, and be kept
_PROBES = 20_000
_MIXED = 1.5  # patches to a coarse cell of a labelled volume


def likely_patches(problem: Problem, coarsen: int) -> tuple[int, int]:
    """Of all optodes together, and of the one that has the most."""
    grid, medium = problem.grid, problem.medium
    cells = np.arange(grid.size) if medium.body is None else np.flatnonzero(medium.body)
    if medium.labels is not None:
        patches = len(cells) * min(_MIXED / coarsen**grid.dimension, 1)
    elif np.ndim(medium.index) or np.ndim(medium.anisotropy):  # each cell may then be a patch
        patches = len(cells)
    else:
        patches = math.prod(grid.coarse_cells(coarsen))
    probes = np.unravel_index(np.random.default_rng(0).choice(cells, _PROBES), grid.cells)
    points = grid.low + (np.array(probes).T + 0.5) * grid.spacing
    fading = math.sqrt(grid.dimension * medium.mean.absorption * medium.mean.reduced_sigma)
    detour = _FADINGS / fading if fading and problem.is_steady else math.inf
    reached: dict[object, np.ndarray] = {}
    for number, one in enumerate(problem.experiments):
        if (detectors := one.measurement.detectors) is None:
            for key in range(1 + max(len(problem.frequencies), 1)):
                reached[number, key] = np.ones(_PROBES, bool)
            continue
        for detector in np.flatnonzero(detectors.in_use).tolist():
            near = np.ones(_PROBES, bool)
            if not isinstance(one.source, FieldSource):
                ends = np.array([one.source.position, detectors.positions[detector]])
                ways = grid.distances(points, ends[0]) + grid.distances(points, ends[1])
                near = ways < math.dist(*ends) + detour + 2 * detectors.radii[detector]
            for optode in (number, detectors.identity(detector)):
                reached[optode] = reached.get(optode, False) | near
    shares = [float(one.mean()) for one in reached.values()]
    return int(sum(shares) * patches), int(max(shares) * patches)
