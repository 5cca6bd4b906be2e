"""Builds the medium from its fields and its tissues, and the truth on top of it."""

from typing import Any

import numpy as np

from rtegrad._errors import InputError, SettingError
from rtegrad._input import limits
from rtegrad._input.value_checks import check_values
from rtegrad._model.arrays import Array
from rtegrad._model.medium import Medium
from rtegrad._model.outline import outline_of
from rtegrad._model.surface import Surface
from rtegrad._scenario.build import fields
from rtegrad._scenario.build.context import Context
from rtegrad._scenario.read.report import Unavailable, available

_RANGES = {"anisotropy": (-1.0, 1.0), "index": (0.0, 1e3)}  # open
_LABEL_ROUNDING = 1e-3  # a file that scales its integers misses whole numbers by less
_DEFAULTS = {"absorption": 0, "anisotropy": 0, "index": 1}
_STAIRCASE = (
    "the body is curved or tilted, and light meets it as a staircase of cells. At tissue's index "
    "that puts the absorbed light about 5% off, and readings 10 to 35%, however fine the cells. "
    "Write medium.surface: smooth."
)


def build_surface(context: Context) -> Surface:
    labels = None
    if (given := context.root.medium.labels) is not None:
        labels = _labels(context, given)
    elif context.root.medium.tissues is not None:
        raise InputError("the key is missing. Add it, to say which cells hold which tissue.")
    is_smooth = context.root.medium.surface == "smooth"
    surface = Surface(context.grid, Medium(np.zeros(()), labels=labels, is_smooth=is_smooth))
    if is_smooth and surface.medium.body is None:
        message = (
            "no cell has label 0, so it changes nothing. Faces between tissues stay as they are."
        )
        context.report.note("medium.surface", message)
    elif not is_smooth and outline_of(surface).is_curved:
        context.report.note("medium.surface", _STAIRCASE)
    return surface


def build_medium(context: Context) -> Medium:
    given, attempt = context.root.medium, context.report.attempt
    stated = attempt("medium.anisotropy", _property, context, "anisotropy", 0.0)
    anisotropy = None if stated is None else _without_ones(context, stated)
    index = attempt("medium.index", _property, context, "index", 1.0)
    found = _coefficients(context, "medium", anisotropy, {})
    labels, tissues = context.surface.medium.labels, _tissues(context, "medium")
    _note_defaults(context)
    # With one g for all of the body, a sigma that is at fault is surely not the 0 that 1 needs.
    if stated is not None and ("sigma" in found or np.ndim(stated) == 0):
        _check_ones(context, stated, found.get("sigma", np.ones(())))
    context.resolved["medium.speed"] = context.speed
    names = {label: one.name or f"tissue {label}" for label, one in tissues.items()}
    return Medium(
        available(found.get("sigma")),
        found.get("absorption"),
        available(anisotropy),
        context.speed,
        available(index),
        given.outside_index or 1.0,
        labels,
        names,
        context.surface.medium.is_smooth,
    )


def build_true_medium(context: Context, medium: Medium | None) -> Medium | None:
    if (truth := context.root.truth) is None:
        return None
    start = {} if medium is None else medium.coefficients
    found = _coefficients(context, "truth", None if medium is None else medium.anisotropy, start)
    if all(
        one is None for one in (truth.sigma, truth.reduced_sigma, truth.absorption, truth.tissues)
    ):
        raise InputError("it gives no medium. Add sigma, absorption or both.")
    return available(medium).with_coefficients(found)


def build_baseline_medium(context: Context, medium: Medium | None) -> Medium | None:
    if context.root.baseline_medium is None:
        return None
    start = available(medium)
    found = _coefficients(context, "baseline_medium", start.anisotropy, start.coefficients)
    return start.with_coefficients(found)


def _labels(context: Context, given: Any) -> Array:
    values = fields.build_centre_values(context, "medium.labels", given)

    def whole() -> Array:
        nearest = np.rint(values) if values.dtype.kind == "f" else values
        wrong = (nearest < 0) | ~(nearest <= np.float64(limits.LABEL))
        if nearest is not values:
            wrong |= np.abs(values - nearest) > _LABEL_ROUNDING
        if wrong.any():
            where = [int(n) for n in np.unravel_index(wrong.argmax(), values.shape)]
            raise InputError(
                f"the label at {where} is {values[tuple(where)]:.9g}. Give whole numbers from 0 to "
                f"{limits.LABEL:,}; resample labels by the nearest neighbour only."
            )
        if not nearest.any():
            raise InputError("every label is 0, which is the outside. Give the body other labels.")
        return nearest.astype(np.min_scalar_type(int(nearest.max())), order="C")

    labels = context.keep(("labels", id(values)), whole)
    if "medium.labels" in context.resolved:
        context.resolved["medium.labels"] = labels
    present = context.keep(("present", id(labels)), lambda: np.unique(labels[labels > 0]).tolist())
    tissues = context.root.medium.tissues
    if tissues and (missing := [label for label in present if label not in tissues]):
        message = f"the labels {missing[:10]} have no tissue. Add each, or make it 0 for outside."
        context.report.add("medium.tissues", message)
    if unused := [label for label in tissues or () if label not in present]:
        message = f"no cell has the labels {unused[:10]}. A layer must hold a cell's centre."
        context.report.note("medium.tissues", message)
    return labels


def _note_defaults(context: Context) -> None:
    """A value that only some tissues give may have been forgotten in the others."""
    medium = context.root.medium
    for name, default in _DEFAULTS.items():
        tissues = medium.tissues or {}
        lacking = [label for label, one in tissues.items() if getattr(one, name) is None]
        if 0 < len(lacking) < len(tissues) and name not in medium.model_fields_set:
            message = f"the labels {lacking[:10]} give no {name}, so theirs is {default}."
            context.report.note("medium.tissues", message)


def _tissues(context: Context, part: str) -> dict[int, Any]:
    tissues = getattr(getattr(context.root, part), "tissues", None) or {}
    known = context.root.medium.tissues or ()
    for label in (label for label in tissues if label not in known):
        context.report.add(f"{part}.tissues.{label}", "medium.tissues has no such label. Add it.")
    return tissues


def _by_tissue(context: Context, table: dict[int, Any], others: Any) -> Any:
    """The table's values in the cells of its labels, and the `others` in the rest."""
    table = {label: value for label, value in table.items() if value is not None}
    if not table:
        return others
    labels = available(context.surface.medium.labels)
    values = np.full(max(int(labels.max()), *table) + 1, np.nan)
    values[list(table)] = list(table.values())
    found = values[labels]
    np.copyto(found, others, where=np.isnan(found))
    return found


def _property(context: Context, name: str, default: float) -> float | Array:
    """The index or the anisotropy, as a number if it is the same in all of the body."""
    given, key, (low, high) = getattr(context.root.medium, name), f"medium.{name}", _RANGES[name]
    values: Any = default if given is None else given
    if not isinstance(values, float):  # an average over a cell would add a layer to each surface
        values = fields.build_centre_values(context, key, given).astype(float, order="C")
        shape = values.shape
        check_values(
            values, key, True, lambda at: f"at {[int(n) for n in np.unravel_index(at, shape)]}"
        )
    table = {label: getattr(one, name) for label, one in _tissues(context, "medium").items()}
    values = _by_tissue(context, table, values)
    inside = values if np.ndim(values) == 0 else context.surface.medium.inside(values)
    if (least := float(np.min(inside))) <= low:
        raise InputError(f"{least:g} is too small. It must be more than {low:g}.")
    # An anisotropy of 1 is judged later, when the scattering is known.
    if (most := float(np.max(inside))) > high or (most == high and name != "anisotropy"):
        raise InputError(f"{most:g} is too large. It must be less than {high:g}.")
    if least == most:
        return least
    body = context.surface.medium.body
    return values if body is None else np.where(body, values, least)


def _without_ones(context: Context, anisotropy: float | Array) -> float | Array:
    """The anisotropy with 0 for 1, which is what MCX's tables give tissue that does not scatter."""
    if np.max(anisotropy) < 1:
        return anisotropy
    values = np.where(anisotropy == 1, 0.0, anisotropy)
    return values if context.surface.medium.inside(values).any() else 0.0


def _check_ones(context: Context, anisotropy: float | Array, sigma: Array) -> None:
    if np.max(anisotropy) < 1:
        return
    if not (wrong := (anisotropy == 1) & (sigma > 0)).any():
        message = "where g is 1 nothing scatters, so it is taken as 0 there, for derivatives too."
        context.report.note("medium", message)
        return
    labels, key = context.surface.medium.labels, "medium.anisotropy"
    label = None if labels is None else int(labels.flat[wrong.argmax()])
    if (tissue := (context.root.medium.tissues or {}).get(label or 0)) and tissue.anisotropy == 1:
        key = f"medium.tissues.{label}.anisotropy"
    message = "1 is too large where light scatters. It must be less than 1, or sigma must be 0."
    context.report.add(key, message)


def _coefficients(
    context: Context, part: str, anisotropy: float | Array | None, start: dict[str, Array]
) -> dict[str, Array]:
    found, section = {}, getattr(context.root, part)

    def field(name: str) -> Array | None:
        if (given := getattr(section, name)) is None:
            return None
        with context.report.checking(f"{part}.{name}"):
            return fields.build_cell_values(context, f"{part}.{name}", given, signed=False)
        raise Unavailable

    def table(name: str) -> dict[int, float | None]:
        return {label: getattr(one, name) for label, one in _tissues(context, part).items()}

    def keep(name: str, values: Array) -> None:
        body = context.surface.medium.body
        found[name] = values if body is None else np.where(body, values, 0)

    with context.report.checking(f"{part}.sigma"):
        _check_one_sigma(context, part)
    with context.report.checking(f"{part}.sigma"):
        sigma, reduced = field("sigma"), field("reduced_sigma")
        if reduced is not None or any(
            value is not None for value in table("reduced_sigma").values()
        ):
            reduced = _by_tissue(
                context, table("reduced_sigma"), np.nan if reduced is None else reduced
            )
            others = start.get("sigma", 0.0) if sigma is None else sigma
            sigma = np.where(np.isnan(reduced), others, reduced / (1 - available(anisotropy)))
        sigma = _by_tissue(
            context, table("sigma"), start.get("sigma", 0.0) if sigma is None else sigma
        )
        if np.ndim(sigma):
            keep("sigma", sigma)
    with context.report.checking(f"{part}.absorption"):
        given = field("absorption")
        others = start.get("absorption", 0.0) if given is None else given
        if np.ndim(absorption := _by_tissue(context, table("absorption"), others)):
            keep("absorption", absorption)
    return found


def _check_one_sigma(context: Context, part: str) -> None:
    section, tissues = getattr(context.root, part), _tissues(context, part)
    givers = {part: section} | {f"{part}.tissues.{label}": one for label, one in tissues.items()}
    lacking = []
    for key, giver in givers.items():
        with context.report.checking(key):
            if giver.sigma is None and giver.reduced_sigma is None:
                lacking.append(key)
            elif giver.sigma is not None and giver.reduced_sigma is not None:
                raise SettingError(f"{key}.reduced_sigma", "sigma is given too. Keep one.")
    if part == "medium" and part in lacking:
        kinds = "a number" if tissues else "a number, a formula or {file: PATH}"
        message = f"the key is missing. Add it: the scattering coefficient, as {kinds}."
        for key in lacking[bool(tissues) :]:
            context.report.add(f"{key}.sigma", f"{message} Or give reduced_sigma.")
