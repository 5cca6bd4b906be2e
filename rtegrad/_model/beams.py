"""Where a beam's rays start, and how they get into the body."""

import math
from typing import NamedTuple

import numpy as np

from rtegrad._model import velocity
from rtegrad._model.arrays import Array
from rtegrad._model.grid import Grid
from rtegrad._model.sources import BeamSource
from rtegrad._model.surface import Surface


class Rays(NamedTuple):
    points: Array  # (dimension, n)
    directions: Array
    delays: Array  # optical lengths
    entering: Array  # shares of the mass
    reflected: Array


def spot_axes(beam: BeamSource, grid: Grid) -> Array:
    """Semi-axes of the spot, as the columns of a (dimension, dimension - 1) array."""
    direction = np.array(beam.direction)
    across = _across(direction) * np.array(beam.size or beam.width) / 2
    entries = [
        axis
        for axis, (bounds, periodic) in enumerate(zip(grid.bounds, grid.periodic, strict=True))
        if not periodic and beam.position[axis] in bounds and direction[axis] != 0
    ]
    if entries and beam.entry != "outside":
        entry = max(entries, key=lambda axis: abs(direction[axis]))
        across -= np.outer(direction / direction[entry], across[entry])
        across[entry] = 0
    return across


def spot_fits(beam: BeamSource, grid: Grid) -> bool:
    """Whether no part of the spot is beyond an open face."""
    reach = np.sum(np.abs(spot_axes(beam, grid)) ** (1 if beam.size else 2), axis=1)
    reach = (reach if beam.size else np.sqrt(reach)) - 1e-12 * grid.extent
    room = np.abs(np.array(grid.bounds) - np.array(beam.position)[:, None])
    return all(reach[face // 2] <= room.flat[face] for face in grid.open_faces)


def draw_rays(beam: BeamSource, grid: Grid, count: int, seed: np.uint64) -> tuple[Array, Array]:
    """Points on the spot, and directions of even radiance in the cone."""
    random, direction = np.random.default_rng(seed), np.array(beam.direction)
    points = np.repeat(np.array(beam.position, dtype=float)[:, None], count, axis=1)
    directions = np.repeat(direction[:, None], count, axis=1)
    if (axes := spot_axes(beam, grid)).any():
        if beam.gaussian:
            offsets = random.standard_normal((grid.dimension - 1, count)) / 2
        elif beam.size:
            offsets = random.uniform(-1, 1, (grid.dimension - 1, count))
        else:
            offsets = _on_disc(grid.dimension - 1, count, random)
        points += np.einsum("ij,jn->in", axes, offsets)
    if beam.divergence:
        if grid.dimension == 1:
            direction = np.array([direction[0], math.sqrt(1 - direction[0] ** 2), 0])
        sines = beam.divergence * _on_disc(len(direction) - 1, count, random)
        along = np.outer(direction, np.sqrt(1 - np.sum(sines**2, axis=0)))
        directions = (along + np.einsum("ij,jn->in", _across(direction), sines))[: grid.dimension]
    return _folded(points, np.ascontiguousarray(directions), grid)


def enter(beam: BeamSource, surface: Surface, points: Array, directions: Array) -> Rays:
    """Take each ray that is not in the body to its surface, and refract it there."""
    medium, count = surface.medium, points.shape[1]
    external = np.full(count, beam.entry != "inside")
    if beam.entry == "inside":  # only the edge of its spot may not be
        external = ~(surface.holds(points, directions) | surface.holds(points, -directions))
    else:
        # Where the surface slants through the spot, rays start from where they cross it.
        behind = surface.distances(points, -directions, leaving=True)[0]
        points = points - directions * np.where(behind <= 20 * beam.breadth, behind, 0)
    flown, axes = surface.distances(points, directions, leaving=False)
    hits = np.isfinite(flown) | ~external
    flown = np.where(hits & external, flown, 0)
    points = surface.wrapped(points + directions * flown)
    crosses, rays = external & hits & (axes >= 0), np.arange(count)
    index = np.broadcast_to(medium.index, surface.grid.cells)[surface.cells(points, directions)]
    ratio = np.where(crosses, medium.outside_index / index, 1)
    reflected, cosines = fresnel(ratio, np.abs(directions[axes, rays]))
    refracted = directions * ratio
    refracted[axes, rays] = np.copysign(cosines, directions[axes, rays])
    reflected = reflected * crosses
    directions = np.where(crosses & (reflected < 1), refracted, directions)
    delays = flown * medium.outside_index * (beam.entry == "outside")
    return Rays(points, directions, delays, hits - reflected, reflected)


def fresnel(ratio: Array, cosine: Array) -> tuple[Array, Array]:
    """Unpolarized light's reflectance, and the refracted cosine. `ratio` is n1 / n2."""
    refracted = np.sqrt(np.maximum(1 - ratio**2 + (ratio * cosine) ** 2, 0))
    across = (ratio * cosine - refracted) / (ratio * cosine + refracted + 1e-300)
    within = (ratio * refracted - cosine) / (ratio * refracted + cosine + 1e-300)
    return (across**2 + within**2) / 2, refracted


def _across(direction: Array) -> Array:
    """Unit columns across the direction, as near as may be to the axes that it is not along."""
    others = np.delete(np.eye(len(direction)), np.abs(direction).argmax(), axis=1)
    return np.linalg.qr(np.column_stack([direction, others]))[0][:, 1:]


def _on_disc(dimension: int, count: int, random: np.random.Generator) -> Array:
    units = random.random((dimension, count))
    points = velocity.directions_at(dimension, units[:1])
    return points * np.sqrt(units[1]) if dimension == 2 else points


def _folded(points: Array, directions: Array, grid: Grid) -> tuple[Array, Array]:
    """The rays, with those that start beyond a mirror replaced by their images."""
    for _ in range(8 * bool(grid.mirrors)):
        for axis, side in (divmod(face, 2) for face in grid.mirrors):
            wall = grid.bounds[axis][side]
            beyond = (points[axis] - wall) * (2 * side - 1) > 0
            points[axis, beyond] = 2 * wall - points[axis, beyond]
            directions[axis, beyond] *= -1
    return points, directions
