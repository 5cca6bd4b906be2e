"""Builds what an instrument gives: its readings, and how they are compared."""

import math
from dataclasses import replace

import numpy as np

from rtegrad._errors import InputError, SettingError
from rtegrad._files.guards import require_memory
from rtegrad._input import limits
from rtegrad._input.value_checks import Layout, check_values
from rtegrad._model.arrays import Array
from rtegrad._model.comparison import Comparison
from rtegrad._scenario.build.context import Context
from rtegrad._scenario.build.data import given_array, is_table
from rtegrad._scenario.build.table_frame import readings_frame
from rtegrad._scenario.read.report import available
from rtegrad._scenario.schema import keys
from rtegrad._scenario.schema.values import Data

_SMALLEST_SCALE = 1 / limits.MAGNITUDE  # the misfit divides by its square
_NEEDS_A_TARGET = ("scale", "baseline", "gain", "misfit")
_BYTES_A_READING = 128  # the data, and the sums of samples that any run keeps beside them
_BRIGHT_COUNT = 30  # which chance does not bring down to 0


def readings_shape(given: keys.Detectors) -> tuple[int, int]:
    gates = given.gates if isinstance(given.gates, int) else len(given.gates) - 1
    return len(available(given.detectors)), gates


def require_room(key: str, shape: tuple[int, int, int], is_complex: bool) -> None:
    """Refuses readings of this many sources, detectors and columns if they cannot be held."""
    count = math.prod(shape) * (1 + is_complex)
    what = "{:,} sources by {:,} detectors by {:,} gates or frequencies".format(*shape)
    remedy = "Use fewer of them."
    if count > limits.STORED_VALUES:
        message = f"{what} make {count:.3g} readings, over the limit of {limits.STORED_VALUES:,}."
        raise SettingError(key, f"{message} {remedy}")
    try:
        require_memory(_BYTES_A_READING * count, what, remedy)
    except InputError as error:
        raise SettingError(key, str(error)) from None


def build_comparison(context: Context, key: str, given: keys.Detectors) -> Comparison | None:
    """Its arrays have a first axis for the sources. None if there is no target."""
    if given.target is None:
        for name in (name for name in _NEEDS_A_TARGET if getattr(given, name) is not None):
            message = f"a {name} has no use without a target. Add one, or remove {name}."
            context.report.add(f"{key}.{name}", message)
        return None
    attempt, kind, paired = (
        context.report.attempt,
        given.misfit or "difference",
        bool(context.frequencies),
    )
    attempt(key, _check_choices, context, key, given)
    recorded, baseline = (
        attempt(f"{key}.{name}", _readings, context, f"{key}.{name}", data, given, True)
        if data is not None and not isinstance(data, str)
        else None
        for name, data in (("target", given.target), ("baseline", given.baseline))
    )
    scale = attempt(f"{key}.scale", _scale, context, key, given, recorded)
    if not isinstance(given.target, str):
        available(recorded)
    if given.baseline is not None:
        available(baseline)
    comparison = Comparison(scale, 1.0, paired, kind, given.gain == "free")
    if recorded is None:
        return comparison
    present = _present(context, key, comparison, recorded, baseline)
    recorded, baseline = (
        one if one is None else np.where(present, one, 0.0) for one in (recorded, baseline)
    )
    if scale is not None and np.isnan(scale).any():
        if (np.isnan(scale) & present).any():
            raise SettingError(f"{key}.scale", "a reading of the target has no scale. Add it.")
        scale = np.nan_to_num(scale)
    return replace(comparison, scale=scale, present=present, recorded=recorded, baseline=baseline)


def of_source(comparison: Comparison, number: int) -> Comparison:
    names = ("scale", "present", "recorded", "baseline")
    arrays = {name: one for name in names if np.ndim(one := getattr(comparison, name))}
    own = {name: one[number if len(one) > 1 else 0] for name, one in arrays.items()}
    if "present" in own and own["present"].all():
        own["present"] = True
    return replace(comparison, **own)


def _check_choices(context: Context, key: str, given: keys.Detectors) -> None:
    add, columns = context.report.add, len(context.frequencies) or readings_shape(given)[1]
    if given.misfit == "poisson" and context.frequencies:
        add(f"{key}.misfit", "complex readings are not counts. Use log or difference.")
    if given.misfit == "poisson" and given.scale is not None:
        add(f"{key}.scale", "counts are their own measure of noise. Remove scale.")
    if given.misfit == "log" and isinstance(given.scale, str):
        add(f"{key}.scale", "log is relative already. Give the relative noise, such as 0.01.")
    if given.gain == "free" and columns == 1 and not any(context.frequencies):
        add(
            f"{key}.gain",
            "a channel has one reading, which a free gain would fit by itself. Give gates or "
            "frequencies, or a baseline in place of the gain.",
        )
    if given.baseline is not None and isinstance(given.target, str):
        add(f"{key}.baseline", "simulated data have no unknown gains. Remove the baseline.")
    if isinstance(given.target, str) and context.root.truth is None:
        add(f"{key}.target", "simulated data are made from a truth. Add truth: {sigma: ...}.")


def _readings(
    context: Context, key: str, data: Data | keys.Window, given: keys.Detectors, may_pair: bool
) -> Array:
    """Shaped (1 or sources, detectors, columns), and in pairs if complex. Gaps are NaN."""
    available(context.valid_grid)  # withheld from a scenario that is too large to store
    if isinstance(data, keys.Window):
        raise InputError("a window is a part of a recording. Add recording: {file: x.snirf}.")
    detectors, gates = readings_shape(given)
    shape, paired = (
        (detectors, len(context.frequencies) or gates),
        may_pair and bool(context.frequencies),
    )
    root, axes = context.root, ("detector", "gate")
    sources = (
        len(root.sources or root.experiments or [None]) if key.startswith("objective") else None
    )
    require_room(key, (sources or 1, *shape), paired)
    if isinstance(data, float):
        return (
            np.full((1, *shape), data)[..., None] * [1.0, 0.0]
            if paired
            else np.full((1, *shape), data)
        )
    layout = Layout(shape, axes, None, 2 if paired else None, paired, None, sources, True)
    frame = readings_frame(context, key, given, layout) if is_table(data) else None
    array, origin = given_array(context, key, data, layout, frame)

    def checked() -> Array:
        values = array.values
        if paired and values.dtype.kind == "c":
            values = values.reshape(replace(layout, bins=None).require(values.shape, values.dtype))
            values = np.stack([values.real, values.imag], axis=-1)
        elif not paired:
            values = values.reshape(layout.require(values.shape, values.dtype))
        elif values.shape[-1:] != (2,) or values.shape[-3:-1] != shape:
            layout.require(values.shape, values.dtype)
            raise InputError(
                "modulated light has complex readings. Give complex numbers, or a table with "
                "amplitude and phase."
            )
        else:
            layout.require(values.shape, values.dtype)
        values = np.ascontiguousarray(values, dtype=float)
        if values.size > math.prod(shape) * (1 + paired):  # a stored array then has one meaning
            values = values.reshape(-1, *shape, *[2] * paired)

        def place(index: int) -> str:
            return f"at {[int(i) for i in np.unravel_index(index, values.shape)]}{origin}"

        check_values(np.where(np.isnan(values), 0, values), key, True, place, layout.expectation)
        return values.reshape(*shape, *[2] * paired) if values.ndim < 3 + paired else values

    values = context.resolved[key] = context.keep((array, layout), checked)
    return values.reshape(-1, *shape, *[2] * paired)


def _present(
    context: Context, key: str, comparison: Comparison, recorded: Array, baseline: Array | None
) -> Array:
    """Which readings can be compared. Those that are only absent are noted with the channels."""
    target, kind = comparison.joined(recorded), comparison.kind
    present = ~np.isnan(target)

    def leave_out(name: str, faulty: Array, why: str) -> Array:
        if count := np.count_nonzero(faulty := faulty & present):
            context.report.note(f"{key}.{name}", f"{count:,} readings {why}, and are left out.")
        return present & ~faulty

    def not_positive(values: Array) -> Array:
        return values == 0 if comparison.paired else values <= 0

    if baseline is not None:
        before = comparison.joined(baseline)
        present = present & ~np.isnan(before)
        present = leave_out("baseline", not_positive(before), "are not above 0")
    if kind == "log":
        present = leave_out("target", not_positive(target), "have no logarithm")
    if kind == "poisson" and (present & (target < 0)).any():
        message = "counts cannot be negative. Set those to 0, or use the misfit difference."
        raise SettingError(f"{key}.target", message)
    if kind == "poisson" and (dead := _zeros_amid_counts(target) & present).any():
        context.report.warn(
            f"{key}.target",
            f"gates in the bright part of a curve hold no counts ({dead.sum():,} in all, the first "
            f"at {_lowest(~dead)}). If they are dead, leave them empty: a 0 is fitted.",
        )
    if not present.any():
        raise SettingError(f"{key}.target", "no reading is left to compare. Check the data.")
    return np.stack([present] * 2, axis=-1) if comparison.paired else present


def _zeros_amid_counts(counts: Array) -> Array:
    known = np.nan_to_num(counts)
    before = np.maximum.accumulate(known, axis=-1)
    after = np.maximum.accumulate(known[..., ::-1], axis=-1)[..., ::-1]
    bright = np.maximum(_BRIGHT_COUNT, 0.01 * known.max(axis=-1, keepdims=True))
    return (counts == 0) & (np.minimum(before, after) > bright)


def _scale(context: Context, key: str, given: keys.Detectors, target: Array | None) -> Array | None:
    key, paired = f"{key}.scale", bool(context.frequencies)
    if isinstance(given.scale, str):
        if target is not None and given.misfit != "log":
            sizes = np.hypot(target[..., 0], target[..., 1]) if paired else np.abs(target)
            if (sizes < _SMALLEST_SCALE).any():
                raise InputError(
                    f"the target is 0 at {_lowest(sizes)}, so it has no relative difference. "
                    "Give the scale as a number or a file, or use the misfit log."
                )
        return None
    if given.scale is None and given.misfit != "poisson":
        context.resolved[key] = 1.0
    scale = _readings(context, key, 1.0 if given.scale is None else given.scale, given, False)
    if (scale < _SMALLEST_SCALE).any():
        where = "" if isinstance(given.scale, float) else f" at {_lowest(scale)}"
        raise SettingError(key, f"the scale is {np.nanmin(scale):g}{where}. Make it more than 0.")
    return np.stack([scale] * 2, axis=-1) if paired else scale


def _lowest(readings: Array) -> str:
    source, detector, gate = np.unravel_index(np.nanargmin(readings), readings.shape)
    return f"source {source}, " * (len(readings) > 1) + f"detector {detector}, gate {gate}"
