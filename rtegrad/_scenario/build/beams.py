"""Builds a beam, and finds how it meets the body."""

import math
from dataclasses import replace

import numpy as np

from rtegrad._errors import InputError, SettingError
from rtegrad._model import beams
from rtegrad._model.grid import Grid
from rtegrad._model.outline import cells_at, outline_of, smooth_body_of
from rtegrad._model.placement import place
from rtegrad._model.sources import BeamSource
from rtegrad._model.surface import Surface
from rtegrad._scenario.build.context import Context
from rtegrad._scenario.build.fields import vector_in
from rtegrad._scenario.build.footing import check_footing, check_way_in
from rtegrad._scenario.read.python_input import SINGLE_ROUNDING, was_single
from rtegrad._scenario.read.report import available
from rtegrad._scenario.schema import keys

_NEAR_AXIS = 1e-6  # radians
_FAR_CELLS, _FAR_SHARE = 3, 0.1  # a surface further than both is far; the second is of the box
_TRIAL_RAYS = 2000
_ON_PLANE = 0.2  # cells, by which the planes may miss the shape that the labels sample


def build_beam(
    context: Context, key: str, given: keys.Beam, position: tuple[float, ...] | None
) -> BeamSource:
    grid, report, surface = context.grid, context.report, context.surface
    if given.direction is None:
        position, direction = _on_surface(context, f"{key}.position", available(position))
    else:
        direction = available(report.attempt(f"{key}.direction", _direction, grid, given.direction))
    beam = BeamSource(available(position), direction, given.width, given.mass)
    beam = _with_spot(context, key, given, replace(beam, entry=_entry(surface, beam)))
    if given.aperture:
        beam = replace(beam, divergence=_divergence(context, key, given.aperture, beam))
    if given.direction is not None:
        check_way_in(context, key, beam)
    if beam.entry == "outside" or beam.gaussian or surface.medium.body is not None:
        _check_aim(context, key, beam)
    elif not beams.spot_fits(beam, grid) and not beams.spot_fits(
        beam := _less_rounding(beam, grid), grid
    ):
        message = "the beam's spot reaches outside the box. Narrow it, or move the beam."
        report.add(f"{key}.size" if beam.size else f"{key}.width", message)
    if beam.entry == "inside" and (face := _face_left_at_once(beam, grid)):
        report.note(f"{key}.direction", f"the beam starts on {face} and points out of the box.")
    if beam.entry == "inside" and (depth := _depth_under_staircase(surface, beam)):
        cells = "" if surface.medium.is_smooth else "'s cells"
        report.note(
            f"{key}.position",
            f"the beam starts {depth:.2g} inside the body{cells}, so it neither refracts nor "
            "reflects on its way in. For that, move it back, or leave the direction out.",
        )
    return beam


def _on_surface(
    context: Context, key: str, position: tuple[float, ...]
) -> tuple[tuple[float, ...], tuple[float, ...]]:
    grid, nearest = context.grid, place(context.surface, np.array(position))
    if nearest is None:
        message = "the body has no surface for the beam to aim in from. Give a direction."
        raise SettingError(key.replace("position", "direction"), message)
    if nearest.distance > max(_FAR_CELLS * grid.spacing.min(), _FAR_SHARE * grid.extent.min()):
        context.report.warn(
            key,
            f"the beam is far from any surface, and was moved {nearest.distance:.3g} to the "
            "nearest. Check the position and its units, or give a direction.",
        )
    direction = _direction(grid, nearest.inward.tolist())
    if nearest.on_edge:
        whole = "box" if context.surface.medium.body is None else "body"
        message = f"the beam is on an edge of the {whole}, and was aimed along {list(direction)}."
        context.report.warn(key, f"{message} Give a direction.")
    check_footing(context, key, "beam", np.array(position), nearest)
    return tuple(nearest.position.tolist()), direction


def _with_spot(context: Context, key: str, given: keys.Beam, beam: BeamSource) -> BeamSource:
    dimension, gaussian = context.grid.dimension, given.profile == "gaussian"
    if dimension == 1 and (given.width or given.size):
        context.report.note(
            f"{key}.{'size' if given.size else 'width'}", "a width has no effect in 1D."
        )
    if given.size and (given.width or gaussian):
        raise SettingError(f"{key}.size", "a rectangle is uniform and has no width. Keep one.")
    if gaussian and not given.width:
        raise SettingError(f"{key}.width", "a Gaussian beam needs its 1/e^2 diameter. Add it.")
    size = given.size or []
    if dimension == 2 and len(size) == 2:
        raise SettingError(f"{key}.size", "in 2D a spot has one side. Give one number.")
    return replace(beam, gaussian=gaussian, size=tuple((size * 2)[: dimension - 1]))


def _divergence(context: Context, key: str, aperture: float, beam: BeamSource) -> float:
    """A numerical aperture is the sine of the half angle, times the index where the beam starts."""
    index, where = context.root.medium.outside_index or 1.0, "the outside index"
    if beam.entry == "inside":
        point, direction = (np.array(one)[:, None] for one in (beam.position, beam.direction))
        indices = np.broadcast_to(available(context.valid_medium).index, context.grid.cells)
        index, where = (
            float(indices[cells_at(context.surface, point, direction)][0]),
            "the index there",
        )
    if aperture > index:
        message = f"a numerical aperture is at most {where}, {index:g}. Lower it."
        raise SettingError(f"{key}.aperture", message)
    return aperture / index


def _depth_under_staircase(surface: Surface, beam: BeamSource) -> float:
    """The depth of a beam that may be meant to be on the smooth shape's surface, or else 0."""
    if (depth := _depth_under_plane(surface, beam)) is not None:
        return depth if depth < math.hypot(*surface.grid.spacing) / 2 else 0.0
    surface = outline_of(surface).surface
    nearest = None if surface.medium.body is None else surface.nearest(np.array(beam.position))
    near = nearest is not None and nearest.distance < math.hypot(*surface.grid.spacing) / 2
    return nearest.distance if nearest is not None and near else 0.0


def _depth_under_plane(surface: Surface, beam: BeamSource) -> float | None:
    """The depth of a beam's start, if the nearest surface is a plane."""
    placed = None if smooth_body_of(surface) is None else place(surface, np.array(beam.position))
    return placed.distance if placed is not None and placed.on_plane else None


def _entry(surface: Surface, beam: BeamSource) -> str:
    point, direction = (np.array(one)[:, None] for one in (beam.position, beam.direction))
    smooth = smooth_body_of(surface)
    body = smooth or outline_of(surface).surface
    if body.holds(point, -direction):
        # A position that is typed on the true shape may be just under its plane.
        slack = _ON_PLANE * float(surface.grid.spacing.max())
        if smooth and math.isfinite(back := smooth.way_out(point, -direction, 5 * slack)[0]):
            _, normals, on_planes = smooth.land(point - back * direction, direction)
            if on_planes[0] and -back * np.sum(normals * direction) < slack:
                return "surface"
        return "inside"
    if body.holds(point, direction):
        return "surface"
    grazes = surface.medium.body is None and np.array_equal(surface.wrapped(point), point)
    return "inside" if grazes else "outside"


def _check_aim(context: Context, key: str, beam: BeamSource) -> None:
    rays = beams.draw_rays(
        beam, context.grid, _TRIAL_RAYS if beam.breadth or beam.divergence else 1, np.uint64(0)
    )
    missed = float(np.mean(beams.enter(beam, context.surface, *rays).entering == 0))
    if missed == 1:
        whole = "box" if context.surface.medium.body is None else "body"
        raise SettingError(
            f"{key}.position",
            f"the beam is outside the {whole}, and misses it. Check its position and direction, "
            "or leave the direction out, to start from the nearest surface.",
        )
    if missed:
        message = f"about {missed:.1%} of the beam misses the body, and counts as escaped outside."
        context.report.note(key, message)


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
    for axis, bounds in enumerate(grid.bounds):
        side = int(beam.direction[axis] > 0)
        if (
            2 * axis + side in grid.open_faces
            and beam.direction[axis]
            and beam.position[axis] == bounds[side]
        ):
            return grid.faces[2 * axis + side]
    return None
