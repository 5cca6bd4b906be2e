"""Builds and checks `objective`."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from rtegrad._errors import InputError, SettingError
from rtegrad._measurements.density import Density, PhaseSpace
from rtegrad._measurements.fluence import Absorbed, Fluence
from rtegrad._measurements.linear import Linear
from rtegrad._model import velocity
from rtegrad._model.arrays import Array
from rtegrad._model.comparison import Comparison
from rtegrad._model.measurement import Measurement
from rtegrad._model.misfits import Misfit, Total
from rtegrad._scenario.build import fields
from rtegrad._scenario.build.context import Context
from rtegrad._scenario.build.detectors import build_readings
from rtegrad._scenario.build.instrument import build_comparison
from rtegrad._scenario.read.report import Unavailable, available
from rtegrad._scenario.schema import keys


class Objective(NamedTuple):
    measurement: Measurement
    misfit: Misfit | None = None
    comparison: Comparison | None = None  # of detectors, it is for all sources


def build_objective(context: Context, key: str, given: keys.Objective) -> Objective:
    checked = f"{key}.weight" if given.kind == "linear" else f"{key}.target"
    return available(context.report.attempt(checked, BUILDERS[given.kind], context, key, given))


def _compared(measurement: Measurement, comparison: Comparison, target: Array | None) -> Objective:
    """With no target, the data are still to be simulated."""
    if target is None:
        return Objective(measurement, None, comparison)
    return Objective(measurement, comparison.against(target), replace(comparison, recorded=target))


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


def _detectors(context: Context, key: str, given: keys.Detectors) -> Objective:
    if given.detectors is None:
        message = "the key is missing. Add it: a list of {position, radius}. Or give a recording."
        raise SettingError(f"{key}.detectors", message)
    readings = context.report.attempt(key, build_readings, context, key, given)
    comparison = build_comparison(context, key, given)
    if comparison is not None:
        return Objective(available(readings), comparison=comparison)
    # Without a target, the real parts are summed.
    return Objective(available(readings), Total(np.array([1.0, 0.0]) if context.frequencies else 1))


BUILDERS: dict[str, Callable[[Context, str, Any], Objective]] = {
    "density": _density,
    "linear": _linear,
    "phase_space": _phase_space,
    "detectors": _detectors,
    "fluence": _fluence,
    "absorbed": _fluence,
}
