"""Builds detectors on the body's surface, and their gates."""

import itertools
import math

import numpy as np

from rtegrad._errors import InputError, SettingError
from rtegrad._measurements.readings import Readings
from rtegrad._model.arrays import Array
from rtegrad._model.detectors import Detectors
from rtegrad._scenario.build.context import Context
from rtegrad._scenario.build.fields import vector_in
from rtegrad._scenario.build.instrument import build_response
from rtegrad._scenario.read.python_input import onto_ends
from rtegrad._scenario.read.report import available
from rtegrad._scenario.schema import keys

_STAIRCASE = 1.5  # cell diagonals, by which a labelled surface may differ from the smooth one


def build_readings(context: Context, key: str, given: keys.Detectors) -> Readings:
    attempt, rows = context.report.attempt, []
    edges = attempt(f"{key}.gates", _gate_edges, context, given.gates)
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
    return Readings(detectors, gates, response, context.speed)


def _detector(context: Context, key: str, given: keys.Detector) -> tuple[Array | float, ...]:
    """Its entries in the first five arrays of `Detectors`."""
    grid, surface, inner = context.grid, context.surface, given.inner_radius or 0.0
    each = zip(vector_in(grid, given.position), grid.bounds, strict=True)
    position = np.array([onto_ends(value, *bounds) for value, bounds in each])
    if (nearest := surface.nearest(position)) is None:
        raise SettingError(
            "domain.boundary",
            "detectors read what leaves the box, but it has no open boundary: every axis is "
            f"periodic{' or a mirror' * bool(grid.mirrors)}. Make one vacuum.",
        )
    distance = nearest.distance
    near = distance <= _STAIRCASE * math.hypot(*grid.spacing) and surface.medium.body is not None
    if near and distance > given.radius / 4:
        moved = f"the detector was moved {distance:.3g} onto the surface."
        if distance > max(given.radius, float(np.abs(nearest.inward) @ grid.spacing)):
            context.report.warn(key, f"{moved} That is further than a cell. Check its position.")
        else:
            context.report.note(key, moved)
        position = nearest.position
    # Where a face is more than a point, just reaching it covers none of it.
    elif distance > given.radius or (distance == given.radius and grid.dimension > 1):
        face = "vacuum face" if surface.medium.body is None else "surface"
        raise InputError(
            f"the detector touches no open boundary: the nearest {face} is {distance:g} away, "
            f"and its radius is {given.radius:g}. Move it onto a {face}."
        )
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
    return position, given.radius, inner, -nearest.inward, math.sqrt(1 - sine**2)


def _gate_edges(context: Context, gates: int | list[float]) -> Array:
    if math.isinf(final := context.final_time):
        if gates != 1:
            raise InputError("only a pulse has gates. Remove them, or give time.final.")
        return np.array([0, final])
    if isinstance(gates, int):
        return np.linspace(0, final, gates + 1)
    # An early edge stays where it is, however small.
    edges = [edge if 0 <= edge < final / 2 else onto_ends(edge, 0.0, final) for edge in gates]
    for earlier, later in itertools.pairwise(edges):
        if later <= earlier:
            raise InputError(f"{later:g} comes after {earlier:g}. List the edges in rising order.")
    if edges[0] < 0 or edges[-1] > final:
        raise InputError(
            f"the gates run from {edges[0]:g} to {edges[-1]:g}. Keep them between 0 and "
            f"time.final, which is {final:g}."
        )
    return np.array(edges)
