"""The planes of the smooth shape that a staircase of cells samples.

The faces' area vectors add up to the smooth shape's, so they are averaged among neighbours. They
are never averaged across a real edge, which is a bend where neither side is a step's riser.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rtegrad._model.arrays import Array

_SPREAD = 3.5  # the average's standard deviation, in faces
MARGIN = round(3 * _SPREAD)  # cells, beyond which a face hardly matters


class Staircase(NamedTuple):
    """The faces of a block of cells. Side 2 * axis of a cell is its low one."""

    shape: tuple[int, ...]
    keys: Array  # rising: the side times the block's size, plus the cell's flat index
    neighbours: Array  # (sides, faces): the next face that way, or itself where there is none
    vectors: Array  # (faces, dimension): along the smooth inward normal
    shifts: Array  # likewise, in cells: from the centre of the face's cell to the smooth shape

    def find(self, cells: Array, sides: Array) -> Array:
        """The number of the face on that side of each cell, or -1 where there is none."""
        keys = np.ravel_multi_index((sides, *cells), (2 * len(self.shape), *self.shape))
        return _numbers(self.keys, keys)

    def vectors_at(self, faces: Array, offsets: Array) -> Array:
        """The vectors at offsets in cells from the faces' cells' centres, as (dimension, n)."""
        own = self.vectors[faces]
        vectors = own.copy()
        for axis, offset in enumerate(np.clip(offsets, -0.5, 0.5)):
            beside = self.vectors[self.neighbours[2 * axis + (offset > 0), faces]]
            vectors += np.abs(offset)[:, None] * (beside - own)
        return vectors.T


def build_staircase(body: Array, in_box: Array, spacing: Array) -> Staircase:
    """The staircase of a block, less its outermost cells. The box's own faces stay flat."""
    dimension, held = body.ndim, body.ravel()
    strides = np.array([int(np.prod(body.shape[axis + 1 :])) for axis in range(dimension)])
    steps = np.outer(strides, [-1, 1]).ravel()
    inner = np.pad(body[(slice(1, -1),) * dimension], 1).ravel()
    faces = (np.flatnonzero(inner > np.roll(held, -step)) for step in steps)
    keys = np.concatenate([side * body.size + cells for side, cells in enumerate(faces)])
    sides, cells = np.divmod(keys, body.size)
    neighbours, bends = _neighbours(held, keys, steps)
    on_box = ~in_box.ravel()[cells + steps[sides]]
    joined = _is_smooth(neighbours, bends, sides) & (on_box == on_box[neighbours])
    neighbours = np.where(joined, neighbours, np.arange(len(keys)))

    inward = np.eye(dimension)[sides // 2] * (1 - 2 * (sides % 2))[:, None]
    vectors, shifts = inward / spacing, -inward / 2
    if (joined & (bends != 0) & ~on_box).any():
        centres = np.transpose(np.unravel_index(cells, body.shape)) + shifts
        averaged = _averaging(neighbours)
        vectors, blurred = np.hsplit(averaged(np.hstack([vectors, centres])), 2)
        vectors = np.where(vectors.any(axis=1, keepdims=True), vectors, inward)
        normals = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
        # Averaging shrinks a convex shape, so the mean of what it takes off is given back.
        sunk = np.sum((blurred - centres) * spacing * normals, axis=1)
        shifts = shifts + (sunk - averaged(sunk))[:, None] * normals / spacing
    return Staircase(body.shape, keys, neighbours, vectors, shifts)


def has_risers(body: Array) -> bool:
    """Whether any face has a like one beside it, one cell higher or lower."""
    for axis, other in itertools.permutations(range(body.ndim), 2):
        cells = np.moveaxis(body, (axis, other), (0, 1))
        for faces in (cells[1:] > cells[:-1], cells[1:] < cells[:-1]):
            if (faces[1:, 1:] & faces[:-1, :-1]).any() or (faces[1:, :-1] & faces[:-1, 1:]).any():
                return True
    return False


def _averaging(neighbours: Array) -> Callable[[Array], Array]:
    """A function that gives the means of the faces' values over a random walk from each face."""
    from scipy.sparse import csr_array

    ways, count = neighbours.shape
    rows = np.arange(count + 1) * ways
    step = csr_array((np.full(neighbours.size, 1 / ways), neighbours.T.flatten(), rows))
    step.sum_duplicates()

    def averaged(values: Array) -> Array:
        for _ in range(round(ways / 2 * _SPREAD**2)):
            values = step @ values
        return values

    return averaged


def _neighbours(held: Array, keys: Array, steps: Array) -> tuple[Array, Array]:
    """Each face's neighbour towards each side, and the bend to it: 1 if convex, -1 if concave."""
    sides, cells = np.divmod(keys, len(held))
    neighbours = np.tile(np.arange(len(keys)), (len(steps), 1))
    bends = np.zeros(neighbours.shape, np.int8)
    for way, step in enumerate(steps):
        faces = np.flatnonzero(sides // 2 != way // 2)
        cell, side = cells[faces], sides[faces]
        above = cell + step + steps[side]
        convex = ~held[cell + step]
        concave = ~convex & held[above]
        side = np.select([convex, concave], [way, way ^ 1], side)
        cell = np.select([convex, concave], [cell, above], cell + step)
        found = _numbers(keys, side * len(held) + cell)
        neighbours[way, faces] = np.where(found < 0, faces, found)
        bends[way, faces] = (1 * convex - concave) * (found >= 0)
    return neighbours, bends


def _is_smooth(neighbours: Array, bends: Array, sides: Array) -> Array:
    """Whether the way to each neighbour is flat, or is an edge of a riser.

    A riser bends one way at its top and the other way at its foot. It is one cell high on a
    plane, and may be two where a curved shape is at 45 degrees to the axes.
    """
    back = np.arange(len(bends)) ^ 1
    one_further = np.take_along_axis(bends, neighbours, axis=1)
    is_riser = bends * np.where(bends != 0, bends, one_further)[back] < 0
    way_back = np.where(bends > 0, sides, sides ^ 1)
    return (bends == 0) | is_riser | is_riser[way_back, neighbours]


def _numbers(rising: Array, keys: Array) -> Array:
    places = np.searchsorted(rising, keys)
    return np.where(np.append(rising, -1)[places] == keys, places, -1)
