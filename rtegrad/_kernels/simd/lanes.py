"""Eight numbers as one value in compiled code, so that eight paths advance in one instruction.

LLVM does not vectorize a walk through cells by itself. This gives Numba LLVM's vector type,
which LLVM maps to whatever the processor has. Lanes hold float64, uint64 or bool. Operators
work lane by lane and take a plain number as eight of it. The arithmetic functions here take
plain numbers too, so one formula serves for both.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model

from rtegrad._kernels.compiling import inlined

Lanes: TypeAlias = Any  # exists only inside kernels
WIDTH = 8
INDEX = ir.IntType(32)
_ELEMENTS = {
    types.float64: ir.DoubleType(),
    types.uint64: ir.IntType(64),
    types.bool_: ir.IntType(1),
}


class _LanesType(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"lanes({dtype})")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, ir.VectorType(_ELEMENTS[numba_type.dtype], WIDTH))


REALS, BITS, MASK = map(_LanesType, _ELEMENTS)


def _common(*kinds: Any) -> Any:
    """The type of an operation's result: that of its lanes, or else float64."""
    return next((kind for kind in kinds if isinstance(kind, _LanesType)), types.float64)


def _like(kind: Any, dtype: Any) -> Any:
    return _LanesType(dtype) if isinstance(kind, _LanesType) else dtype


def _converted(context: Any, builder: Any, value: Any, kind: Any, wanted: Any) -> Any:
    if kind == wanted or not isinstance(wanted, _LanesType):
        return context.cast(builder, value, kind, wanted)
    empty = context.get_value_type(wanted)(ir.Undefined)
    first = builder.insert_element(
        empty, context.cast(builder, value, kind, wanted.dtype), INDEX(0)
    )
    return builder.shuffle_vector(first, empty, ir.VectorType(INDEX, WIDTH)(None))


def _define(
    operations: list[Any], builds: dict[Any, Callable[..., Any]], result: Any = None
) -> None:
    """Give lanes a binary operator, with a builder of its instruction for each type of lanes."""

    class Template(AbstractTemplate):
        def generic(self, arguments: tuple[Any, ...], _: Any) -> Any:
            common = _common(*arguments)
            fitting = all(
                kind == common or isinstance(kind, types.Number | types.Boolean)
                for kind in arguments
            )
            return (result or common)(*arguments) if common in builds and fitting else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        common = _common(*signature.args)
        pairs = zip(values, signature.args, strict=True)
        return builds[common](builder, *(_converted(context, builder, *p, common) for p in pairs))

    for operation in operations:
        infer_global(operation)(type("Template", (Template,), {}))
        lower_builtin(operation, _LanesType, _LanesType)(lower)
        for plain in (types.Number, types.Boolean):
            lower_builtin(operation, _LanesType, plain)(lower)
            lower_builtin(operation, plain, _LanesType)(lower)


def _instruction(name: str, **options: Any) -> Callable[..., Any]:
    return lambda builder, left, right: getattr(builder, name)(left, right, **options)


def _comparison(sign: str) -> Callable[..., Any]:
    return lambda builder, left, right: builder.fcmp_ordered(sign, left, right)


for _name, _real in {"add": "fadd", "sub": "fsub", "mul": "fmul"}.items():
    _define(
        [getattr(operator, _name), getattr(operator, f"i{_name}")],
        {REALS: _instruction(_real, flags=("contract",)), BITS: _instruction(_name)},
    )
_define([operator.truediv], {REALS: _instruction("fdiv")})
_define([operator.rshift], {BITS: _instruction("lshr")})
for _name in ("and_", "or_", "xor"):
    _define([getattr(operator, _name)], dict.fromkeys((BITS, MASK), _instruction(_name)))
for _name, _sign in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "=="}.items():
    _define([getattr(operator, _name)], {REALS: _comparison(_sign)}, MASK)
_define([operator.ne], {BITS: lambda builder, *pair: builder.icmp_unsigned("!=", *pair)}, MASK)


def call(builder: Any, name: str, returns: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(returns, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def shuffled(builder: Any, pair: Sequence[Any], order: Sequence[int]) -> Any:
    return builder.shuffle_vector(*pair, ir.VectorType(INDEX, len(order))([*order]))


def _unary(build: Callable[..., Any], dtype: Any) -> Any:
    def typed(_: Any, value: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return build(builder, values[0], context.get_value_type(signature.return_type))

        return _like(value, dtype)(value), lower

    return intrinsic(typed)


def _math(name: str) -> Any:
    def build(builder: Any, value: Any, kind: Any) -> Any:
        suffix = f"v{WIDTH}f64" if isinstance(kind, ir.VectorType) else "f64"
        return call(builder, f"llvm.{name}.{suffix}", kind, value)

    return _unary(build, types.float64)


absolute, floor, sqrt = _math("fabs"), _math("floor"), _math("sqrt")
to_real = _unary(ir.IRBuilder.sitofp, types.float64)  # of an integer below 2^63
to_index = _unary(ir.IRBuilder.fptosi, types.uint64)
real_from_bits = _unary(ir.IRBuilder.bitcast, types.float64)
bits_of = _unary(ir.IRBuilder.bitcast, types.uint64)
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
def broadcast(_: Any, value: Any) -> Any:
    """Eight of a float64, a uint64 or a bool."""
    wanted = _LanesType(value)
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
        return builder.zext(builder.bitcast(values[0], ir.IntType(WIDTH)), ir.IntType(64))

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


def _permuted_by_halves(builder: Any, values: Any, order: Any) -> Any:
    """AVX2 permutes only eight 32-bit words, so each half of the result looks in both halves."""

    def halves(vector: Any) -> list[Any]:
        words = builder.bitcast(vector, ir.VectorType(INDEX, 2 * WIDTH))
        return [shuffled(builder, (words, words), range(n, n + WIDTH)) for n in (0, WIDTH)]

    pairs = builder.mul(order, order.type([2**33 + 2] * WIDTH))
    looks = halves(builder.add(pairs, order.type([2**32] * WIDTH)))
    found = []
    for source in halves(values):
        parts = [call(builder, "llvm.x86.avx2.permd", source.type, source, one) for one in looks]
        found.append(builder.bitcast(shuffled(builder, parts, range(2 * WIDTH)), values.type))
    return builder.select(builder.icmp_signed("<", order, order.type([4] * WIDTH)), *found)


@intrinsic
def permuted(_: Any, values: Any, order: Any) -> Any:
    """The values of the lanes that `order` names, each of which must be below eight."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = context.get_value_type(values)
        features = context.codegen().magic_tuple()[2].split(",")
        if "+avx512f" in features:  # LLVM does not find it
            return call(builder, "llvm.x86.avx512.permvar.df.512", kind, *arguments)
        if "+avx2" in features:
            return _permuted_by_halves(builder, *arguments)
        result = kind(ir.Undefined)
        for lane in map(INDEX, range(WIDTH)):
            source = builder.extract_element(arguments[1], lane)
            entry = builder.extract_element(arguments[0], source)
            result = builder.insert_element(result, entry, lane)
        return result

    return values(values, order), lower
