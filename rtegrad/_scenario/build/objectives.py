"""Builds and checks `objective`."""

import contextlib
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from rtegrad._errors import InputError, SettingError
from rtegrad._input import limits
from rtegrad._input.value_checks import Layout
from rtegrad._measurements.density import Density, PhaseSpace
from rtegrad._measurements.fluence import Absorbed, Fluence
from rtegrad._measurements.linear import Linear
from rtegrad._model import velocity
from rtegrad._model.arrays import Array
from rtegrad._model.measurement import Measurement
from rtegrad._model.misfits import Comparison, Misfit, Total
from rtegrad._scenario.build import fields
from rtegrad._scenario.build.context import Context
from rtegrad._scenario.build.data import read_data
from rtegrad._scenario.build.detectors import build_readings
from rtegrad._scenario.read.report import Unavailable, available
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
    if context.frequencies:
        message = "modulated light has no linear objective. Use detectors or fluence."
        raise SettingError(f"{key}.kind", message)
    weight = fields.build_field(context, f"{key}.weight", given.weight, signed=True)
    fields.probe(context, weight)
    return Objective(Linear(weight, math.isinf(context.final_time)), Total())


def _density(context: Context, key: str, given: keys.Density) -> Objective:
    _require_pulse(context, key)
    read = partial(fields.build_cell_values, context, f"{key}.target", signed=True)
    target = _target(context, given.target, read)
    return _compared(Density(context.grid), Comparison(size=context.grid.cell_volume), target)


def _phase_space(context: Context, key: str, given: keys.PhaseSpace) -> Objective:
    _require_pulse(context, key)
    grid = context.grid
    if (bins := velocity.bin_count(grid.dimension, given.velocity_bins)) != given.velocity_bins:
        context.resolved[f"{key}.velocity_bins"] = bins
        message = f"{given.velocity_bins} is rounded up to {bins}, the next set of bins in 3D."
        context.report.note(f"{key}.velocity_bins", message)
    read = partial(fields.build_bin_values, context, f"{key}.target", bins=bins)
    comparison = Comparison(size=grid.cell_volume * velocity.measure(grid.dimension) / bins)
    return _compared(PhaseSpace(grid, bins), comparison, _target(context, given.target, read))


def _fluence(context: Context, key: str, given: keys.Fluence) -> Objective:
    read = partial(fields.build_cell_values, context, f"{key}.target", signed=True)
    if context.frequencies:
        read = partial(fields.build_modulated_values, context, f"{key}.target")
    target, medium = _target(context, given.target, read), context.root.medium
    givers: list[Any] = [medium, *(medium.tissues or {}).values()]
    absorbs = any(one.absorption is not None for one in givers)
    if given.kind == "absorbed" and not (absorbs or "absorption" in context.root.optimize.unknowns):
        raise SettingError(f"{key}.kind", "nothing is absorbed. Add medium.absorption.")
    measurement = (Absorbed if given.kind == "absorbed" else Fluence)(
        context.grid, context.wavenumbers
    )
    return _compared(measurement, Comparison(size=context.grid.cell_volume), target)


def unmeasured_objective(context: Context) -> Objective:
    """What a scenario with no objective is judged by."""
    if math.isinf(context.final_time):
        return Objective(Fluence(context.grid, context.wavenumbers))
    return Objective(Density(context.grid))


def _require_pulse(context: Context, key: str) -> None:
    with contextlib.suppress(Unavailable):  # the target can still be checked
        if math.isinf(context.final_time):
            message = "only a pulse has a final time. Use fluence, absorbed, linear or detectors."
            raise SettingError(f"{key}.kind", message)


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
    readings = report.attempt(key, build_readings, context, key, given)
    read = partial(
        _readings, context, f"{key}.target", given=given, paired=bool(context.frequencies)
    )
    target = report.attempt(f"{key}.target", _target, context, given.target, read)
    scale = report.attempt(f"{key}.scale", _scale, context, key, given, target)
    if not context.frequencies:
        total, comparison = Total(), Comparison(scale)
    else:  # without a target, the real parts are summed
        both = None if scale is None else np.stack([scale] * 2, axis=-1)
        total, comparison = Total(np.array([1.0, 0.0])), Comparison(both, paired=True)
    if given.target is None:
        return Objective(available(readings), total)
    return _compared(available(readings), comparison, target)


def _readings(
    context: Context, key: str, data: Data, given: keys.Detectors, paired: bool = False
) -> Array:
    available(context.valid_grid)  # withheld from a scenario that is too large to store
    detectors, gates = readings_shape(given)
    shape = detectors, len(context.frequencies) or gates
    if isinstance(data, float):
        return _as_pairs(np.full(shape, data)) if paired else np.full(shape, data)
    layout = Layout(shape, ("detector", "gate"), bins=2 if paired else None, complex=paired)
    return read_data(context, key, data, layout, signed=True)


def _as_pairs(real: Array) -> Array:
    return np.stack([real, np.zeros_like(real)], axis=-1)


def _scale(context: Context, key: str, given: keys.Detectors, target: Array | None) -> Array | None:
    key = f"{key}.scale"
    if given.target is None:
        if given.scale is not None:
            raise InputError("a scale has no use without a target. Add one, or remove scale.")
        return None
    smallest = 1 / limits.MAGNITUDE  # the misfit divides by its square
    if isinstance(given.scale, str):
        if target is not None and target.ndim > 2:
            target = np.hypot(target[..., 0], target[..., 1])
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


BUILDERS: dict[str, Callable[[Context, str, Any], Objective]] = {
    "density": _density,
    "linear": _linear,
    "phase_space": _phase_space,
    "detectors": _detectors,
    "fluence": _fluence,
    "absorbed": _fluence,
}
