"""Turns a FIELD into a function of points, or into averages over cells."""

import contextlib
from dataclasses import replace

import numpy as np

from rtegrad._errors import InputError, SettingError
from rtegrad._formulas.fields import CallableField, FormulaField, callable_field, check_variables
from rtegrad._formulas.parse import Formula
from rtegrad._input.value_checks import Layout, check_values
from rtegrad._model import velocity
from rtegrad._model.arrays import Array
from rtegrad._model.fields.averages import refine_averages, smeared_depth
from rtegrad._model.fields.field import CellField, Field, bin_averages, cell_averages
from rtegrad._model.fields.survey import exceeds
from rtegrad._model.grid import AXES, Grid
from rtegrad._scenario.build.context import Context
from rtegrad._scenario.build.data import given_array, read_data, require_file
from rtegrad._scenario.read.python_input import GivenArray, GivenFunction
from rtegrad._scenario.schema.values import DataFile, FieldValue

_PROBES = 4096
_MOST_SMEARED_DEPTH = 0.02
_TALLEST_PEAK = 1e4  # of a weight, over its mean
_NARROW_PEAK = (
    "a narrow peak stands on a broad part, and so few paths end in it that the result and its "
    "error bars may leave it out. Widen the peak, or give it an experiment of its own."
)
_UNRESOLVED_MEANS = (
    "it has features too fine to resolve, so its averages over cells may be wrong. Widen them, "
    "raise domain.cells, or give the averages in a data file."
)
_SMEARED = (
    "a layer or an inclusion much thinner than a cell is spread over the cell, which keeps its "
    "integral but may change the result. Raise domain.cells until it fills a cell."
)


def build_field(
    context: Context, key: str, given: FieldValue, *, signed: bool, takes_velocity: bool = True
) -> Field:
    """A field that can be evaluated at any point. Only a `signed` one may be negative."""
    if isinstance(given, DataFile) and context.valid_grid is None:
        require_file(context, key, given)
    if isinstance(given, GivenArray | DataFile):
        grid = context.grid
        values = read_data(context, key, given, _layout(grid), signed)
        return context.keep(("cells", id(values), grid), lambda: CellField(grid, values))
    if isinstance(given, GivenFunction):
        arguments = (key, context.grid.dimension, takes_velocity, signed)
        field = context.keep((given, arguments), lambda: callable_field(given.function, *arguments))
        context.resolved[key] = field
        return field
    formula = given if isinstance(given, Formula) else Formula(repr(given))
    if formula.constant is not None:
        check_values(np.array([formula.constant]), key, signed, lambda index: "")
    dimension = context.valid_grid.dimension if context.valid_grid else len(AXES)
    check_variables(formula.program.variables, dimension, takes_velocity)
    return FormulaField(formula, key, signed)


def build_cell_values(context: Context, key: str, given: FieldValue, *, signed: bool) -> Array:
    field = build_field(context, key, given, signed=signed, takes_velocity=False)
    return _averages(context, key, field, None, is_coefficient=not signed)


def build_centre_values(context: Context, key: str, given: FieldValue) -> Array:
    """Values at the cells' centres, unchecked and in the type that they were given in."""
    grid, layout = context.grid, _layout(context.grid)
    if isinstance(given, GivenArray | DataFile):
        array = given_array(context, key, given, layout)[0]
        shape = layout.require(array.values.shape, array.values.dtype)
        values = context.keep(("shaped", array, shape), lambda: array.values.reshape(shape))
    else:
        field = build_field(context, key, given, signed=True, takes_velocity=False)
        values = context.keep(
            ("centres", _content(field), grid), lambda: cell_averages(field, grid, points=1)
        )
    if not isinstance(given, Formula | float):
        context.resolved[key] = values
    return values


def build_bin_values(context: Context, key: str, given: FieldValue, bins: int) -> Array:
    """Values shaped (*cells, bins), which may be negative."""
    if isinstance(given, GivenArray | DataFile):
        values = read_data(context, key, given, _layout(context.grid, bins), signed=True)
        if values.shape != context.grid.cells:
            return values
        return context.keep(
            ("repeated", id(values), bins), lambda: np.repeat(values[..., None], bins, axis=-1)
        )
    field = build_field(context, key, given, signed=True)
    return _averages(context, key, field, bins, is_coefficient=False)


def build_modulated_values(context: Context, key: str, given: FieldValue) -> Array:
    """Values shaped (*cells, frequencies, 2). Data have the frequencies first, as results do."""
    count = len(context.frequencies)
    if isinstance(given, GivenArray | DataFile) and context.valid_grid is not None:
        layout = replace(_layout(context.grid), complex=True, frequencies=count)
        pairs = read_data(context, key, given, layout, signed=True)
        return np.ascontiguousarray(np.moveaxis(pairs, 0, -2))
    real = build_cell_values(context, key, given, signed=True)
    return np.repeat(real[..., None, None], count, axis=-2) * [1.0, 0.0]


def _averages(
    context: Context, key: str, field: Field, bins: int | None, is_coefficient: bool
) -> Array:
    grid = context.grid

    def average() -> tuple[Array, str | None]:
        if isinstance(field, CellField):
            return field.values, None
        if isinstance(field, FormulaField) and field.formula.constant is not None:
            return np.full(grid.cells + ((bins,) if bins else ()), field.formula.constant), None
        directed = bins is not None and field.uses_velocity
        means = bin_averages(field, grid, bins) if bins and directed else cell_averages(field, grid)
        warning = None
        try:
            found = refine_averages(field, grid, means)
        except SettingError as error:  # the Gauss points have good values, so it can be used
            warning = f"its averages over cells could not be checked, because {error.message}"
        else:
            means = found.means
            if not found.resolved:
                warning = _UNRESOLVED_MEANS
            elif is_coefficient and smeared_depth(found, grid) > _MOST_SMEARED_DEPTH:
                warning = _SMEARED
        if bins and not directed:
            means = np.repeat(means[..., None], bins, axis=-1)
        return means, warning

    values, warning = context.keep(("averages", _content(field), grid, bins), average)
    if warning:
        context.report.warn(key, warning)
    if isinstance(field, CallableField):
        context.resolved[key] = values
    return values


def probe(context: Context, field: Field) -> None:
    """Evaluate a weight all over phase space, so that a fault is found before a run."""
    grid = context.grid
    if not isinstance(field, FormulaField | CallableField):
        return

    def has_narrow_peak() -> bool:
        random = np.random.default_rng(0)
        points = grid.low[:, None] + grid.extent[:, None] * random.random((grid.dimension, _PROBES))
        unit = random.random((velocity.coordinate_count(grid.dimension), _PROBES))
        sizes = np.abs(field(points, velocity.directions_at(grid.dimension, unit)))
        broad = float(np.sort(sizes)[: -_PROBES // 100].mean())
        with contextlib.suppress(SettingError):  # a bad value that no path is likely to meet
            return broad > 0.01 * sizes.mean() and exceeds(field, grid, _TALLEST_PEAK * broad)
        return False

    if context.keep(("probed", _content(field), grid), has_narrow_peak):
        context.report.warn(field.key, _NARROW_PEAK)


def _content(field: Field) -> object:
    """What decides a field's values, so that experiments with the same formula share them."""
    return (field.formula, field.signed) if isinstance(field, FormulaField) else field


def _layout(grid: Grid, bins: int | None = None) -> Layout:
    return Layout(grid.cells, tuple(AXES[: grid.dimension]), grid.bounds, bins)


def vector_in(grid: Grid, vector: list[float]) -> tuple[float, ...]:
    if len(vector) != grid.dimension:
        raise InputError(
            f"it has {len(vector)} component(s), but the domain is {grid.dimension}D. "
            f"Write [{', '.join(AXES[: grid.dimension])}]."
        )
    return tuple(vector)
