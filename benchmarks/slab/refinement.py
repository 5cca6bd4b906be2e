"""Refines a slab's solution until it is precise enough, and says how precise it is."""

import numpy as np

from benchmarks.slab.description import QUANTITIES, Answer, Estimate, Slab
from benchmarks.slab.solver import Angles, Grids, solve

# An odd count of azimuths would hold a direction that never moves along the wave.
ANGLES = (Angles((5, 3), 4), Angles((6, 4), 6), Angles((8, 5), 8), Angles((12, 7), 12))
GRIDS = (
    Grids(40, 26, 8.2, 0.01),
    Grids(56, 38, 9, 0.006),
    Grids(80, 54, 10, 0.003),
    Grids(110, 72, 11.5, 0.002),
)
# A refinement cuts the error several times, so what is left is a share of the last change.
SHARE_LEFT = 0.4
# Two resolutions may agree by chance, so no error is said to be less than this share of its value.
LEAST_ERROR = 0.001


def answer(slab: Slab, tolerance: float = 0.01) -> Answer:
    """Each of QUANTITIES with its error, which may miss the relative `tolerance` in hard cases.

    Steady light takes about a second, and gates on discs or rings take 5 to 20 seconds. Light
    that has faded by much more than e^12 on its way is lost in the errors of the transforms.
    """
    base = solve(slab, ANGLES[0], GRIDS[0])
    # Fine angles on fine grids would be dear. Their errors are small and add, so each is refined
    # with the other left coarse.
    ladders = (
        (solve(slab, angles, GRIDS[0]) for angles in ANGLES[1:]),
        (solve(slab, ANGLES[0], grids) for grids in GRIDS[1:]),
    )
    values, errors = base, np.zeros(base.shape)
    for ladder in ladders:
        coarse = base
        for fine in ladder:
            left, coarse = SHARE_LEFT * abs(fine - coarse), fine
            if relative_errors(slab, _named(fine, left)).max() <= tolerance:
                break
        values, errors = values + fine - base, np.hypot(errors, left)
    return _named(values, np.maximum(errors, LEAST_ERROR * abs(values)))


def relative_errors(slab: Slab, found: Answer) -> np.ndarray:
    """The derivative in sigma passes through 0, so its scale is at least 0.2 reading / sigma."""
    scales = {name: abs(one.value) for name, one in found.items()}
    scales["sigma"] = np.maximum(scales["sigma"], 0.2 * scales["reading"] / slab.sigma)
    return np.array([found[name].error / scales[name] for name in QUANTITIES])


def _named(values: np.ndarray, errors: np.ndarray) -> Answer:
    return dict(zip(QUANTITIES, map(Estimate, values, errors), strict=True))
