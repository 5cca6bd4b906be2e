"""Checks that what an optode stands on is the body."""

import numpy as np

from rtegrad._errors import SettingError
from rtegrad._model import beams
from rtegrad._model.arrays import Array, lattice
from rtegrad._model.outline import cells_at, outline_of
from rtegrad._model.placement import Placement
from rtegrad._model.sources import BeamSource
from rtegrad._scenario.build.context import Context

_TRIAL_RAYS = 2000
_JOIN = "Light never crosses label 0, so give a gap a label of its own, or move the {}."


def shown_point(point: Array) -> str:
    return f"[{', '.join(f'{value + 0:.6g}' for value in point)}]"


def check_footing(context: Context, key: str, kind: str, given: Array, placed: Placement) -> None:
    """Remark on an optode that passed over a stray cell, or stands on a part that is cut off."""
    outline, grid = outline_of(context.surface), context.grid
    if not outline.has_steps:
        return
    if outline.strays.size:
        distances = grid.distances(_centres(context, outline.strays), given)
        if distances.min() < placed.distance:
            cell = _shown_cell(context, outline.strays[distances.argmin()])
            message = f"the stray cell at {cell} is not the body, so the {kind} is not put on it."
            context.report.note(key, message)
    cell = _cells(context, placed.position[:, None], placed.inward[:, None])[0]
    if cell in outline.islands:
        _warn_of_island(context, key, kind, cell)
    elif _is_strand(context, cell, placed.inward):
        context.report.warn(
            key,
            f"the {kind} is on a strand one cell thick, at {_shown_cell(context, cell)}, which "
            f"light leaves by its sides. If those cells are stray, make their labels 0.",
        )


def check_way_in(context: Context, key: str, beam: BeamSource) -> None:
    """Warn if a beam with a direction of its own meets cells that are apart from the body."""
    outline, surface = outline_of(context.surface), context.surface
    if not (outline.strays.size or outline.islands.size):
        return
    count = _TRIAL_RAYS if beam.breadth or beam.divergence else 1
    points, directions = beams.draw_rays(beam, context.grid, count, np.uint64(0))
    flown = surface.distances(points, directions, leaving=False)[0]
    hit = np.isfinite(flown)
    cells = _cells(context, points[:, hit] + directions[:, hit] * flown[hit], directions[:, hit])
    if (strays := cells[np.isin(cells, outline.strays)]).size:
        context.report.warn(
            key,
            f"the beam passes through the stray cell at {_shown_cell(context, strays[0])} as "
            "through air, since it is not the body. Make its label 0.",
        )
    if cells.size and np.isin(cells, outline.islands).all():
        _warn_of_island(context, key, "beam", cells[0])


def check_point(context: Context, key: str, position: Array) -> None:
    """Warn of a point source whose light is shut in a stray cell."""
    if context.surface.medium.body is None:
        return
    around = lattice([np.array([-1, 1])] * context.grid.dimension)
    points = position[:, None] + 0 * around
    cells = _cells(context, points, around)[context.surface.holds(points, around)]
    if cells.size and not outline_of(context.surface).surface.holds(points, around).any():
        _warn_of_island(context, key, "point", cells[0])


def check_flat_probe(context: Context, face: float) -> None:
    """Refuse a probe with 2D positions, at the box's face z = `face`, unless the body is a slab."""
    if (body := outline_of(context.surface).surface.medium.body) is None:
        return
    if face != context.grid.bounds[2][0]:
        body = body[:, :, ::-1]
    columns = body.any(axis=2)
    near, far = body.argmax(axis=2)[columns], -body[:, :, ::-1].argmax(axis=2)[columns]
    if np.ptp(far) > 1 and np.ptp(far - near) > 1:
        raise SettingError(
            "recording.file",
            "the file has only 2D positions, which do not say where the probe lies on a body that "
            "is not a slab. Export it with 3D positions, or give recording.transform, to lay its "
            "plane on the body.",
        )


def _warn_of_island(context: Context, key: str, kind: str, cell: int) -> None:
    context.report.warn(
        key,
        f"the {kind} is at the cell at {_shown_cell(context, cell)}, in a part that is cut off "
        f"from the rest of the body. {_JOIN.format(kind)}",
    )


def _is_strand(context: Context, cell: int, inward: Array) -> bool:
    """Whether a cell and the next one inward have label 0 on all of their other sides."""
    index, axis = np.array(np.unravel_index(cell, context.grid.cells)), np.abs(inward).argmax()
    body, in_box = context.surface.block(index - 1, index + 2)
    layers = [1, 2 if inward[axis] > 0 else 0]
    body, in_box = (np.moveaxis(block, axis, 0)[layers].reshape(2, -1) for block in (body, in_box))
    return bool(in_box.all() and (body.sum(axis=1) == 1).all())


def _cells(context: Context, points: Array, directions: Array) -> Array:
    return np.ravel_multi_index(cells_at(context.surface, points, directions), context.grid.cells)


def _centres(context: Context, cells: Array) -> Array:
    grid = context.grid
    return grid.low + (np.transpose(np.unravel_index(cells, grid.cells)) + 0.5) * grid.spacing


def _shown_cell(context: Context, cell: int) -> str:
    return shown_point(_centres(context, np.array([cell]))[0])
