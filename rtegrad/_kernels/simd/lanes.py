"""Several numbers as one value in compiled code, so that several paths advance in one instruction.

LLVM does not vectorize a walk through cells by itself. This gives Numba LLVM's vector type,
which LLVM maps to whatever the processor has. Lanes hold reals or unsigned integers of 32 or 64
bits, or bools. Operators work lane by lane, and take a plain number as lanes of the other
operand's type. The arithmetic functions here take plain numbers too, so one formula serves for all.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, overload, register_model

from rtegrad._kernels.compiling import inlined

Lanes: TypeAlias = Any  # exists only inside kernels
WIDTH = 8  # of the lanes that `load` gives
INDEX = ir.IntType(32)
_ELEMENTS = {
    types.float64: ir.DoubleType(),
    types.float32: ir.FloatType(),
    types.uint64: ir.IntType(64),
    types.uint32: INDEX,
    types.bool_: ir.IntType(1),
}


_REAL, _INTEGER = (types.float64, types.float32), (types.uint64, types.uint32)
_OF_SAME_SIZE = dict(zip(_REAL + _INTEGER, _INTEGER + _REAL, strict=True))


class LanesType(types.Type):
    def __init__(self, dtype: Any, width: int = WIDTH) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(f"lanes({dtype}, {width})")


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        vector = ir.VectorType(_ELEMENTS[numba_type.dtype], numba_type.width)
        super().__init__(manager, numba_type, vector)


REALS = LanesType(types.float64)


def _dtype(kind: Any) -> Any:
    return kind.dtype if isinstance(kind, LanesType) else kind


def _common(*kinds: Any) -> Any:
    """The type of an operation's result: that of its lanes, or else float64."""
    return next((kind for kind in kinds if isinstance(kind, LanesType)), types.float64)


def _like(kind: Any, dtype: Any) -> Any:
    return LanesType(dtype, kind.width) if isinstance(kind, LanesType) else dtype


def _converted(context: Any, builder: Any, value: Any, kind: Any, wanted: Any) -> Any:
    if kind == wanted or not isinstance(wanted, LanesType):
        return context.cast(builder, value, kind, wanted)
    empty = context.get_value_type(wanted)(ir.Undefined)
    first = builder.insert_element(
        empty, context.cast(builder, value, kind, wanted.dtype), INDEX(0)
    )
    return builder.shuffle_vector(first, empty, ir.VectorType(INDEX, wanted.width)(None))


def _define(
    operations: list[Any], builds: dict[Any, Callable[..., Any]], result: Any = None
) -> None:
    """Give lanes a binary operator, with a builder of its instruction for each type of element."""

    class Template(AbstractTemplate):
        def generic(self, arguments: tuple[Any, ...], _: Any) -> Any:
            common = _common(*arguments)
            fitting = all(
                kind == common or isinstance(kind, types.Number | types.Boolean)
                for kind in arguments
            )
            if not (isinstance(common, LanesType) and common.dtype in builds and fitting):
                return None
            return _like(common, result or common.dtype)(*arguments)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        common = _common(*signature.args)
        pairs = zip(values, signature.args, strict=True)
        operands = [_converted(context, builder, *pair, common) for pair in pairs]
        return builds[common.dtype](builder, *operands)

    for operation in operations:
        infer_global(operation)(type("Template", (Template,), {}))
        lower_builtin(operation, LanesType, LanesType)(lower)
        for plain in (types.Number, types.Boolean):
            lower_builtin(operation, LanesType, plain)(lower)
            lower_builtin(operation, plain, LanesType)(lower)


def _instruction(name: str, **options: Any) -> Callable[..., Any]:
    return lambda builder, left, right: getattr(builder, name)(left, right, **options)


def _comparisons(sign: str) -> dict[Any, Callable[..., Any]]:
    reals = dict.fromkeys(_REAL, lambda builder, *pair: builder.fcmp_ordered(sign, *pair))
    return reals | dict.fromkeys(
        _INTEGER, lambda builder, *pair: builder.icmp_unsigned(sign, *pair)
    )


for _name, _real in {"add": "fadd", "sub": "fsub", "mul": "fmul"}.items():
    _define(
        [getattr(operator, _name), getattr(operator, f"i{_name}")],
        dict.fromkeys(_REAL, _instruction(_real, flags=("contract",)))
        | dict.fromkeys(_INTEGER, _instruction(_name)),
    )
_define([operator.truediv], dict.fromkeys(_REAL, _instruction("fdiv")))
_define([operator.rshift], dict.fromkeys(_INTEGER, _instruction("lshr")))
_define([operator.lshift], dict.fromkeys(_INTEGER, _instruction("shl")))
for _name in ("and_", "or_", "xor"):
    _define(
        [getattr(operator, _name)], dict.fromkeys((*_INTEGER, types.bool_), _instruction(_name))
    )
for _name, _sign in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}.items():
    _define([getattr(operator, _name)], _comparisons(_sign), types.bool_)


def call(builder: Any, name: str, returns: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(returns, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def shuffled(builder: Any, pair: Sequence[Any], order: Sequence[int]) -> Any:
    return builder.shuffle_vector(*pair, ir.VectorType(INDEX, len(order))([*order]))


def _unary(build: Callable[..., Any], result: Callable[[Any], Any]) -> Any:
    """An intrinsic whose type of element is `result` of its argument's."""

    def typed(_: Any, value: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return build(builder, values[0], context.get_value_type(signature.return_type))

        return _like(value, result(_dtype(value)))(value), lower

    return intrinsic(typed)


def _math(name: str) -> Any:
    def build(builder: Any, value: Any, kind: Any) -> Any:
        is_vector = isinstance(kind, ir.VectorType)
        suffix = f"v{kind.count}{kind.element.intrinsic_name}" if is_vector else kind.intrinsic_name
        return call(builder, f"llvm.{name}.{suffix}", kind, value)

    return _unary(build, lambda dtype: dtype)


absolute, floor, sqrt = _math("fabs"), _math("floor"), _math("sqrt")
to_real = _unary(ir.IRBuilder.sitofp, _OF_SAME_SIZE.get)  # of an integer that is read as signed
to_index = _unary(ir.IRBuilder.fptosi, lambda _: types.uint64)
to_word = _unary(ir.IRBuilder.fptosi, lambda _: types.uint32)  # of a real below 2^31
real_from_bits = bits_of = _unary(ir.IRBuilder.bitcast, _OF_SAME_SIZE.get)
_BITS_OF_2_TO_52 = np.float64(2**52).view(np.uint64)


# AVX2 converts 64-bit integers one lane at a time. Above 2^52, a number's low bits are the integer.
@inlined
def small_to_real(integer: Lanes) -> Lanes:
    """As `to_real`, for an integer from 0 to below 2^52."""
    return real_from_bits(integer | _BITS_OF_2_TO_52) - 2.0**52


@inlined
def whole_to_index(whole: Lanes) -> Lanes:
    """As `to_index`, for a whole number from 0 to below 2^52."""
    return bits_of(whole + 2.0**52) ^ _BITS_OF_2_TO_52


@intrinsic
def next_number(_: Any, positive: Any, steps: Any) -> Any:
    """The real of the same precision that is so many steps above a positive one."""
    integer = _like(positive, _OF_SAME_SIZE[_dtype(positive)])

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = builder.bitcast(values[0], context.get_value_type(integer))
        bits = builder.add(bits, _converted(context, builder, values[1], types.int64, integer))
        return builder.bitcast(bits, values[0].type)

    return positive(positive, types.int64), lower


@intrinsic
def like(_: Any, example: Any, value: Any) -> Any:
    """A plain number, or lanes of reals, as lanes of the example's type."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if not isinstance(value, LanesType) or value == example:
            return _converted(context, builder, values[1], signature.args[1], example)
        resize = builder.fpext if example.dtype == types.float64 else builder.fptrunc
        return resize(values[1], context.get_value_type(example))

    return example(example, value), lower


def by_precision(single: Any, double: Any) -> Any:
    """A function of one value in kernels, which is `single` for lanes of float32."""

    def function(value: Lanes) -> Any:
        raise TypeError("only kernels can call this")

    @overload(function, inline="always")
    def choose(value):  # type: ignore[no-untyped-def]  # Numba compares the annotations too
        chosen = single if _dtype(value) == types.float32 else double
        return lambda value: chosen(value)

    return function


@intrinsic
def broadcast(_: Any, value: Any) -> Any:
    """Eight of a float64, a uint64 or a bool."""
    wanted = LanesType(value)
    return wanted(value), lambda c, b, s, v: _converted(c, b, v[0], s.args[0], wanted)


@intrinsic
def lane_numbers(_: Any) -> Any:
    return REALS(), lambda c, b, s, v: c.get_value_type(REALS)(list(map(float, range(WIDTH))))


@intrinsic
def where(_: Any, condition: Any, yes: Any, no: Any) -> Any:
    common = _common(yes, no, _like(condition, types.float64))

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values[1:], signature.args[1:], strict=True)
        return builder.select(values[0], *(_converted(context, builder, *p, common) for p in pairs))

    return common(condition, yes, no), lower


@intrinsic
def lane_bits(_: Any, mask: Any) -> Any:
    """An integer with a bit for each true lane."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.zext(builder.bitcast(values[0], ir.IntType(mask.width)), ir.IntType(64))

    return types.int64(mask), lower


@intrinsic
def pick(_: Any, values: Any, lane: Any) -> Any:
    return values.dtype(values, lane), lambda c, b, s, v: b.extract_element(*v)


@inlined
def total_of(values: Lanes) -> float:
    total = 0.0
    for lane in range(WIDTH):
        total += pick(values, lane)
    return total
