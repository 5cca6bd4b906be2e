"""Builds and checks `objective`."""

import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from rtegrad._errors import InputError, SettingError
from rtegrad._input import limits
from rtegrad._input.value_checks import Layout
from rtegrad._measurements.density import Density, PhaseSpace
from rtegrad._measurements.linear import Linear
from rtegrad._measurements.readings import Readings
from rtegrad._model import velocity
from rtegrad._model.arrays import Array
from rtegrad._model.detectors import Detectors
from rtegrad._model.grid import Grid
from rtegrad._model.measurement import Measurement
from rtegrad._model.misfits import Comparison, Misfit, Total
from rtegrad._scenario.build import fields
from rtegrad._scenario.build.context import Context
from rtegrad._scenario.build.data import read_data
from rtegrad._scenario.read.python_input import onto_ends
from rtegrad._scenario.read.report import available
from rtegrad._scenario.schema import keys
from rtegrad._scenario.schema.values import Data


class Objective(NamedTuple):
    measurement: Measurement
    misfit: Misfit | None = None
    awaited: Comparison | None = None


def build_objective(context: Context, key: str, given: keys.Objective) -> Objective:
    checked = f"{key}.weight" if given.kind == "linear" else f"{key}.target"
    return available(context.report.attempt(checked, BUILDERS[given.kind], context, key, given))


def _compared(measurement: Measurement, comparison: Comparison, target: Array | None) -> Objective:
    """With no target, the data are still to be simulated."""
    if target is None:
        return Objective(measurement, awaited=comparison)
    return Objective(measurement, comparison.against(target))


def _linear(context: Context, key: str, given: keys.Linear) -> Objective:
    weight = fields.build_field(context, f"{key}.weight", given.weight, signed=True)
    fields.probe(context, weight)
    return Objective(Linear(weight), Total())


def _density(context: Context, key: str, given: keys.Density) -> Objective:
    read = partial(fields.build_cell_values, context, f"{key}.target", signed=True)
    target = _target(context, given.target, read)
    return _compared(Density(context.grid), Comparison(size=context.grid.cell_volume), target)


def _phase_space(context: Context, key: str, given: keys.PhaseSpace) -> Objective:
    grid = context.grid
    if (bins := velocity.bin_count(grid.dimension, given.velocity_bins)) != given.velocity_bins:
        context.resolved[f"{key}.velocity_bins"] = bins
        message = f"{given.velocity_bins} is rounded up to {bins}, the next set of bins in 3D."
        context.report.note(f"{key}.velocity_bins", message)
    read = partial(fields.build_bin_values, context, f"{key}.target", bins=bins)
    comparison = Comparison(size=grid.cell_volume * velocity.measure(grid.dimension) / bins)
    return _compared(PhaseSpace(grid, bins), comparison, _target(context, given.target, read))


def _target(context: Context, given: Any, read: Callable[[Any], Array]) -> Array | None:
    if not isinstance(given, str):
        return None if given is None else read(given)
    if context.root.truth is None:
        raise InputError("simulated data are made from a truth. Add truth: {sigma: ...}.")
    return None


def readings_shape(given: keys.Detectors) -> tuple[int, int]:
    gates = given.gates if isinstance(given.gates, int) else len(given.gates) - 1
    return len(given.detectors), gates


def _detectors(context: Context, key: str, given: keys.Detectors) -> Objective:
    report = context.report
    edges = report.attempt(f"{key}.gates", _gate_edges, context, given.gates)
    read = partial(_readings, context, f"{key}.target", given=given)
    target = report.attempt(f"{key}.target", _target, context, given.target, read)
    scale = report.attempt(f"{key}.scale", _scale, context, key, given, target)
    positions = [
        report.attempt(f"{key}.detectors.{index}.position", _position, context.grid, detector)
        for index, detector in enumerate(given.detectors)
    ]
    radii, gates = np.array([one.radius for one in given.detectors]), available(edges)
    places = np.array([available(position) for position in positions])
    readings = Readings(Detectors(places, radii, gates * context.root.medium.speed), gates)
    if given.target is None:
        return Objective(readings, Total())
    return _compared(readings, Comparison(scale), target)


def _gate_edges(context: Context, gates: int | list[float]) -> Array:
    final = context.root.time.final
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


def _readings(context: Context, key: str, data: Data, given: keys.Detectors) -> Array:
    available(context.valid_grid)  # withheld from a scenario that is too large to store
    shape = readings_shape(given)
    if isinstance(data, float):
        return np.full(shape, data)
    return read_data(context, key, data, Layout(shape, ("detector", "gate")), signed=True)


def _scale(context: Context, key: str, given: keys.Detectors, target: Array | None) -> Array | None:
    key = f"{key}.scale"
    if given.target is None:
        if given.scale is not None:
            raise InputError("a scale has no use without a target. Add one, or remove scale.")
        return None
    smallest = 1 / limits.MAGNITUDE  # the misfit divides by its square
    if isinstance(given.scale, str):
        if target is not None and np.abs(target).min() < smallest:
            raise InputError(
                f"the target is 0 at {_lowest(np.abs(target))}, so it has no relative difference. "
                "Give the scale as a number or a file."
            )
        return None
    if given.scale is None:
        context.resolved[key] = 1.0
    scale = _readings(context, key, 1.0 if given.scale is None else given.scale, given)
    if scale.min() < smallest:
        where = "" if isinstance(given.scale, float) else f" at {_lowest(scale)}"
        raise SettingError(key, f"the scale is {scale.min():g}{where}. Make it more than 0.")
    return scale


def _lowest(readings: Array) -> str:
    detector, gate = np.unravel_index(readings.argmin(), readings.shape)
    return f"detector {detector}, gate {gate}"


def _position(grid: Grid, detector: keys.Detector) -> tuple[float, ...]:
    given = zip(fields.vector_in(grid, detector.position), grid.bounds, strict=True)
    position = tuple(onto_ends(value, *bounds) for value, bounds in given)
    if all(grid.periodic):
        raise SettingError(
            "domain.boundary",
            "detectors read what leaves the box, but it has no open boundary: every axis is "
            "periodic. Make one vacuum.",
        )
    # A periodic axis adds nothing to the distance: the faces wrap all the way around it.
    open_axes = [
        (value, low, high)
        for value, (low, high), periodic in zip(position, grid.bounds, grid.periodic, strict=True)
        if not periodic
    ]
    outside = math.hypot(*(max(low - value, value - high, 0) for value, low, high in open_axes))
    distance = outside or min(min(value - low, high - value) for value, low, high in open_axes)
    # Where a face is more than a point, just reaching it covers none of it.
    if distance > detector.radius or (distance == detector.radius and grid.dimension > 1):
        raise InputError(
            f"the detector touches no open boundary: the nearest vacuum face is {distance:g} away, "
            f"and its radius is {detector.radius:g}. Move it onto a vacuum face."
        )
    return position


BUILDERS: dict[str, Callable[[Context, str, Any], Objective]] = {
    "density": _density,
    "linear": _linear,
    "phase_space": _phase_space,
    "detectors": _detectors,
}
