"""Where adjoint light starts: in from a detector, or from a misfit's residual in every cell.

The payoff is u(x, v) = psi(x, -v) / n^(dimension - 1), where psi is the radiance of this light.
"""

import math

import numpy as np

from rtegrad._kernels.launching import Launch
from rtegrad._kernels.simd.lanes import WIDTH
from rtegrad._kernels.world import Particles, World
from rtegrad._model import beams, velocity
from rtegrad._model.arrays import Array
from rtegrad._model.detectors import Detectors
from rtegrad._model.facets import facets_near
from rtegrad._model.outline import smooth_body_of
from rtegrad._model.surface import Surface

_TRIALS = 4096
_MOST_TRIES = 64  # for each path
_NARROW = 0.7  # a cosine, above which a cone is sampled about its axis and not about each face


class DetectorLauncher:
    """A radiance of outside_index^(dimension - 1), over all that a detector accepts."""

    def __init__(self, surface: Surface, detectors: Detectors, number: int) -> None:
        self._surface = surface
        self._position, self._outward = detectors.positions[number], detectors.outward[number]
        self._radii = float(detectors.inner_radii[number]), float(detectors.radii[number])
        self._least_cosine = float(detectors.least_cosines[number])
        self._facets = facets_near(surface, self._position, self._radii[1])
        accepted = np.mean(self._rays(np.random.default_rng(0), _TRIALS)[2] > 0)
        self._tries = 1 / max(float(accepted), 1 / _MOST_TRIES)

    def launch(self, world: World, keys: Array, count: int) -> Launch:
        tries = math.ceil(count * self._tries)
        points, directions, masses = self._rays(np.random.default_rng(keys[0]), tries)
        kept = np.flatnonzero(masses)
        filled = np.concatenate([kept, np.zeros(-len(kept) % WIDTH, int)])
        masses = np.where(np.arange(len(filled)) < len(kept), masses[filled], 0) * (count / tries)
        points, directions = points.take(filled, axis=1), directions.take(filled, axis=1)
        return Launch(Particles(points, directions, masses), float(masses.sum()))

    def _rays(self, random: np.random.Generator, count: int) -> tuple[Array, Array, Array]:
        """Points and directions in the body, and masses whose mean is the whole's."""
        surface, dimension = self._surface, self._surface.grid.dimension
        points, normals, on_box, is_surface = self._facets.draw(random, count)
        distances = np.linalg.norm(points - self._position[:, None], axis=0)
        axes = np.where(on_box, normals, -self._outward[:, None])
        narrow = self._least_cosine > _NARROW
        sine = math.sqrt(1 - self._least_cosine**2) if narrow else 1.0
        directions = _in_cones(axes if narrow else normals, sine, random)
        cosines, slants = (np.sum(directions * one, axis=0) for one in (normals, axes))
        accepted = (distances >= self._radii[0]) & (distances <= self._radii[1]) & (cosines > 0)
        if self._least_cosine:
            accepted &= slants >= self._least_cosine
        accepted &= is_surface
        points, outside = surface.wrapped(points), surface.medium.outside_index
        reflected, directions = beams.refract(surface, points, directions, normals)
        cone = (math.pi if dimension == 3 else 2) * (outside * sine) ** (dimension - 1)
        etendue = self._facets.area * cone
        masses = etendue * accepted * (1 - reflected) * (cosines / slants if narrow else 1)
        return points, directions, masses


def _in_cones(axes: Array, sine: float, random: np.random.Generator) -> Array:
    """A direction about each axis, for an even radiance."""
    dimension, count = axes.shape
    across = random.standard_normal((dimension, count))
    across -= axes * np.sum(across * axes, axis=0)
    sines = sine * random.random(count) ** (1 / (dimension - 1))
    return axes * np.sqrt(1 - sines**2) + across * (sines / np.linalg.norm(across, axis=0))


class ResidualLauncher:
    """Isotropic light for a payoff of Re(rates * exp(-i wavenumber * time)) a unit of length."""

    def __init__(self, surface: Surface, rates: Array, wavenumber: float) -> None:
        grid, medium = surface.grid, surface.medium
        size = velocity.measure(grid.dimension) * grid.cell_volume
        masses = rates.reshape(grid.cells) * size * medium.index ** (grid.dimension - 1)
        self._masses = np.ravel(masses if medium.body is None else masses * medium.body)
        self._smooth = smooth_body_of(surface)
        if self._smooth is not None:
            guests, hosts = self._smooth.cuts.guests
            self._masses[guests] = self._masses[hosts]
        self._grid, self._wavenumber = grid, wavenumber
        self.mass = float(np.abs(self._masses).sum())

    def launch(self, world: World, keys: Array, count: int) -> Launch:
        grid, random, drawn = self._grid, np.random.default_rng(keys[0]), count + -count % WIDTH
        ends = np.cumsum(np.abs(self._masses))
        cells = np.searchsorted(
            ends[:-1], (np.arange(drawn) + random.random()) / drawn * ends[-1], "right"
        )
        places = np.array(np.unravel_index(cells, grid.cells)) + random.random(
            (grid.dimension, drawn)
        )
        directions = velocity.directions_at(
            grid.dimension, random.random((grid.dimension - 1, drawn))
        )
        masses, delays = np.full(drawn, ends[-1] * count / drawn), np.zeros(0)
        if self._wavenumber:  # a head start stands for the phase
            delays = -np.angle(self._masses[cells]) / self._wavenumber
        else:
            masses *= np.sign(self._masses[cells].real)
        points = grid.low[:, None] + places * grid.spacing[:, None]
        if self._smooth is not None:
            masses *= ~self._smooth.is_beyond(points, directions)
        particles = Particles(points, np.ascontiguousarray(directions), masses, delays)
        return Launch(particles, float(ends[-1] * count))
