"""Builds and checks `initial`."""

import math
from dataclasses import replace

from rtegrad._errors import InputError
from rtegrad._model.beam_spot import spot_fits
from rtegrad._model.fields.field import CellField
from rtegrad._model.fields.source_map import map_source
from rtegrad._model.grid import AXES, Grid
from rtegrad._model.sources import BeamSource, FieldSource, PointSource, Source
from rtegrad._scenario.build.context import Context
from rtegrad._scenario.build.fields import build_field, vector_in
from rtegrad._scenario.read.python_input import SINGLE_ROUNDING, onto_ends, was_single
from rtegrad._scenario.read.report import available
from rtegrad._scenario.schema import keys
from rtegrad._scenario.schema.values import FieldValue

_NEAR_FACE = 4e-9  # of the box
_NEAR_AXIS = 1e-6  # radians
_UNRESOLVED_SOURCE = (
    "f_in has features too fine to resolve, so part of its mass may be missing from the result "
    "and its error bars. Widen them, or use {kind: point} or {kind: beam}."
)


def build_source(context: Context, key: str, given: keys.Initial) -> Source:
    if not isinstance(given, keys.Point | keys.Beam):
        return _field_source(context, key, given)
    grid, report = context.grid, context.report
    position = report.attempt(f"{key}.position", lambda: _position(grid, given.position))
    if isinstance(given, keys.Point):
        return PointSource(available(position), given.mass)
    direction = report.attempt(f"{key}.direction", lambda: _direction(grid, given.direction))
    beam = BeamSource(available(position), available(direction), given.width, given.mass)
    if grid.dimension == 1 and beam.width:
        report.note(f"{key}.width", "a width has no effect in 1D.")
    if not spot_fits(beam, grid) and not spot_fits(beam := _less_rounding(beam, grid), grid):
        message = "the beam's spot reaches outside the box. Narrow it, or move the beam."
        report.add(f"{key}.width", message)
    if face := _face_left_at_once(beam, grid):
        report.note(f"{key}.direction", f"the beam starts on {face} and points out of the box.")
    return beam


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


def _position(grid: Grid, given: list[float]) -> tuple[float, ...]:
    position = []
    axes = zip(AXES, vector_in(grid, given), grid.bounds, grid.spacing.tolist(), strict=False)
    for axis, value, (low, high), spacing in axes:
        value = onto_ends(value, low, high)
        if not low <= value <= high:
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


def _direction(grid: Grid, given: list[float]) -> tuple[float, ...]:
    direction = vector_in(grid, given)
    # Or cos(pi/2) would take a beam off the face that it runs along, or out of the box.
    least = _NEAR_AXIS * max(map(abs, direction))
    direction = tuple(part if abs(part) > least else 0.0 for part in direction)
    length = math.hypot(*direction)
    if grid.dimension == 1:
        if length > 1:
            raise InputError("in 1D the direction is a cosine. Give one from -1 to 1.")
        return direction
    if length == 0:
        raise InputError("the direction has no length. Give a vector that is not zero.")
    return tuple(component / length for component in direction)


def _less_rounding(beam: BeamSource, grid: Grid) -> BeamSource:
    """The beam, narrowed by as much as float32 numbers can push its spot over a face."""
    ends = [end for bounds in grid.bounds for end in bounds]
    if not any(map(was_single, (beam.width, *beam.position, *ends))):
        return beam
    slack = min(2 * SINGLE_ROUNDING * max(map(abs, ends)), beam.width / 1000)
    return replace(beam, width=beam.width - slack)


def _face_left_at_once(beam: BeamSource, grid: Grid) -> str | None:
    for axis, (bounds, periodic) in enumerate(zip(grid.bounds, grid.periodic, strict=True)):
        side = int(beam.direction[axis] > 0)
        if not periodic and beam.direction[axis] and beam.position[axis] == bounds[side]:
            return grid.faces[2 * axis + side]
    return None
