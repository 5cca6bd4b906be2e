"""The box and its materials, laid out for the walk."""

from typing import NamedTuple

import numpy as np

from rtegrad._model.arrays import Array
from rtegrad._model.cuts import Cuts
from rtegrad._model.medium import Medium
from rtegrad._model.outline import cuts_of
from rtegrad._model.problem import Problem

CLEARANCE_BITS = 4
SIGMA, ABSORPTION, INDEX, ANISOTROPY = range(4)  # the columns of the table
_EROSIONS = (1, 2, 4, 7)  # cells by which the clearance of 1 grows in turn, up to 15
_BLOCK = 2**16  # cells compared at once, so that no whole grid is copied
# Below this many free paths across the body, much of the light is unscattered. That has no noise to
# hide rounding in, and its paths are too short for their cost to matter.
_THICK_DEPTH = 16.0
# float32 has 24 bits. These limits keep each of its biases below 1e-4.
_MOST_COLLISIONS = 2**19  # in a length, which is their sum
_MOST_FREE_PATHS = 2**15  # across the box, so that a position resolves 1/256 of one
_MOST_CELLS_A_SIDE = 2**12
_MOST_CELLS_FLOWN = 2**23  # by a trapped ray, whose length would stop growing
_MOST_ANISOTROPY = 0.99
_DEEPEST = 60.0  # absorbing depth across the box; float32 ends at exp(-87)
_ROULETTE_DEPTH, _GONE = 4.0, 746.0  # absorbing depths; past the second even a float64 is 0
_FADED = 20.0  # the absorbing depth past which a path adds nothing


class Scene(NamedTuple):
    """It has three axes. One that the problem lacks has one cell, along which nothing moves."""

    dimension: int
    cells: tuple[int, ...]
    periodic: tuple[bool, ...]
    mirrors: Array  # for each face
    low: tuple[float, ...]
    unit: float  # of all lengths in the walk: the shortest side of a cell
    sides: tuple[float, ...]  # of a cell
    cells_per_length: tuple[float, ...]
    # For each cell, and then for all beyond the box: its row of the table, and in the low bits how
    # many cells of that row surround it on every side.
    words: Array
    # For each whole position and each reach: the lowest positions of a room on the three axes,
    # and the highest. A reach of 0 is one cell, and the others are 1 more than a clearance.
    rooms: Array
    table: Array  # its type is the walk's precision; the outside has minus its index
    # If the surface is smooth, for each row of the table: the outward normal and the height of a
    # plane over its cell's low corner; and the cell of the body that it counts as, or -1.
    planes: Array
    hosts: Array
    guests: Array  # two rows: the cut cells of label 0, and their hosts
    end: float  # the optical length at which paths end
    # Roulette starts where a path's absorbing depth is this much over the usual one for its length.
    roulette_depth: float
    usual_fading: float
    is_thick: bool

    def without_scattering(self) -> "Scene":
        """The scene in which every collision absorbs, so that only unscattered light is left."""
        table = self.table.copy()
        table[:, ABSORPTION] += table[:, SIGMA]
        table[:, SIGMA] = 0
        return self._replace(table=table, roulette_depth=_GONE, usual_fading=0.0)


def build_scene(problem: Problem) -> Scene:
    grid, medium, missing = problem.grid, problem.medium, 3 - problem.grid.dimension
    unit, (rows, table) = float(grid.spacing.min()), materials(medium)
    across = float(grid.extent.max())
    if medium.body is not None:
        across = (np.count_nonzero(medium.body) * grid.cell_volume) ** (1 / grid.dimension)
    is_thick = bool(medium.mean.sigma * across >= _THICK_DEPTH)
    real = np.float32 if is_thick and _fits_float32(problem, table) else np.float64
    planes, hosts, guests = np.zeros((0, 4)), np.zeros(0, np.int64), np.zeros((2, 0), np.int64)
    if (cuts := cuts_of(grid, medium)) is not None:
        rows, table, planes, hosts = _with_cuts(rows, table, cuts, unit)
        guests = np.array(cuts.guests)
    table = np.vstack([table * [unit, unit, 1, 1], [0, 0, -medium.outside_index, 0]])
    words = np.empty(grid.size + 1, np.uint32)
    words[:-1], words[-1] = rows, len(table) - 1
    words <<= CLEARANCE_BITS
    clearance, changes = _clearance(rows.reshape(grid.cells))
    fading = medium.mean.absorption / medium.mean.index * _wants_late_light(problem)
    words[:-1] |= clearance.reshape(-1)
    cells = tuple(map(int, grid.cells)) + (1,) * missing
    return Scene(
        dimension=grid.dimension,
        cells=cells,
        periodic=tuple(map(bool, grid.periodic)) + (False,) * missing,
        mirrors=np.isin(np.arange(7), grid.mirrors),
        low=tuple(grid.low.tolist()) + (0.0,) * missing,
        unit=unit,
        sides=tuple((grid.spacing / unit).tolist()) + (1.0,) * missing,
        cells_per_length=tuple((unit / grid.spacing).tolist()) + (0.0,) * missing,
        words=words,
        rooms=_rooms(changes + [np.zeros(0, bool)] * missing, real),
        table=table.astype(real),
        planes=planes.astype(real),
        hosts=hosts,
        guests=guests,
        end=float(problem.path_length / unit),
        roulette_depth=_ROULETTE_DEPTH if problem.is_steady or is_thick else _GONE,
        usual_fading=min(fading, _GONE / problem.path_length) * unit,
        is_thick=is_thick,
    )


def materials(medium: Medium) -> tuple[Array, Array]:
    """Each cell's row of a table of the four properties, and that table.

    A row is a label, or else a cell. Few rows stay in the cache, and let paths leap.
    """
    absorption = 0.0 if medium.absorption is None else medium.absorption
    fields = [np.ravel(one) for one in (medium.sigma, absorption, medium.index, medium.anisotropy)]
    size = medium.sigma.size
    labels = np.zeros(size, np.uint8) if medium.labels is None else medium.labels.reshape(-1)
    rows = examples = _examples(labels, [one for one in fields if one.size > 1])
    if examples is None:
        rows = examples = np.arange(size, dtype=np.int32)
    else:
        rows = labels.astype(np.uint8 if len(examples) <= 256 else np.int32, copy=False)
    table = np.stack([one.take(examples, mode="clip") for one in fields], axis=1, dtype=float)
    if medium.body is not None:
        table[~medium.body.flat[examples], INDEX] = -medium.outside_index
    return rows, table


def _with_cuts(
    rows: Array, table: Array, cuts: Cuts, unit: float
) -> tuple[Array, Array, Array, Array]:
    """The rows, the table, the planes and the hosts, with a row more for each cut cell.

    No neighbour shares such a row, so that cell is a room by itself.
    """
    own = slice(len(table), len(table) + len(cuts.cells))
    planes, hosts = np.zeros((own.stop + 1, 4)), np.full(own.stop + 1, -1)
    planes[own, : len(cuts.normals)], planes[own, 3] = cuts.normals.T, cuts.heights / unit
    hosts[own] = cuts.hosts
    table, rows = np.vstack([table, table[rows[cuts.hosts]]]), rows.astype(np.int32)
    rows[cuts.cells] = np.arange(own.start, own.stop)
    return rows, table, planes, hosts


def _examples(labels: Array, fields: list[Array]) -> Array | None:
    """A cell of each label, or None if a field varies within a label."""
    if (highest := int(labels.max())) >= labels.size:
        return None
    examples = np.full(highest + 1, -1)
    for start in range(0, labels.size, _BLOCK):
        block = slice(start, start + _BLOCK)
        own = labels[block].astype(np.intp)
        if len(fresh := np.flatnonzero(examples[own] < 0)):
            examples[own[fresh]] = start + fresh
        if not all(np.array_equal(one[examples][own], one[block]) for one in fields):
            return None
    return np.maximum(examples, 0)


def _wants_late_light(problem: Problem) -> bool:
    """Whether light matters however faint it has become, as in a gate or at the final time."""
    is_measured = any(one.has_objective for one in problem.experiments)
    return not problem.is_steady and (is_measured or not problem.wants_fluence)


def _fits_float32(problem: Problem, table: Array) -> bool:
    grid, mean = problem.grid, problem.medium.mean
    across, longest = float(np.linalg.norm(grid.extent)), problem.path_length / mean.index
    if mean.absorption:
        longest = min(longest, _FADED / mean.absorption)
    if grid.open_faces:  # diffuse light has left by then
        longest = min(longest, across * (1 + mean.reduced_sigma * across))
    return bool(
        mean.sigma * longest <= _MOST_COLLISIONS
        and table[:, SIGMA].max() * grid.extent.max() <= _MOST_FREE_PATHS
        and max(grid.cells) <= _MOST_CELLS_A_SIDE
        and problem.path_length <= _MOST_CELLS_FLOWN * grid.spacing.min()
        and np.abs(table[:, ANISOTROPY]).max() <= _MOST_ANISOTROPY
        and table[:, ABSORPTION].max() * across <= _DEEPEST
    )


def _clearance(rows: Array) -> tuple[Array, list[Array]]:
    """How many cells of each one's row surround it on every side.

    Also, for each axis, whether any row changes between each two layers of cells.
    """
    clear, changes = np.ones(rows.shape, bool), []
    for axis in range(rows.ndim):
        along, kept = np.moveaxis(rows, axis, 0), np.moveaxis(clear, axis, 0)
        _erode(kept, 1)
        same = along[1:] == along[:-1]
        changes.append(~same.all(axis=tuple(range(1, rows.ndim))))
        kept[1:] &= same
        kept[:-1] &= same
    clearance = clear.astype(np.uint8)
    for reach in _EROSIONS:
        for axis in range(rows.ndim):
            _erode(np.moveaxis(clear, axis, 0), reach)
        clearance += clear.view(np.uint8) * np.uint8(reach)
    return clearance, changes


def _rooms(changes: list[Array], real: type) -> Array:
    """Along an axis, a room also reaches as far as nothing changes in the whole box."""
    rooms = np.ones((max(map(len, changes)) + 2, 2**CLEARANCE_BITS + 1, 6), real)
    clearances = np.arange(2**CLEARANCE_BITS)
    for axis, changed in enumerate(changes):
        own, faces = np.arange(1, len(changed) + 2), np.flatnonzero([True, *changed, True]) + 1
        run, last = np.searchsorted(faces, own, "right")[:, None], len(changed) + 2
        low = np.minimum(np.maximum(own[:, None] - clearances, 1), faces[run - 1])
        high = np.maximum(np.minimum(own[:, None] + 1 + clearances, last), faces[run])
        rooms[own, :, axis] = np.column_stack([own, low])
        rooms[own, :, 3 + axis] = np.nextafter(np.column_stack([own + 1, high]).astype(real), 0)
    return rooms


def _erode(clear: Array, reach: int) -> None:
    """Keep only the entries that are true this far each way along the first axis, or to its end."""
    before = clear.copy(order="K")
    clear[reach:] &= before[:-reach]
    clear[:-reach] &= before[reach:]
    clear[:reach] &= before[:1]
    clear[-reach:] &= before[-1:]
