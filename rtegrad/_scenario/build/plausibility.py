"""What is physically wrong with a problem whose keys are valid."""

import math

import numpy as np

from rtegrad._errors import SettingError
from rtegrad._input.units import LIGHT, METRES, SECONDS
from rtegrad._model.medium import Medium
from rtegrad._scenario.build.context import Context
from rtegrad._scenario.read.report import available

_THICKEST_CELL = 1e4  # free paths
_MOST_COLLISIONS = 1e6  # of a path in such a cell
_MOST_WAVES = 10  # of the modulation, across the box
_SHORTEST_FLIGHT = 1e-3  # of a cell
_LONGEST_FLIGHT = 1e3  # of the box
_LONGEST_CURVE = 1e-7  # seconds: a small sample may well be watched for as long as a large one
_MOST_REDUCED_SIGMA = 10  # per millimetre, which is tissue's usual value per centimetre


def check_physics(context: Context, medium: Medium | None, true: Medium | None) -> None:
    """Each check is made if what it needs is valid."""
    attempt = context.report.attempt
    for check in (_check_speed, _check_times, _check_boundary, _check_index):
        attempt("medium", check, context, medium)
    for part, one in (("medium", medium), ("truth", true)):
        attempt(part, _check_steady_state, context, part, one)
        for name, values in one.coefficients.items() if one else ():
            start = None if medium is None else medium.coefficients.get(name)
            if part == "medium" or start is None or values.max() > start.max():
                attempt(part, _check_thickness, context, part, one, name)
                if name == "sigma":
                    attempt(part, _check_scattering, context, part, one)


def _check_steady_state(context: Context, part: str, given: Medium | None) -> None:
    medium = available(given)
    closed = not context.grid.open_faces and medium.body is None
    absorbs = medium.absorption is not None and medium.absorption.any()
    if part == "truth" and context.root.truth and context.root.truth.absorption is None:
        return  # it is the medium's fault, if any
    if math.isinf(context.final_time) and closed and not absorbs:
        raise SettingError(
            "time" if part == "medium" else "truth.absorption",
            "there is no steady state: light can neither leave nor be absorbed. Add "
            f"{part}.absorption, make domain.boundary vacuum, or give time.final.",
        )


def _check_thickness(context: Context, part: str, medium: Medium, name: str) -> None:
    values = medium.coefficients[name]
    cell = int(values.argmax())
    if (depth := float(values.flat[cell] * context.grid.spacing.min())) < _THICKEST_CELL:
        return
    key = _key_of(context, part, name, None if medium.labels is None else medium.labels.flat[cell])
    found = f"one cell is up to {depth:.2g} free paths wide"
    remedy = "Check that the coefficients and domain.bounds use the same unit of length."
    # Without tissue optics a scenario may be a study of the thick limit, and is left to run.
    if name == "sigma" and _is_tissue(context, medium):
        length = min(medium.speed * context.final_time, depth * context.grid.spacing.min())
        absorption = 0.0 if medium.absorption is None else medium.absorption.flat[cell]
        if math.isinf(context.final_time) and absorption:  # only then does absorption end paths
            length = min(length, 7 / absorption)
        if (collisions := values.flat[cell] * length) >= _MOST_COLLISIONS:
            stuck = f"so a path could take {collisions:.2g} collisions and a run would not end"
            raise SettingError(key, f"{found}, {stuck}. {remedy}")
    context.report.warn(key, f"{found}. {remedy}")


def _check_scattering(context: Context, part: str, medium: Medium) -> None:
    """Tables of tissues are mostly per centimetre, and scenarios in millimetres."""
    if (units := context.root.units) is None or units.length != "mm":
        return
    if medium.sigma.max() * context.grid.spacing.min() >= _THICKEST_CELL:
        return  # that has been said
    reduced = medium.sigma * (1 - medium.anisotropy)
    cell = int(reduced.argmax())
    if (most := round(float(reduced.flat[cell]), 6)) >= _MOST_REDUCED_SIGMA:
        label = None if medium.labels is None else medium.labels.flat[cell]
        context.report.warn(
            _key_of(context, part, "sigma", label),
            f"the reduced scattering is {most:.3g} per mm, and most tissue has 0.5 to 5. If the "
            "coefficients are per cm, divide them by 10. If you gave mus, check g too.",
        )


def _key_of(context: Context, part: str, name: str, label: int | None) -> str:
    """The key that gave a coefficient its value in a cell with this label."""
    section = getattr(context.root, part)
    tissue = None if label is None else (section.tissues or {}).get(int(label))
    for key, giver in ((f"{part}.tissues.{label}", tissue), (part, section)):
        for one in ("sigma", "reduced_sigma") if name == "sigma" else (name,):
            if giver is not None and getattr(giver, one) is not None:
                return f"{key}.{one}"
    return f"{part}.{name}"


def _is_tissue(context: Context, medium: Medium) -> bool:
    root, steady = context.root, math.isinf(context.final_time)
    named = (root.units, root.sources, root.medium.reduced_sigma, medium.labels)
    varied = medium.refracts or np.ndim(medium.anisotropy) or context.grid.mirrors
    return bool(steady or varied or any(one is not None for one in named))


def _check_speed(context: Context, given: Medium | None) -> None:
    medium, units = available(given), context.root.units
    if units is None:  # light's speed may then have any power of ten
        slowing = 10 ** ((math.log10(LIGHT) - math.log10(medium.speed)) % 1)
        holds_an_index = 1.25 < slowing < 1.6 and medium.speed != 2
    else:
        light = LIGHT * SECONDS[units.time] / METRES[units.length]
        holds_an_index = 1.03 < light / medium.speed < 2
        if not 0.99 < light / medium.speed < 5:
            context.report.warn(
                "medium.speed",
                f"light in vacuum has {light:.6g} {units.length}/{units.time}, far from "
                f"{medium.speed:g}. Check units, or leave speed out.",
            )
    if holds_an_index and medium.mean.index > 1.05:
        context.report.warn(
            "medium.speed",
            f"{medium.speed:g} looks like the speed in the tissue, but it is divided by the index "
            "again, so all times would be too long. Give the speed in vacuum, or units.",
        )


def _check_times(context: Context, _: Medium | None) -> None:
    """Seconds and hertz are easily typed where the unit is the nanosecond."""
    if (units := context.root.units) is None:
        return
    grid, highest = context.grid, max(context.frequencies, default=0)
    if highest * grid.extent.max() > _MOST_WAVES * context.speed:
        context.report.warn(
            "time.frequencies",
            f"{highest:g} cycles in 1 {units.time} is {highest / SECONDS[units.time] / 1e9:g} GHz, "
            f"whose waves are {context.speed / highest:.2g} {units.length} long. Check the unit.",
        )
    if (flight := context.speed * context.final_time) < _SHORTEST_FLIGHT * grid.spacing.min():
        context.report.warn(
            "time.final",
            f"in {context.final_time:g} {units.time} light flies {flight:.2g} {units.length}, "
            "which is far less than a cell. Check the unit.",
        )
    is_long = _LONGEST_CURVE < context.final_time * SECONDS[units.time] < math.inf
    if is_long and flight > _LONGEST_FLIGHT * grid.extent.max():
        context.report.warn(
            "time.final",
            f"in {context.final_time:g} {units.time} light flies {flight:.2g} {units.length}, "
            f"which is {flight / grid.extent.max():,.0f} times across the box. Check the unit, or "
            "write time: steady for all of the light.",
        )


def _check_index(context: Context, _: Medium | None) -> None:
    given = context.root.medium
    if context.root.units is None or not given.tissues or given.speed is not None:
        return
    if given.index is None and all(one.index is None for one in given.tissues.values()):
        message = "none gives a refractive index, so it is 1. Most tissue has about n: 1.4."
        context.report.note("medium.tissues", message)


def _check_boundary(context: Context, given: Medium | None) -> None:
    medium, unsaid = available(given), "boundary" not in context.root.domain.model_fields_set
    if unsaid and _is_tissue(context, medium):
        message = "by default every axis is periodic. For a body in air, make it vacuum."
        context.report.note("domain.boundary", message)
