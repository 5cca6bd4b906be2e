"""What a refinement changed, and how much error that says is left."""

import math
from dataclasses import dataclass

from rtegrad._methods.estimate import Estimate
from rtegrad._model.arrays import norm
from rtegrad._model.grid import Grid

# The error that is left, over the last change. It is a third at second order, and up to 0.8 was
# seen beside jumps, voids and detectors. Changes that shrink slowly raise it.
_LEAST_TAIL, _MOST_TAIL = 0.8, 3.0
_FASTEST_FALL = 8  # of a few numbers' change in one refinement; a faster one may be chance
_FEWEST_CELLS = 8  # of a field


@dataclass(frozen=True)
class Change:
    """Of one of the arrays that a tolerance judges."""

    size: float  # relative to the array
    is_field: bool  # and not a few numbers, which may agree by chance

    def error_left(self, earlier: "Change | None") -> float:
        """In the finer of the two answers, given the change of the refinement before, if any."""
        if earlier is None or math.isinf(earlier.size):
            return _LEAST_TAIL * self.size if self.is_field else math.inf
        size = self.size if self.is_field else max(self.size, earlier.size / _FASTEST_FALL)
        tail = size / (earlier.size - size) if earlier.size > size else math.inf
        return size * min(max(tail, _LEAST_TAIL), _MOST_TAIL)


def changes(coarse: Estimate, fine: Estimate, grid: Grid) -> list[Change]:
    return [
        Change(
            norm(after.value - before.value) / size if (size := norm(after.value)) else math.inf,
            after.value.shape[: grid.dimension] == grid.cells and grid.size >= _FEWEST_CELLS,
        )
        for before, after in zip(coarse.judged, fine.judged, strict=True)
    ]
