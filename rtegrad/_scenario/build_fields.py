"""Turns a FIELD into a function of points, or into averages over cells."""

import numpy as np

from rtegrad._errors import InputError
from rtegrad._model import velocity
from rtegrad._model.arrays import Array
from rtegrad._model.fields import CellField, Field, bin_averages, cell_averages
from rtegrad._model.grid import AXES, Grid
from rtegrad._scenario.context import Context
from rtegrad._scenario.data_files import read_data, require_file
from rtegrad._scenario.formula import Formula
from rtegrad._scenario.function_fields import FormulaField, callable_field, check_variables
from rtegrad._scenario.python_input import GivenArray, GivenFunction
from rtegrad._scenario.schema_values import DataFile, FieldValue
from rtegrad._scenario.value_checks import Layout, check_values

_PROBES = 4096


def build_field(
    context: Context, key: str, given: FieldValue, *, signed: bool, takes_velocity: bool = True
) -> Field:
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
    grid = context.grid

    def averages() -> Array:
        if isinstance(field, FormulaField) and field.formula.constant is not None:
            return np.full(grid.cells, field.formula.constant)
        return cell_averages(field, grid)

    values = context.keep(("averages", _content(field), grid), averages)
    if isinstance(given, GivenFunction):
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
    field, grid = build_field(context, key, given, signed=True), context.grid
    means = context.keep((_content(field), grid, bins), lambda: bin_averages(field, grid, bins))
    if isinstance(given, GivenFunction):
        context.resolved[key] = means
    return means


def probe(context: Context, field: Field) -> None:
    """Evaluate the field all over phase space, so that a bad value is found before a run."""
    grid = context.grid

    def evaluate() -> None:
        random = np.random.default_rng(0)
        points = grid.low[:, None] + grid.extent[:, None] * random.random((grid.dimension, _PROBES))
        unit = random.random((velocity.coordinate_count(grid.dimension), _PROBES))
        field(points, velocity.directions_at(grid.dimension, unit))

    context.keep(("probed", _content(field), grid), evaluate)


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
