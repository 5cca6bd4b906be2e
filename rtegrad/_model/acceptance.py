"""What a detector must accept on a staircase, to read what it would on the smooth body."""

import math

import numpy as np

from rtegrad._model.arrays import Array, lattice
from rtegrad._model.beams import fresnel
from rtegrad._model.outline import outline_of
from rtegrad._model.placement import Placement
from rtegrad._model.surface import Surface

_FEW_CELLS = 3  # a detector's radius, beyond which the steps under it average out
_SAMPLES = 24  # along a side of each face under a detector
_RINGS, _SPOKES = 360, 24  # of the directions about the normal


def cosine_on_steps(placed: Placement, sine: float, ratio: float) -> float:
    """The least cosine with the normal, in the cone that stands for one of this half angle's sine.

    The steps' faces spread the light that leaves over more than a hemisphere, so the cone is
    widened until it holds the same share of diffuse light as on a flat face. `ratio` is the body's
    index over the outside's.
    """
    if not placed.is_on_steps or sine == 1 or ratio <= 1:
        return math.sqrt(1 - sine**2)
    dimension, edges = len(placed.inward), np.linspace(0, math.pi, _RINGS + 1)
    polar = (edges[1:] + edges[:-1])[:, None] / 2
    spokes = np.linspace(0, 2 * math.pi, _SPOKES if dimension == 3 else 2, endpoint=False)

    def spread(normal: Array) -> Array:
        """The share that leaves within each angle, as a root that grows evenly with the angle."""
        rings = np.zeros(_RINGS)
        for part in np.abs(normal):
            cosines = part * np.cos(polar) + math.sqrt(1 - part**2) * np.sin(polar) * np.cos(spokes)
            cosines = np.maximum(cosines, 0)
            rings += part * np.sum(cosines * (1 - fresnel(np.array(1 / ratio), cosines)[0]), axis=1)
        sums = np.append(0, np.cumsum(rings * np.sin(polar[:, 0]) ** (dimension - 2)))
        return (sums / sums[-1]) ** (1 / (dimension - 1))

    angle = math.asin(sine)
    widened = np.interp(np.interp(angle, edges, spread(np.ones(1))), spread(placed.inward), edges)
    # Steps spread only the light that the smooth surface would reflect back. Their faces lean by
    # about 45 degrees, so the effect is whole once total reflection begins at that angle.
    share = min(1, math.acos(1 / ratio) / (math.pi / 4))
    return (1 - share) * math.cos(angle) + share * math.cos(widened)


def radii_on_steps(surface: Surface, placed: Placement, radii: Array, sine: float) -> Array:
    """The radii within which a staircase gives a detector the light of discs of these radii.

    A ball about as small as a cell holds too much or too little of the steps, by where it lies.
    `sine` is that of the half angle which the detector accepts.
    """
    outline, grid = outline_of(surface), surface.grid
    if not placed.is_on_steps or radii.max() > _FEW_CELLS * grid.spacing.max():
        return radii
    # A narrow cone may find no light on a riser, so the search reaches past one.
    reach = 2 * radii.max() + grid.spacing.max() * (sine < 1)
    points, areas, squares = _samples_of_faces(outline.surface, placed.position, reach)
    # A narrow cone sees a face's projection. A wide one shares the light among all the faces.
    projected = np.maximum(placed.inward @ squares, 0)
    areas = areas * ((1 - sine**2) * projected + sine**2 / np.abs(placed.inward).sum())
    distances = np.linalg.norm(points - placed.position[:, None], axis=0)
    order = np.argsort(distances)
    discs = math.pi * radii**2 if grid.dimension == 3 else 2 * radii
    # The area grows as this power of the distance, which makes the smallest radii right too.
    power = grid.dimension - 1
    covered = np.append(0, np.cumsum(areas[order]) - areas[order] / 2)
    return np.interp(discs, covered, np.append(0, distances[order]) ** power) ** (1 / power)


def _samples_of_faces(surface: Surface, centre: Array, reach: float) -> tuple[Array, Array, Array]:
    """Points spread over the faces in a cube, with their areas and their faces' inward normals."""
    grid, found = surface.grid, []
    first = np.floor((centre - reach - grid.low) / grid.spacing).astype(int) - 1
    last = np.ceil((centre + reach - grid.low) / grid.spacing).astype(int) + 1
    body = surface.block(first, last)[0].astype(int)
    for axis, unit in enumerate(np.eye(grid.dimension)):
        signs = np.diff(body, axis=axis)
        corners = grid.low + (first + np.argwhere(signs) + unit) * grid.spacing
        low = np.maximum(corners, centre - reach)
        sides = np.minimum(corners + (1 - unit) * grid.spacing, centre + reach) - low
        near = (sides >= 0).all(axis=1)
        low, sides, signs = low[near], sides[near], signs[signs != 0][near]
        count = math.ceil(_SAMPLES * min(2, grid.spacing.max() / reach))
        shares = lattice([(np.arange(n) + 0.5) / n for n in np.where(unit, 1, count)])
        points = low.T[:, :, None] + sides.T[:, :, None] * shares[:, None, :]
        each = shares.shape[1]
        areas = np.repeat(np.prod(sides + unit, axis=1) / each, each)
        found.append((points.reshape(len(unit), -1), areas, np.outer(unit, np.repeat(signs, each))))
    points, areas, squares = (np.concatenate(part, axis=-1) for part in zip(*found, strict=True))
    return points, areas, squares
