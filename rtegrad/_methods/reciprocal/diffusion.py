"""The pilot's first part: a rough fluence by diffusion, which has no noise far from the source.

It only steers the paths, so its errors cost time and add no bias.
"""

import math
from typing import Any

import numpy as np

from rtegrad._methods.particles.patches import Patches
from rtegrad._model.arrays import Array, dot
from rtegrad._model.problem import Problem
from rtegrad._sampling.chunks import stop_if_cancelled

_MOST_CELLS, _WIDEST_REACH = 200_000, 50
_CLEAREST = 0.15  # of the mean: light soon leaves a clear layer, where diffusion would keep it
_RESIDUAL, _MOST_ITERATIONS = 1e-13, 2000


def _surface_resistance(problem: Problem, index: Any) -> Any:
    """Three times the transport paths beyond a surface at which diffuse light would reach 0."""
    return 2 * np.maximum(index / problem.medium.outside_index, 1) ** 3.2


def leakage(problem: Problem, reduced_sigma: float) -> float:
    """The absorption that would take diffuse light away as fast as the box's open faces do."""
    grid = problem.grid
    faces = np.bincount(np.array(grid.open_faces, int) // 2, minlength=grid.dimension)
    beyond = _surface_resistance(problem, problem.medium.mean.index) / (3 * reduced_sigma)
    waves = faces * (math.pi / 2) / (grid.extent + faces * beyond)
    return dot(waves, waves) / (grid.dimension * reduced_sigma)


class Diffusion:
    """Finite volumes on blocks of the Jacobian's cells. `homes` has each patch's block."""

    def __init__(self, problem: Problem, patches: Patches, coarsen: int, growth: float) -> None:
        grid, dimension = problem.grid, problem.grid.dimension
        factor = max(coarsen, math.ceil((patches.sizes.sum() / _MOST_CELLS) ** (1 / dimension)))
        shape, spacing = grid.coarse_cells(factor), grid.spacing * factor
        places = patches.centroids[:, :dimension].astype(int).T
        # A smooth surface can pull a centroid out of the cells of the body.
        firsts = np.array(np.unravel_index(patches.coarse_cells, grid.coarse_cells(coarsen)))
        places = np.clip(places, firsts * coarsen, (firsts + 1) * coarsen - 1) // factor
        blocks, self.homes = np.unique(
            np.ravel_multi_index(tuple(places), shape), return_inverse=True
        )
        self._of_cells, self._grid, self.size = patches.of_cells, grid, len(blocks)

        def means(values: Array) -> Array:
            return np.bincount(self.homes, values * patches.sizes) / np.bincount(
                self.homes, patches.sizes
            )

        absorption, index = means(patches.optics[:, 1]), means(patches.optics[:, 2])
        least = max(_CLEAREST * problem.medium.mean.reduced_sigma, 2 / float(grid.extent.max()))
        # With this share of the absorption, the decay is right even where nothing scatters.
        resistance = np.maximum(
            dimension * means(patches.reduced_sigma) + absorption, dimension * least
        )
        reflection = _surface_resistance(problem, index)
        numbers = np.full(shape, self.size)
        numbers.flat[blocks] = np.arange(self.size)
        self._diagonal = np.maximum(absorption - growth * index, 1e-4 * least)
        self._couplings, self._width = [], float(spacing.min())
        self._is_at_surface = np.zeros(self.size, bool)
        for axis, side in np.ndindex(dimension, 2):
            beside, width = np.roll(numbers, 1 - 2 * side, axis), spacing[axis]
            if not grid.periodic[axis]:
                mirror = 2 * axis + side in grid.mirrors
                np.moveaxis(beside, axis, 0)[-side] = (
                    np.moveaxis(numbers, axis, 0)[-side] if mirror else self.size
                )
            inside = (neighbours := beside.flat[blocks]) < self.size
            neighbours = np.where(inside, neighbours, 0)
            self._is_at_surface |= ~inside
            beyond = np.where(inside, resistance[neighbours] * width / 2, reflection)
            conductance = 1 / (width * (resistance * width / 2 + beyond))
            self._diagonal += conductance
            self._couplings.append((neighbours, conductance * inside))

    def around(self, patches: Array, reach: float) -> Array:
        """Which blocks are within about `reach` of the marked patches."""
        return self._widened(np.bincount(self.homes, patches, self.size) > 0, reach)

    def near_surface(self, depth: float) -> Array:
        """Which blocks reach to within about `depth` of the surface."""
        return self._widened(self._is_at_surface, max(depth - 1.5 * self._width, 0))

    def _widened(self, near: Array, reach: float) -> Array:
        for _ in range(math.ceil(min(reach / self._width, _WIDEST_REACH)) * bool(near.any())):
            near = near | np.any(
                [near[beside] & (joins > 0) for beside, joins in self._couplings], axis=0
            )
        return near

    def spread(self, points: Array, directions: Array, masses: Array) -> Array:
        """The share of the mass that starts in each block."""
        nudged = points + directions * (1e-6 * self._grid.spacing[:, None])
        patches = self._of_cells[self._grid.locate(nudged)]
        inside = patches < len(self.homes)
        shares = np.bincount(self.homes[patches[inside]], np.abs(masses[inside]), self.size)
        return shares / (shares.sum() or 1)

    def solve(self, source: Array) -> Array:
        """Conjugate gradients. SciPy's use BLAS, whose threads would change the last bits."""
        from scipy import sparse

        columns, values = (
            np.stack(part, axis=1).ravel() for part in zip(*self._couplings, strict=True)
        )
        starts = np.arange(self.size + 1) * len(self._couplings)
        coupling = sparse.csr_array((values, columns, starts), shape=(self.size, self.size))
        fluence, residual = np.zeros(self.size), source.copy()
        step = residual / self._diagonal
        first = size = dot(residual, step)
        for _ in range(_MOST_ITERATIONS):
            if size <= _RESIDUAL**2 * first:
                break
            stop_if_cancelled()
            image = self._diagonal * step - coupling @ step
            length = size / dot(step, image)
            fluence += length * step
            residual -= length * image
            eased = residual / self._diagonal
            before, size = size, dot(residual, eased)
            step = eased + size / before * step
        return np.maximum(fluence, _RESIDUAL * fluence.max() or 1)
