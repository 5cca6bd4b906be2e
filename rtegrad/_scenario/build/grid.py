"""Builds the grid and the time steps, and refuses sizes that cannot be stored."""

import contextlib
import math
from typing import TypeVar

from rtegrad._errors import InputError, SettingError
from rtegrad._input import limits
from rtegrad._input.spelling import keyword
from rtegrad._model.grid import Grid
from rtegrad._model.velocity import bin_count
from rtegrad._scenario.build.context import Context
from rtegrad._scenario.build.instrument import readings_shape
from rtegrad._scenario.read.report import Unavailable, available
from rtegrad._scenario.schema import keys
from rtegrad._scenario.schema.values import DataFile

_DEFAULT_STEPS = 100
_STEP_ROUNDING = 1e-7
_WORKING_ARRAYS = 14  # cell-sized arrays that averaging a formula in 3D holds at once
_SURELY_FITS = 2**27  # bytes
_Value = TypeVar("_Value")


def build_grid(context: Context) -> Grid:
    domain, report = context.root.domain, context.report
    bounds = tuple((low, high) for low, high in domain.bounds)
    cells = report.attempt("domain.cells", lambda: _each_axis(domain.cells, len(bounds)))
    sides = report.attempt("domain.boundary", _sides, context, len(bounds))
    # Any boundary will do for checking the fields, if the given one is at fault.
    faces = sides or ["vacuum"] * 2 * len(bounds)
    mirrors = tuple(face for face, side in enumerate(faces) if side == "mirror")
    grid = Grid(
        bounds, tuple(available(cells)), tuple(one == "periodic" for one in faces[::2]), mirrors
    )
    _check_storage(context, grid)
    for (low, high), count in zip(bounds, grid.cells, strict=True):
        if (high - low) / count < max(1 / limits.MAGNITUDE, 1e-12 * max(abs(low), abs(high))):
            raise SettingError(
                "domain.bounds",
                f"the cells of [{low!r}, {high!r}] are too small to tell apart. Move the box "
                "nearer to the origin, or change the unit of length.",
            )
    context.resolved["domain.cells"] = cells
    return grid


def _sides(context: Context, dimension: int) -> list[str]:
    given = context.root.domain.boundary
    if dimension == 1 and isinstance(given, list) and len(given) == 2 and "mirror" in given:
        given = [[keyword(side, ("vacuum", "mirror")) for side in given]]
    pairs = (one if isinstance(one, list) else [one] * 2 for one in _each_axis(given, dimension))
    return [side for pair in pairs for side in pair]


def _each_axis(given: _Value | list[_Value], dimension: int) -> list[_Value]:
    if not isinstance(given, list):
        return [given] * dimension
    if len(given) != dimension:
        raise InputError(
            f"the list has {len(given)} item(s), but domain.bounds is {dimension}D. Give one for "
            "each axis, or a single value for all."
        )
    return given


def _check_storage(context: Context, grid: Grid) -> None:
    key = "domain.cells"
    if grid.size > limits.CELLS:
        size = min(grid.size, 10**300)
        raise SettingError(
            key,
            f"{size:.3g} cells are over the limit of {limits.CELLS:,}; each field would need "
            f"{_gigabytes(size)} of memory. Use fewer cells.",
        )
    stored = _stored_values(context.root, grid)
    remedy = "Use fewer cells, velocity bins, gates or experiments."
    if stored > limits.STORED_VALUES:
        raise SettingError(
            key,
            f"the fields and targets have {stored:.3g} values, over the limit of "
            f"{limits.STORED_VALUES:,}, and would need {_gigabytes(stored)} of memory. {remedy}",
        )
    peak = 2 * stored + _WORKING_ARRAYS * grid.size
    if 8 * peak > _SURELY_FITS:
        import psutil

        from rtegrad._sampling.machine import memory_available

        free = min(psutil.virtual_memory().available, memory_available()) // 8
        if peak > free:
            raise SettingError(
                key,
                f"reading the scenario needs about {_gigabytes(peak)} of memory, and "
                f"{_gigabytes(free)} is free. {remedy}",
            )


def _gigabytes(values: int) -> str:
    return f"{8 * values / 1e9:.3g} GB"


def _stored_values(root: keys.Root, grid: Grid) -> int:
    total = 2 * grid.size
    parts: list[keys.Root | keys.Experiment] = [root]
    with contextlib.suppress(Unavailable):
        parts += root.experiments or []
    for part in parts:
        with contextlib.suppress(Unavailable):
            if isinstance(part.initial, DataFile):
                total += grid.size
        with contextlib.suppress(Unavailable):
            objective = part.objective
            if isinstance(objective, keys.Detectors):
                total += 2 * math.prod(readings_shape(objective))
            elif isinstance(objective, keys.PhaseSpace):
                total += grid.size * bin_count(grid.dimension, objective.velocity_bins)
            elif isinstance(objective, keys.Fluence) and isinstance(root.time, keys.Modulation):
                total += 2 * len(root.time.frequencies) * grid.size
            elif objective is not None:
                total += grid.size
    return total


def count_steps(context: Context) -> int:
    if not isinstance(context.root.time, keys.Time):
        return 1
    final, step = context.root.time.final, context.root.time.step
    if final < 1 / limits.MAGNITUDE:
        raise SettingError("time.final", f"{final:g} is too small. Change the unit of time.")
    if step is None:
        context.resolved["time.step"] = final / _DEFAULT_STEPS
        return _DEFAULT_STEPS
    ratio = final / step
    if ratio > limits.STEPS + 0.5:
        raise InputError(
            f"that makes {ratio:.3g} steps, over the limit of {limits.STEPS:,}. Use a longer step."
        )
    if round(ratio) >= 1 and math.isclose(ratio, round(ratio), rel_tol=_STEP_ROUNDING):
        return round(ratio)
    steps = math.ceil(ratio)
    context.resolved["time.step"] = final / steps
    context.report.note(
        "time.step",
        f"the final time {final!r} is not a multiple of {step!r}, so the step is shortened to "
        f"{final / steps:.6g} ({steps:,} in all).",
    )
    return steps
