"""What leaves through the vacuum faces, and what detectors see of it."""

import itertools
import math

import numpy as np

from rtegrad._methods.fvm.advection import face_value
from rtegrad._methods.fvm.scheme import Discretization
from rtegrad._model.arrays import Array, gauss_rule
from rtegrad._model.detectors import Detectors
from rtegrad._model.grid import Grid
from rtegrad._model.velocity import measure


class Face:
    """One vacuum face of the box. Its cells are flattened in C order."""

    def __init__(self, number: int, discrete: Discretization, detectors: Detectors | None) -> None:
        grid = self._grid = discrete.grid
        self.number = number
        self._axis, high = divmod(number, 2)
        count = grid.cells[self._axis]
        stencil = face_value(discrete.scheme.order, count, False, count - 1)
        self._stencil = {(i if high else count - 1 - i): weight for i, weight in stencil.items()}
        outward = discrete.ordinates.directions[self._axis] * (1 if high else -1)
        self._leaving = np.maximum(outward, 0) * discrete.step / grid.spacing[self._axis]
        self._masses = discrete.ordinates.weights * measure(grid.dimension) * grid.cell_volume
        self.coverage = np.zeros((0, grid.size // count))  # of each cell, by each detector
        if detectors is not None:
            spots = zip(detectors.positions, detectors.radii, strict=True)
            self.coverage = np.array([_coverage(grid, number, *spot).ravel() for spot in spots])

    def escaped(self, mean: Array) -> Array:
        """The mass that leaves through each cell in a step, from the step's mean state."""
        layers = self._layers(mean)
        values = np.sum([weight * layers[i] for i, weight in self._stencil.items()], axis=0)
        return np.sum(values * (self._leaving * self._masses), axis=-1).ravel()

    def add_transpose(self, adjoint_source: Array, source: Array) -> None:
        """Add the adjoint of the mean state, for an adjoint source on the readings."""
        layers = self._layers(source)
        on_face = (*layers.shape[1:-1], 1)
        payoffs = np.einsum("d,dc->c", adjoint_source, self.coverage).reshape(on_face)
        for index, weight in self._stencil.items():
            layers[index] += weight * payoffs * self._leaving

    def _layers(self, state: Array) -> Array:
        return np.moveaxis(state.reshape(*self._grid.cells, -1), self._axis, 0)


def _coverage(grid: Grid, face: int, position: Array, radius: float) -> Array:
    normal, high = divmod(face, 2)
    axes = [axis for axis in range(grid.dimension) if axis != normal]
    covered = np.zeros([grid.cells[axis] for axis in axes])
    square = radius**2 - (position[normal] - grid.bounds[normal][high]) ** 2
    if square < 0 or not axes:
        return covered + (square >= 0)
    reach = math.sqrt(square)
    for images in itertools.product(*(_edge_images(grid, axis, position[axis]) for axis in axes)):
        edges = np.clip(images[0], -reach, reach)
        if len(axes) == 1:
            covered += np.diff(edges)
            continue
        # Chords across the disc, integrated in the angle that keeps their lengths smooth.
        angles = np.arcsin(edges / reach) if reach else 0 * edges
        for node, weight in zip(*gauss_rule(4, 8), strict=True):
            half_chord = reach * np.cos(angles[:-1] + node * np.diff(angles))[:, None]
            chords = np.diff(np.clip(images[1], -half_chord, half_chord), axis=1)
            covered += weight * np.diff(angles)[:, None] * half_chord * chords
    return covered / grid.spacing[axes].prod()


def _edge_images(grid: Grid, axis: int, centre: float) -> list[Array]:
    """Cell edges measured from a centre; on a periodic axis, from each of its nearest images."""
    edges = np.linspace(*grid.bounds[axis], grid.cells[axis] + 1) - centre
    if not grid.periodic[axis]:
        return [edges]
    extent = grid.extent[axis]
    edges -= extent * round(edges.mean() / extent)
    return [np.clip(edges + shift * extent, -extent / 2, extent / 2) for shift in (-1, 0, 1)]
