"""Eight numbers as one value in compiled code, so that eight paths advance in one instruction.

LLVM does not vectorize a walk through cells by itself. This gives Numba LLVM's vector type,
which LLVM maps to whatever the processor has. Lanes hold float64, uint64 or bool. Operators
work lane by lane and take a plain number as eight of it. The arithmetic functions here take
plain numbers too, so one formula serves for both.
"""

import ctypes
import math
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.types.containers import UniTuple
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model

from rtegrad._kernels.compiling import inlined
from rtegrad._model.arrays import Array

Lanes: TypeAlias = Any  # exists only inside kernels
WIDTH = 8
_INDEX = ir.IntType(32)
_ELEMENTS = {
    types.float64: ir.DoubleType(),
    types.uint64: ir.IntType(64),
    types.bool_: ir.IntType(1),
}


def aligned(*shape: int) -> Array:
    """An empty float64 array that starts on a cache line, so that no lanes straddle two."""
    size = math.prod(shape)
    padded = np.empty(size + WIDTH)
    start = -ctypes.addressof(ctypes.c_char.from_buffer(padded.data)) // 8 % WIDTH
    return padded[start : start + size].reshape(shape)


class _LanesType(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"lanes({dtype})")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, ir.VectorType(_ELEMENTS[numba_type.dtype], WIDTH))


_REALS, _BITS, _MASK = map(_LanesType, _ELEMENTS)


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
        empty, context.cast(builder, value, kind, wanted.dtype), _INDEX(0)
    )
    return builder.shuffle_vector(first, empty, ir.VectorType(_INDEX, WIDTH)(None))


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
        {_REALS: _instruction(_real, flags=("contract",)), _BITS: _instruction(_name)},
    )
_define([operator.truediv], {_REALS: _instruction("fdiv")})
_define([operator.rshift], {_BITS: _instruction("lshr")})
for _name in ("and_", "or_", "xor"):
    _define([getattr(operator, _name)], dict.fromkeys((_BITS, _MASK), _instruction(_name)))
for _name, _sign in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "=="}.items():
    _define([getattr(operator, _name)], {_REALS: _comparison(_sign)}, _MASK)
_define([operator.ne], {_BITS: lambda builder, *pair: builder.icmp_unsigned("!=", *pair)}, _MASK)


def _call(builder: Any, name: str, returns: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(returns, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _unary(build: Callable[..., Any], dtype: Any) -> Any:
    def typed(_: Any, value: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return build(builder, values[0], context.get_value_type(signature.return_type))

        return _like(value, dtype)(value), lower

    return intrinsic(typed)


def _math(name: str) -> Any:
    def build(builder: Any, value: Any, kind: Any) -> Any:
        suffix = f"v{WIDTH}f64" if isinstance(kind, ir.VectorType) else "f64"
        return _call(builder, f"llvm.{name}.{suffix}", kind, value)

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
    return _REALS(), lambda c, b, s, v: c.get_value_type(_REALS)(list(map(float, range(WIDTH))))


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


def _address(context: Any, builder: Any, kind: Any, array: Any, offset: Any) -> Any:
    return builder.gep(context.make_array(kind)(context, builder, array).data, [offset])


def _lanes_at(context: Any, builder: Any, kind: Any, array: Any, offset: Any) -> Any:
    pointer = ir.VectorType(
        ir.DoubleType() if kind.dtype == types.float64 else ir.IntType(64), WIDTH
    )
    return builder.bitcast(_address(context, builder, kind, array, offset), pointer.as_pointer())


@intrinsic
def load(_: Any, array: Any, offset: Any) -> Any:
    """Eight entries of a contiguous array of 64-bit numbers, from a flat offset."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = _lanes_at(context, builder, array, *values)
        return builder.load(pointer, align=8, typ=context.get_value_type(signature.return_type))

    return (_REALS if array.dtype == types.float64 else _BITS)(array, offset), lower


@intrinsic
def store(_: Any, array: Any, offset: Any, lanes: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _lanes_at(context, builder, array, *values[:2]), align=8)
        return context.get_dummy_value()

    return types.none(array, offset, lanes), lower


@intrinsic
def gather(_: Any, array: Any, offsets: Any) -> Any:
    """The entries of a contiguous float64 array at eight flat offsets, which must be valid."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result = context.get_value_type(_REALS)(ir.Undefined)
        for lane in map(_INDEX, range(WIDTH)):
            offset = builder.extract_element(values[1], lane)
            entry = builder.load(_address(context, builder, array, values[0], offset))
            result = builder.insert_element(result, entry, lane)
        return result

    return _REALS(array, offsets), lower


@intrinsic
def prefetch(_: Any, array: Any, offset: Any) -> Any:
    """Start fetching the entry at a flat offset into the second-level cache. Any offset is safe."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = builder.bitcast(_address(context, builder, array, *values), cgutils.voidptr_t)
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), address, *map(_INDEX, (0, 2, 1)))
        return context.get_dummy_value()

    return types.none(array, offset), lower


@intrinsic
def add_pair(_: Any, array: Any, offset: Any, first: Any, second: Any) -> Any:
    """Add two numbers to neighbouring entries of a contiguous float64 array, in one store."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.VectorType(ir.DoubleType(), 2)
        pair = builder.insert_element(kind(ir.Undefined), values[2], _INDEX(0))
        pair = builder.insert_element(pair, values[3], _INDEX(1))
        pointer = builder.bitcast(_address(context, builder, array, *values[:2]), kind.as_pointer())
        builder.store(
            builder.fadd(builder.load(pointer, align=8, typ=kind), pair), pointer, align=8
        )
        return context.get_dummy_value()

    return types.none(array, offset, types.float64, types.float64), lower


@intrinsic
def gather_rows(_: Any, table: Any, rows: Any, offsets: Any) -> Any:
    """The four columns of table[rows[offsets]], for a float64 table and integer rows."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def shuffled(pair: list[Any], order: list[int]) -> Any:
            return builder.shuffle_vector(*pair, ir.VectorType(_INDEX, len(order))(order))

        kind, loaded = ir.VectorType(ir.DoubleType(), 4), []
        for lane in map(_INDEX, range(WIDTH)):
            offset = builder.extract_element(values[2], lane)
            row = builder.load(_address(context, builder, rows, values[1], offset))
            start = builder.shl(builder.zext(row, ir.IntType(64)), ir.IntType(64)(2))
            address = _address(context, builder, table, values[0], start)
            pointer = builder.bitcast(address, kind.as_pointer())
            loaded.append(builder.load(pointer, align=8, typ=kind))
        pairs = [shuffled(loaded[n : n + 2], [*range(8)]) for n in range(0, WIDTH, 2)]
        halves = [
            [shuffled(pairs[n : n + 2], [*range(c, 16, 4), *range(c + 1, 16, 4)]) for n in (0, 2)]
            for c in (0, 2)
        ]
        columns = [
            shuffled(half, [*range(c, c + 4), *range(c + 8, c + 12)])
            for half in halves
            for c in (0, 4)
        ]
        return context.make_tuple(builder, signature.return_type, columns)

    return UniTuple(_REALS, 4)(table, rows, offsets), lower


@intrinsic
def add_rows(_: Any, array: Any, offsets: Any, columns: Any) -> Any:
    """Add each lane of eight `columns` to the eight float64 entries from that lane's offset."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        rows = cgutils.unpack_tuple(builder, values[2])
        for bit in (1, 2, 4):  # three rounds of swaps transpose them
            low = [n if n & bit == 0 else n - bit + WIDTH for n in range(WIDTH)]
            for first in (n for n in range(WIDTH) if n & bit == 0):
                pair = rows[first], rows[first + bit]
                for shift in (0, bit):
                    order = ir.VectorType(_INDEX, WIDTH)([n + shift for n in low])
                    rows[first + shift] = builder.shuffle_vector(*pair, order)
        for lane, row in enumerate(rows):
            offset = builder.extract_element(values[1], _INDEX(lane))
            pointer = _lanes_at(context, builder, array, values[0], offset)
            total = builder.fadd(builder.load(pointer, align=8, typ=row.type), row)
            builder.store(total, pointer, align=8)
        return context.get_dummy_value()

    return types.none(array, offsets, columns), lower


def _permuted_by_halves(builder: Any, values: Any, order: Any) -> Any:
    """AVX2 permutes only eight 32-bit words, so each half of the result looks in both halves."""

    def shuffled(first: Any, second: Any, places: range) -> Any:
        return builder.shuffle_vector(first, second, ir.VectorType(_INDEX, len(places))([*places]))

    def halves(vector: Any) -> list[Any]:
        words = builder.bitcast(vector, ir.VectorType(_INDEX, 2 * WIDTH))
        return [shuffled(words, words, range(n, n + WIDTH)) for n in (0, WIDTH)]

    pairs = builder.mul(order, order.type([2**33 + 2] * WIDTH))
    looks = halves(builder.add(pairs, order.type([2**32] * WIDTH)))
    found = []
    for source in halves(values):
        parts = [_call(builder, "llvm.x86.avx2.permd", source.type, source, one) for one in looks]
        found.append(builder.bitcast(shuffled(parts[0], parts[1], range(2 * WIDTH)), values.type))
    return builder.select(builder.icmp_signed("<", order, order.type([4] * WIDTH)), *found)


@intrinsic
def permuted(_: Any, values: Any, order: Any) -> Any:
    """The values of the lanes that `order` names, each of which must be below eight."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = context.get_value_type(values)
        features = context.codegen().magic_tuple()[2].split(",")
        if "+avx512f" in features:  # LLVM does not find it
            return _call(builder, "llvm.x86.avx512.permvar.df.512", kind, *arguments)
        if "+avx2" in features:
            return _permuted_by_halves(builder, *arguments)
        result = kind(ir.Undefined)
        for lane in map(_INDEX, range(WIDTH)):
            source = builder.extract_element(arguments[1], lane)
            entry = builder.extract_element(arguments[0], source)
            result = builder.insert_element(result, entry, lane)
        return result

    return values(values, order), lower


@intrinsic
def align_stack(_: Any) -> Any:
    """Put the kernel's stack on a cache line, or the lanes that it spills may straddle two."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        slot = cgutils.alloca_once(builder, context.get_value_type(_REALS))
        slot.align = 8 * WIDTH
        address = builder.bitcast(slot, cgutils.voidptr_t)  # the prefetch keeps it alive
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), address, *map(_INDEX, (0, 3, 1)))
        return context.get_dummy_value()

    return types.none(), lower
