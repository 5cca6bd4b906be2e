"""Where a beam's rays start, and how they get into the body."""

import functools
import math
from typing import NamedTuple

import numpy as np

from rtegrad._model import velocity
from rtegrad._model.arrays import Array
from rtegrad._model.grid import FACE_TOLERANCE, Grid
from rtegrad._model.outline import Outline, cells_at, outline_of, smooth_body_of
from rtegrad._model.smooth_body import SmoothBody
from rtegrad._model.sources import BeamSource
from rtegrad._model.surface import Surface


class Rays(NamedTuple):
    points: Array  # (dimension, n)
    directions: Array
    delays: Array  # optical lengths
    entering: Array  # shares of the mass
    reflected: Array


@functools.lru_cache(maxsize=256)  # each batch asks
def spot_axes(beam: BeamSource, grid: Grid) -> Array:
    """Semi-axes of the spot, as the columns of a (dimension, dimension - 1) array."""
    direction = np.array(beam.direction)
    ends = [(*divmod(face, 2), grid.bounds[face // 2][face % 2]) for face in grid.open_faces]
    slants = [(abs(direction[axis]), -axis) for axis in range(grid.dimension)]
    entries = [axis for axis, _, end in ends if beam.position[axis] == end and direction[axis]]
    faced = [
        axis
        for axis, side, end in ends
        if (beam.position[axis] - end) * (2 * side - 1) >= 0 > direction[axis] * (2 * side - 1)
    ]
    # A rectangle's sides follow the face that it lights, however steep the beam.
    normal = max(faced, key=slants.__getitem__) if beam.size and faced else None
    across = _across(direction, normal) * np.array(beam.size or beam.width) / 2
    if entries and beam.entry != "outside":
        entry = max(entries, key=slants.__getitem__)
        across -= np.outer(direction / direction[entry], across[entry])
        across[entry] = 0
    across.flags.writeable = False
    return across


def spot_fits(beam: BeamSource, grid: Grid) -> bool:
    """Whether no part of the spot is beyond an open face."""
    reach = np.sum(np.abs(spot_axes(beam, grid)) ** (1 if beam.size else 2), axis=1)
    reach = (reach if beam.size else np.sqrt(reach)) - 1e-12 * grid.extent
    room = np.abs(np.array(grid.bounds) - np.array(beam.position)[:, None])
    return all(reach[face // 2] <= room.flat[face] for face in grid.open_faces)


def draw_rays(beam: BeamSource, grid: Grid, count: int, seed: np.uint64) -> tuple[Array, Array]:
    """Points on the spot, and directions of even radiance in the cone."""
    random = np.random.default_rng(seed)
    points, directions = np.empty((2, grid.dimension, count))
    for axis in range(grid.dimension):  # by rows, as broadcasting across them is slow
        points[axis], directions[axis] = beam.position[axis], beam.direction[axis]
    if beam.breadth and (axes := spot_axes(beam, grid)).size:
        if beam.gaussian:
            offsets = random.standard_normal((grid.dimension - 1, count)) / 2
        elif beam.size:
            offsets = random.uniform(-1, 1, (grid.dimension - 1, count))
        else:
            offsets = _on_disc(grid.dimension - 1, count, random)
        for column, row in zip(axes.T, offsets, strict=True):
            points += column[:, None] * row
    if beam.divergence:
        direction = np.array(beam.direction)
        if grid.dimension == 1:
            direction = np.array([direction[0], math.sqrt(1 - direction[0] ** 2), 0])
        sines = beam.divergence * _on_disc(len(direction) - 1, count, random)
        along = np.outer(direction, np.sqrt(1 - np.sum(sines**2, axis=0)))
        directions = (along + np.einsum("ij,jn->in", _across(direction), sines))[: grid.dimension]
    return _folded(points, np.ascontiguousarray(directions), grid)


def enter(beam: BeamSource, surface: Surface, points: Array, directions: Array) -> Rays:
    """Take each ray that is not in the body to its surface, and refract it by the smooth normal."""
    if (smooth := smooth_body_of(surface)) is not None:
        return _enter_smooth(beam, surface, smooth, points, directions)
    if (rays := _enter_even_face(beam, surface, points, directions)) is not None:
        return rays
    medium, count, outline = surface.medium, points.shape[1], outline_of(surface)
    external = np.full(count, beam.entry != "inside")
    if beam.entry == "inside":  # only the edge of its spot may not be
        external = ~(surface.holds(points, directions) | surface.holds(points, -directions))
    else:
        points = _back_to_surface(beam, outline, points, directions)
    flown, axes = outline.surface.distances(points, directions, leaving=False)
    hits = np.isfinite(flown) | ~external
    flown = np.where(hits & external, flown, 0)
    points, directions = _flown_on(surface, points, directions, flown)
    crosses, each = external & hits & (axes >= 0), np.arange(count)
    normals, depths = outline.planes(points, directions, np.where(crosses, axes, -1))
    if depths.any():
        further = _way_past_corners(outline.surface, points, directions, normals, depths)
        points, onward = _flown_on(surface, points, directions, further)
        normals = np.where(onward == directions, normals, -normals)  # past a mirror
        directions, flown = onward, flown + further
    reflected, refracted = refract(surface, points, directions, normals)
    # A ray goes on through the face that it met, even one that the smooth normal leans away from.
    refracted[axes, each] = np.copysign(refracted[axes, each], directions[axes, each])
    reflected = reflected * crosses
    directions = np.where(crosses & (reflected < 1), refracted, directions)
    delays = flown * medium.outside_index * (beam.entry == "outside")
    return Rays(points, directions, delays, hits - reflected, reflected)


def refract(
    surface: Surface, points: Array, directions: Array, normals: Array
) -> tuple[Array, Array]:
    """The reflectance of rays from outside, and their directions in the body."""
    medium = surface.medium
    index = np.asarray(medium.index)
    if index.ndim:
        index = index[cells_at(surface, points, directions)]
    ratio = medium.outside_index / index
    slants = np.sum(directions * normals, axis=0)
    reflected, cosines = fresnel(ratio, np.abs(slants))
    along = ratio * (directions - slants * normals)
    return reflected, along + np.copysign(cosines, slants) * normals


def _enter_even_face(
    beam: BeamSource, surface: Surface, points: Array, directions: Array
) -> Rays | None:
    """Quickly, for parallel rays that all start within one face of the box; or else None."""
    grid, medium, count = surface.grid, surface.medium, points.shape[1]
    least, most, direction = points.min(axis=1), points.max(axis=1), directions[:, 0]
    low, high = np.transpose(grid.bounds)
    on_face = (least == most) & (least == np.where(direction > 0, low, high)) & (direction != 0)
    if beam.divergence or beam.entry == "inside" or np.count_nonzero(on_face) != 1:
        return None
    axis = int(on_face.argmax())
    side, is_within = int(direction[axis] < 0), on_face | ((low < least) & (most < high))
    layers = [
        np.take(one, -side, axis)
        for one in (medium.body, medium.index)
        if isinstance(one, np.ndarray)
    ]
    if 2 * axis + side not in grid.open_faces or not is_within.all() or np.ptp(directions, 1).any():
        return None
    if not all(layer.flat[0] and (layer == layer.flat[0]).all() for layer in layers):
        return None
    normal = on_face[:, None] * np.sign(direction[:, None])
    reflected, refracted = refract(surface, points[:, :1], directions[:, :1], normal)
    if reflected[0] == 1:
        return None
    reflected = np.repeat(reflected, count)
    return Rays(points, np.repeat(refracted, count, 1), np.zeros(count), 1 - reflected, reflected)


def _enter_smooth(
    beam: BeamSource, surface: Surface, smooth: SmoothBody, points: Array, directions: Array
) -> Rays:
    if beam.entry == "inside":  # only the edge of its spot may not be
        external = ~(smooth.holds(points, directions) | smooth.holds(points, -directions))
    else:
        external = np.ones(points.shape[1], bool)
        limit = 20 * beam.breadth + 2 * math.hypot(*surface.grid.spacing)
        behind = smooth.way_out(points, -directions, limit)
        points = points - directions * np.where(np.isfinite(behind), behind, 0)
    flown, normals, _ = smooth.land(points, directions)
    hits = np.isfinite(flown) | ~external
    flown = np.where(hits & external, flown, 0)
    crosses = external & hits & normals.any(axis=0)
    points, onward = _flown_on(surface, points, directions, flown)
    normals = np.where(onward == directions, normals, -normals)  # past a mirror
    reflected, refracted = refract(surface, points, onward, normals)
    reflected = reflected * crosses
    directions = np.where(crosses & (reflected < 1), refracted, onward)
    delays = flown * surface.medium.outside_index * (beam.entry == "outside")
    return Rays(points, directions, delays, hits - reflected, reflected)


def _back_to_surface(beam: BeamSource, outline: Outline, points: Array, directions: Array) -> Array:
    """Where the rays start: back where they cross the surface, if it slants through the spot."""
    surface = outline.surface
    behind = surface.distances(points, -directions, leaving=True)[0]
    limit: float | Array = 20 * beam.breadth
    if outline.has_steps:  # a cone from the foot of a step is partly behind that step
        limit += 2 * math.hypot(*surface.grid.spacing) * surface.holds(points, directions)
    return points - directions * np.where(behind <= limit, behind, 0)


def _flown_on(
    surface: Surface, points: Array, directions: Array, lengths: Array
) -> tuple[Array, Array]:
    points, directions = _folded(points + directions * lengths, directions.copy(), surface.grid)
    return surface.wrapped(points), directions


def _way_past_corners(
    surface: Surface, points: Array, directions: Array, normals: Array, depths: Array
) -> Array:
    """How far each ray flies on, where it meets a step that sticks out of the smooth surface.

    Light that started to scatter in such a corner would leak out by the step's side. So it starts
    level with the step's foot, which is as far under the smooth surface as the corner is over it.
    """
    slants = np.maximum(np.sum(directions * normals, axis=0), 1e-300)
    lengths = np.clip(2 * depths, 0, slants * math.hypot(*surface.grid.spacing)) / slants
    ends = points + directions * lengths
    return lengths * surface.holds(ends, directions)


def fresnel(ratio: Array, cosine: Array) -> tuple[Array, Array]:
    """Unpolarized light's reflectance, and the refracted cosine. `ratio` is n1 / n2."""
    refracted = np.sqrt(np.maximum(1 - ratio**2 + (ratio * cosine) ** 2, 0))
    across = (ratio * cosine - refracted) / (ratio * cosine + refracted + 1e-300)
    within = (ratio * refracted - cosine) / (ratio * refracted + cosine + 1e-300)
    return (across**2 + within**2) / 2, refracted


def _across(direction: Array, normal: int | None = None) -> Array:
    """Unit columns across the direction, as near as may be to the axes other than `normal`."""
    normal = int(np.abs(direction).argmax()) if normal is None else normal
    others = np.delete(np.eye(len(direction)), normal, axis=1)
    return np.linalg.qr(np.column_stack([direction, others]))[0][:, 1:]


def _on_disc(dimension: int, count: int, random: np.random.Generator) -> Array:
    units = random.random((dimension, count))
    points = velocity.directions_at(dimension, units[:1])
    return points * np.sqrt(units[1]) if dimension == 2 else points


def _folded(points: Array, directions: Array, grid: Grid) -> tuple[Array, Array]:
    """The rays, with those beyond a mirror, or heading through it, replaced by their images."""
    for axis, side in (divmod(face, 2) for face in grid.mirrors):
        if not side and 2 * axis + 1 in grid.mirrors:  # facing mirrors repeat twice the box
            low = grid.low[axis]
            points[axis] = low + (points[axis] - low) % (2 * grid.extent[axis])
        wall, outward = grid.bounds[axis][side], 2 * side - 1
        height = (points[axis] - wall) * outward / grid.spacing[axis]
        beyond = height > FACE_TOLERANCE
        points[axis, beyond] = 2 * wall - points[axis, beyond]
        directions[axis, beyond] *= -1
    for axis, side in (divmod(face, 2) for face in grid.mirrors):
        on_wall = np.abs(points[axis] - grid.bounds[axis][side]) / grid.spacing[axis]
        touches = on_wall <= FACE_TOLERANCE
        directions[axis, touches] = np.abs(directions[axis, touches]) * (1 - 2 * side)
    return points, directions
