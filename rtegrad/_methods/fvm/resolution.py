"""Whether the cells and ordinates hold all of a source or a weight."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from rtegrad._methods.fvm.scheme import Discretization
from rtegrad._model.arrays import Array, dot
from rtegrad._model.fields.averages import refine_averages
from rtegrad._model.fields.field import CellField, Field, bin_averages, cell_averages
from rtegrad._model.grid import Grid

_MOST_BLOCKS = (128, 16, 8)  # along an axis
_MOST_MISSED = 0.02


@dataclass(frozen=True)
class Missed:
    """The share of a field that a scheme misses or misplaces."""

    name: str
    share: float
    uses_velocity: bool

    @property
    def warnings(self) -> list[str]:
        if self.share <= _MOST_MISSED:
            return []
        parts, keys = "grid does", "solver.fvm.refine"
        if self.uses_velocity:
            parts, keys = "grid or the set of directions does", f"{keys} or solver.fvm.velocities"
        return [
            f"The {parts} not resolve the {self.name}: fvm misses or misplaces {self.share:.0%} of "
            f"it, so the result is biased. Raise {keys}, or use the method coupled."
        ]


def missed_part(
    name: str, field: Field, sampled: Array, discrete: Discretization, density: Array | None = None
) -> Missed:
    """Compare `sampled` with the field's true means, on blocks weighted by the `density`."""
    if isinstance(field, CellField):
        return Missed(name, 0.0, False)
    grid = discrete.grid
    most = _MOST_BLOCKS[grid.dimension - 1]
    blocks = tuple(max(n for n in range(1, most + 1) if count % n == 0) for count in grid.cells)
    split = [size for n, count in zip(blocks, grid.cells, strict=True) for size in (n, count // n)]

    def on_blocks(values: Array) -> Array:
        return values.reshape(split).mean(axis=tuple(range(1, len(split), 2)))

    true = _true_means(field, replace(grid, cells=blocks))
    held, size = (
        on_blocks(np.einsum("cv,v->c", values, discrete.ordinates.weights))
        for values in (sampled, np.abs(sampled))
    )
    importance = np.ones(blocks) if density is None else on_blocks(np.abs(density))
    missed = dot(importance, np.abs(held - true))
    whole = dot(importance, np.maximum(size, np.abs(true)))
    return Missed(name, missed / whole if whole else 0.0, field.uses_velocity)


@functools.lru_cache(maxsize=32)
def _true_means(field: Field, blocks: Grid) -> Array:
    """Over all directions."""
    rough = bin_averages(field, blocks, 8) if field.uses_velocity else cell_averages(field, blocks)
    means = refine_averages(field, blocks, rough, quickly=True).means
    return means.mean(axis=-1) if field.uses_velocity else means
