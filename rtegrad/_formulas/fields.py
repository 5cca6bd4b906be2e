"""Fields that are evaluated at points: formulas and Python callables."""

import functools
import hashlib
import inspect
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from rtegrad._errors import InputError, SettingError
from rtegrad._formulas.bounds import bound
from rtegrad._formulas.parse import COORDINATES, VELOCITIES, Formula
from rtegrad._input import limits
from rtegrad._input.value_checks import check_values
from rtegrad._model import velocity
from rtegrad._model.arrays import Array
from rtegrad._model.fields.field import PointValues, PointwiseField
from rtegrad._model.fields.ranges import Range
from rtegrad._model.grid import Grid

_VELOCITY_WORDS = ("v", "vel", "velocity", "velocities", "mu", "omega", "direction", "directions")
# Checkpoints hold the marks of functions, so a change of these points would refuse stored ones.
_MARK_BLOCK = 2**16
_MARK_BLOCKS = (1, 4, 16)  # by dimension
_MARK_STRIDES = np.sqrt([2.0, 3.0, 5.0, 7.0, 11.0])[:, None]  # of a Kronecker sequence


@dataclass(frozen=True)
class FormulaField:
    formula: Formula
    key: str
    signed: bool  # it may be negative
    has_bounds = True

    @property
    def uses_velocity(self) -> bool:
        return any(name in VELOCITIES for name in self.formula.program.variables)

    def __call__(self, points: Array, velocities: Array | None = None) -> Array:
        inputs = _named(points, velocities)
        values = self.formula.program.run(inputs, points.shape[1])
        return _checked(values, inputs, self.key, self.signed)

    def uses_axis(self, axis: int) -> bool:
        return COORDINATES[axis] in self.formula.program.variables

    def bounds(self, points: list[Range], velocities: list[Range]) -> Range:
        return bound(self.formula.program, _named(points, velocities))

    def for_sampling(self) -> PointValues:
        """The field in a kernel, or as it is if the kernel lacks one of its operations."""
        from rtegrad._kernels.formulas import OPERATIONS, Code, evaluate  # Numba is slow to import

        program, inputs = self.formula.program, COORDINATES + VELOCITIES
        if any(step.operation.__name__ not in OPERATIONS for step in program.steps):
            return self
        steps = [
            (OPERATIONS.index(operation.__name__), output, *operands, 0, 0)[:5]
            for operation, operands, output in program.steps
        ]
        code = Code(
            constants=np.array(program.constants, dtype=float),
            variables=np.array([inputs.index(name) for name in program.variables], int),
            steps=np.array(steps, dtype=int).reshape(-1, 5),
            result=program.result,
            slots=len(program.constants) + len(program.variables) + program.buffers,
            lowest=-limits.MAGNITUDE if self.signed else 0.0,
            highest=limits.MAGNITUDE,
        )
        return _CompiledField(self, functools.partial(evaluate, code), self.uses_velocity)


@dataclass(frozen=True, eq=False)
class _CompiledField:
    plain: PointValues  # says what is wrong with a value that the kernel refuses
    kernel: Callable[[Array, Array], Array | None]
    uses_velocity: bool

    def __call__(self, points: Array, velocities: Array | None = None) -> Array:
        assert velocities is not None or not self.uses_velocity
        values = self.kernel(points, points if velocities is None else velocities)
        return self.plain(points, velocities) if values is None else values


@dataclass(frozen=True, eq=False)
class CallableField(PointwiseField):
    function: Callable[..., Any]
    positional: tuple[str, ...]  # the variables that it takes, in order
    named: tuple[str, ...]
    key: str
    signed: bool

    @property
    def uses_velocity(self) -> bool:
        return any(name in VELOCITIES for name in self.positional + self.named)

    def __call__(self, points: Array, velocities: Array | None = None) -> Array:
        inputs, count = _named(points, velocities), points.shape[1]
        # Copies, because the function may write into its arguments.
        arguments = [np.array(inputs[name]) for name in self.positional]
        keywords = {name: np.array(inputs[name]) for name in self.named}
        try:
            with np.errstate(all="ignore"):
                result = np.asarray(self.function(*arguments, **keywords))
        except Exception as error:
            raise SettingError(
                self.key,
                f"the function raised {type(error).__name__}: {str(error).rstrip('.')}. It must "
                f"take NumPy arrays of {', '.join(self.positional + self.named) or 'points'}.",
            ) from error
        if result.dtype.kind not in "biuf" or result.shape not in ((), (count,)):
            raise SettingError(
                self.key,
                f"the function returned {result.dtype} values of shape {result.shape}. "
                f"Return one real number for each point: shape ({count},).",
            )
        return _checked(np.full(count, result, dtype=float), inputs, self.key, self.signed)

    def uses_axis(self, axis: int) -> bool:
        return COORDINATES[axis] in self.positional + self.named

    def mark(self, grid: Grid) -> str:
        """A hash of its values now, all over phase space: code and state cannot be compared."""
        dimension, digest = grid.dimension, hashlib.sha256()
        axes = dimension + self.uses_velocity * velocity.coordinate_count(dimension)
        for block in range(_MARK_BLOCKS[dimension - 1]):
            unit = _MARK_STRIDES[:axes] * (block * _MARK_BLOCK + np.arange(1, _MARK_BLOCK + 1))
            unit -= np.floor(unit)
            points = grid.low[:, None] + grid.extent[:, None] * unit[:dimension]
            directions = None
            if self.uses_velocity:
                directions = velocity.directions_at(dimension, unit[dimension:])
            digest.update(self(points, directions).astype("<f8").data)
        return digest.hexdigest()


def _named(points: Iterable[Any], velocities: Iterable[Any] | None) -> dict[str, Any]:
    inputs = dict(zip(COORDINATES, points, strict=False))
    if velocities is not None:
        inputs.update(zip(VELOCITIES, velocities, strict=False))
    return inputs


def _checked(values: Array, inputs: dict[str, Array], key: str, signed: bool) -> Array:
    def place(index: int) -> str:
        return "at " + ", ".join(f"{name} = {row[index]:.6g}" for name, row in inputs.items())

    check_values(values, key, signed, place)
    return values


def check_variables(names: tuple[str, ...], dimension: int, takes_velocity: bool) -> None:
    """Refuse a velocity where only a position is meant, and an axis that the box lacks."""
    allowed = COORDINATES[:dimension] + (VELOCITIES[:dimension] if takes_velocity else ())
    wrong = [name for name in names if name not in allowed]
    if not wrong:
        return
    reason = f"the domain is {dimension}D"
    if not takes_velocity and any(name in VELOCITIES for name in wrong):
        reason = "this field does not depend on the velocity"
    raise InputError(f"{', '.join(wrong)} cannot be used: {reason}. Use {', '.join(allowed)}.")


def callable_field(
    function: Callable[..., Any], key: str, dimension: int, takes_velocity: bool, signed: bool
) -> CallableField:
    """Work out from the function's signature which variables it takes, and how."""
    coordinates = COORDINATES[:dimension]
    allowed = coordinates + (VELOCITIES[:dimension] if takes_velocity else ())
    parameters = _parameters(function)
    single = [p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    required = [p for p in single if p.default is p.empty]
    if not required and any(p.kind is p.VAR_POSITIONAL for p in parameters):
        return CallableField(function, coordinates, (), key, signed)
    if all(p.name in COORDINATES + VELOCITIES for p in required):
        check_variables(tuple(p.name for p in required), dimension, takes_velocity)
        passed = [p for p in single if p.name in allowed]
        positional = tuple(p.name for p in passed if p.kind is p.POSITIONAL_ONLY)
        named = tuple(p.name for p in passed if p.kind is not p.POSITIONAL_ONLY)
        return CallableField(function, positional, named, key, signed)
    signature = f"({', '.join(p.name for p in required)})"
    remedy = f"Name its parameters among {', '.join(allowed)}; each gets an array."
    by_keyword = any(p.kind is p.KEYWORD_ONLY for p in required)
    if by_keyword or len(required) not in (dimension, len(allowed)):
        raise InputError(f"a function of {signature} does not fit a {dimension}D field. {remedy}")
    for parameter, variable in zip(required, allowed, strict=False):
        name = parameter.name.lower()
        if (name in COORDINATES + VELOCITIES and name != variable) or (
            name in _VELOCITY_WORDS and variable in COORDINATES
        ):
            raise InputError(
                f"a function of {signature} is ambiguous in {dimension}D: {parameter.name} would "
                f"get the values of {variable}. {remedy}"
            )
    return CallableField(function, allowed[: len(required)], (), key, signed)


def _parameters(function: Callable[..., Any]) -> list[inspect.Parameter]:
    if isinstance(function, np.ufunc):
        kind = inspect.Parameter.POSITIONAL_ONLY
        return [inspect.Parameter(f"x{index + 1}", kind) for index in range(function.nin)]
    try:
        return list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        raise InputError(
            "the function has no signature to read. Wrap it, as in lambda x, y: function(x, y)."
        ) from None
