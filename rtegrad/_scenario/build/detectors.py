"""Builds detectors on the body's surface, and their gates."""

import math

import numpy as np

from rtegrad._errors import InputError, SettingError
from rtegrad._measurements.readings import Readings
from rtegrad._model.acceptance import cosine_on_steps, radii_on_steps
from rtegrad._model.arrays import Array
from rtegrad._model.detectors import Detectors
from rtegrad._model.outline import cells_at, outline_of
from rtegrad._model.placement import Placement, place
from rtegrad._scenario.build.context import Context
from rtegrad._scenario.build.fields import vector_in
from rtegrad._scenario.build.footing import check_footing, shown_point
from rtegrad._scenario.build.gates import gate_edges
from rtegrad._scenario.build.response import build_response
from rtegrad._scenario.read.python_input import onto_ends
from rtegrad._scenario.read.report import available
from rtegrad._scenario.schema import keys

_STAIRCASE = 1.5  # cell diagonals, by which a labelled surface may differ from the smooth one
_SLIGHT = 0.1  # of its radius: a detector this far from a flat face covers 1% less of it


def build_readings(context: Context, key: str, given: keys.Detectors) -> Readings:
    attempt, rows = context.report.attempt, []
    edges = attempt(f"{key}.gates", gate_edges, context, given.gates)
    for number, detector in enumerate(available(given.detectors)):
        own = f"{key}.detectors.{number}"
        rows.append(attempt(f"{own}.position", _detector, context, own, detector))
    columns = (np.array(column, dtype=float) for column in zip(*map(available, rows), strict=True))
    gates = available(edges)
    response, delay = None, 0.0
    if given.response is not None:
        own = f"{key}.response"
        response = available(attempt(own, build_response, context, own, given.response, gates))
        delay = response.quantile(0.5)
    detectors = Detectors._make([*columns, (gates - delay) * context.speed, context.wavenumbers])
    stated = np.array([(one.inner_radius or 0.0, one.radius) for one in available(given.detectors)])
    return Readings(detectors, gates, response, context.speed, stated)


def _detector(context: Context, key: str, given: keys.Detector) -> tuple[Array | float, ...]:
    """Its entries in the first five arrays of `Detectors`."""
    grid, surface, inner = context.grid, context.surface, given.inner_radius or 0.0
    each = zip(vector_in(grid, given.position), grid.bounds, strict=True)
    position = np.array([onto_ends(value, *bounds) for value, bounds in each])
    if (nearest := place(surface, position)) is None:
        raise SettingError(
            "domain.boundary",
            "detectors read what leaves the box, but it has no open boundary: every axis is "
            f"periodic{' or a mirror' * bool(grid.mirrors)}. Make one vacuum.",
        )
    stands = _stands_on_surface(context, key, position, nearest, given.radius)
    check_footing(context, key, "detector", position, nearest)
    if inner >= given.radius:
        raise SettingError(f"{key}.inner_radius", f"it must be below the radius, {given.radius:g}.")
    thickness = float(np.abs(nearest.inward) @ grid.extent)
    if inner and surface.medium.body is None and thickness < given.radius:
        message = "the ring is wider than the box is deep, so it also reads an open face opposite."
        context.report.note(key, message)
    index = context.root.medium.outside_index or 1.0
    if (sine := (given.aperture or index) / index) > 1:
        message = f"a numerical aperture is at most the outside index, {index:g}. Lower it."
        raise SettingError(f"{key}.aperture", message)
    if not stands:
        return position, given.radius, inner, -nearest.inward, math.sqrt(1 - sine**2)
    if nearest.is_on_steps and 2 * given.radius < grid.spacing.min():
        context.report.warn(
            f"{key}.radius",
            "the detector is narrower than a cell, on a surface that is a staircase, so its "
            "reading may be off by a factor of 2. Widen it, or use finer cells.",
        )
    radii = radii_on_steps(surface, nearest, np.array([given.radius, inner]), sine)
    cell = cells_at(surface, nearest.position[:, None], nearest.inward[:, None])
    inside = np.broadcast_to((context.valid_medium or surface.medium).index, grid.cells)[cell][0]
    return nearest.position, *radii, -nearest.inward, cosine_on_steps(nearest, sine, inside / index)


def _stands_on_surface(
    context: Context, key: str, position: Array, nearest: Placement, radius: float
) -> bool:
    """Whether the detector is moved onto the surface, which it is where labels shape the body."""
    grid, report, distance = context.grid, context.report, nearest.distance
    surface = outline_of(context.surface).surface
    is_box = surface.medium.body is None
    near = not is_box and distance <= _STAIRCASE * math.hypot(*grid.spacing)
    # Where a face is more than a point, just reaching it covers none of it.
    if not near and (distance > radius or (distance == radius and grid.dimension > 1)):
        face = "vacuum face" if is_box else "surface"
        raise InputError(
            f"the detector touches no open boundary: the nearest {face} is {distance:g} away, "
            f"and its radius is {radius:g}. Move it onto a {face}."
        )
    point, inward = position[:, None], nearest.inward[:, None]
    if distance and surface.holds(point, inward)[0]:
        depth = surface.distances(point, inward, leaving=True)[0][0]
        if depth < radius and (is_box or distance > grid.spacing.max()):
            return False  # it is inside in order to read on both sides
    if is_box:
        if distance and grid.dimension > 1:
            _remark_on_gap(context, key, nearest, radius)
        return False
    moved = f"the detector was moved {distance:.3g} onto the surface."
    if distance > float(np.abs(nearest.inward) @ grid.spacing):
        report.warn(key, f"{moved} That is further than a cell. Check its position.")
    elif distance > radius / 4:
        report.note(key, moved)
    return True


def _remark_on_gap(context: Context, key: str, nearest: Placement, radius: float) -> None:
    """A box's faces are exactly where they were typed, so a detector stays where it was too."""
    report, distance = context.report, nearest.distance
    (report.warn if distance > _SLIGHT * radius else report.note)(
        key,
        f"the detector is {distance:.3g} off the box's surface, so it reads the nearest face only "
        f"within {math.sqrt(radius**2 - distance**2):.3g} of {shown_point(nearest.position)}. "
        f"Put it there, to read within its radius of {radius:g}.",
    )
