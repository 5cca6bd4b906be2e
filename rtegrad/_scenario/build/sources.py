"""Builds and checks `initial`."""

import numpy as np

from rtegrad._errors import InputError, SettingError
from rtegrad._model.arrays import lattice
from rtegrad._model.fields.field import CellField
from rtegrad._model.fields.source_map import map_source
from rtegrad._model.grid import AXES, Grid
from rtegrad._model.outline import smooth_body_of
from rtegrad._model.sources import FieldSource, PointSource, Source
from rtegrad._scenario.build.beams import build_beam
from rtegrad._scenario.build.context import Context
from rtegrad._scenario.build.fields import build_field, vector_in
from rtegrad._scenario.build.footing import check_point
from rtegrad._scenario.read.python_input import SINGLE_ROUNDING, onto_ends, was_single
from rtegrad._scenario.read.report import available
from rtegrad._scenario.schema import keys
from rtegrad._scenario.schema.values import FieldValue

_NEAR_FACE = 4e-9  # of the box
_UNRESOLVED_SOURCE = (
    "f_in has features too fine to resolve, so part of its mass may be missing from the result "
    "and its error bars. Widen them, or use {kind: point} or {kind: beam}."
)


def build_source(context: Context, key: str, given: keys.Initial) -> Source:
    if not isinstance(given, keys.Point | keys.Beam):
        source = _field_source(context, key, given)
        if context.surface.medium.body is not None:
            where = "outside the surface" if context.surface.medium.is_smooth else "in label 0"
            message = f"any part of f_in that lies {where} leaves at once, where it is."
            context.report.note(key, message)
        return source
    report, is_beam = context.report, isinstance(given, keys.Beam)
    position = report.attempt(f"{key}.position", _position, context.grid, given.position, is_beam)
    if isinstance(given, keys.Beam):
        return build_beam(context, key, given, position)
    point, around = (
        np.array(available(position))[:, None],
        lattice([np.array([-1, 1])] * context.grid.dimension),
    )
    bodies = (context.surface, smooth_body_of(context.surface))
    if not any(one and one.holds(point + 0 * around, around).any() for one in bodies):
        message = "the point is in label 0, outside the body. Move it in, or use a beam."
        raise SettingError(f"{key}.position", message)
    check_point(context, f"{key}.position", point[:, 0])
    return PointSource(available(position), given.mass)


def _field_source(context: Context, key: str, given: FieldValue) -> FieldSource:
    field, grid = build_field(context, key, given, signed=False), context.grid
    if isinstance(field, CellField):
        if not field.values.any():
            raise InputError("f_in has no mass: every value is 0. Make some cell positive.")
        return FieldSource(field)
    resolved = context.keep(
        ("resolved", field, grid), lambda: (found := map_source(field, grid)) and found.resolved
    )
    if resolved is None:
        raise InputError(
            "f_in has no mass: it is 0 wherever it was sampled. Make it positive somewhere in the "
            "box; if it is very narrow, use {kind: point, position: ...}."
        )
    if not resolved:
        context.report.warn(key, _UNRESOLVED_SOURCE)
    return FieldSource(field)


def _position(grid: Grid, given: list[float], is_beam: bool) -> tuple[float, ...]:
    position: list[float] = []
    axes = zip(AXES, vector_in(grid, given), grid.bounds, grid.spacing.tolist(), strict=False)
    for axis, value, (low, high), spacing in axes:
        value = onto_ends(value, low, high)
        may_be_outside = is_beam and 2 * len(position) + (value > high) in grid.open_faces
        if not (low <= value <= high or may_be_outside):
            raise InputError(
                f"the source is outside the box: {axis} = {value!r} is not within "
                f"[{low!r}, {high!r}]. Move it into the box or onto a face."
            )
        # Kernels round differently, so what is all but on a cell's face is put on it.
        face = low + spacing * round((value - low) / spacing)
        slack = _NEAR_FACE * (high - low) + was_single(value) * SINGLE_ROUNDING * abs(value)
        is_inner = low + spacing / 2 < value < high - spacing / 2
        position.append(face if is_inner and abs(value - face) < slack else value)
    return tuple(position)
