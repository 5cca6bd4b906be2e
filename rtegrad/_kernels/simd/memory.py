"""Moving lanes to and from arrays. Nothing here checks bounds."""

import ctypes
import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.types.containers import UniTuple
from numba.extending import intrinsic

from rtegrad._kernels.simd.lanes import BITS, INDEX, REALS, WIDTH, call, shuffled
from rtegrad._model.arrays import Array


def aligned(*shape: int) -> Array:
    """An empty float64 array that starts on a cache line, so that no lanes straddle two."""
    size = math.prod(shape)
    padded = np.empty(size + WIDTH)
    start = -ctypes.addressof(ctypes.c_char.from_buffer(padded.data)) // 8 % WIDTH
    return padded[start : start + size].reshape(shape)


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

    return (REALS if array.dtype == types.float64 else BITS)(array, offset), lower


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
        result = context.get_value_type(REALS)(ir.Undefined)
        for lane in map(INDEX, range(WIDTH)):
            offset = builder.extract_element(values[1], lane)
            entry = builder.load(_address(context, builder, array, values[0], offset))
            result = builder.insert_element(result, entry, lane)
        return result

    return REALS(array, offsets), lower


@intrinsic
def prefetch(_: Any, array: Any, offset: Any) -> Any:
    """Start fetching the entry at a flat offset into the second-level cache. Any offset is safe."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = builder.bitcast(_address(context, builder, array, *values), cgutils.voidptr_t)
        call(builder, "llvm.prefetch.p0", ir.VoidType(), address, *map(INDEX, (0, 2, 1)))
        return context.get_dummy_value()

    return types.none(array, offset), lower


@intrinsic
def add_pair(_: Any, array: Any, offset: Any, first: Any, second: Any) -> Any:
    """Add two numbers to neighbouring entries of a contiguous float64 array, in one store."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.VectorType(ir.DoubleType(), 2)
        pair = builder.insert_element(kind(ir.Undefined), values[2], INDEX(0))
        pair = builder.insert_element(pair, values[3], INDEX(1))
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
        kind, loaded = ir.VectorType(ir.DoubleType(), 4), []
        for lane in map(INDEX, range(WIDTH)):
            offset = builder.extract_element(values[2], lane)
            row = builder.load(_address(context, builder, rows, values[1], offset))
            start = builder.shl(builder.zext(row, ir.IntType(64)), ir.IntType(64)(2))
            address = _address(context, builder, table, values[0], start)
            pointer = builder.bitcast(address, kind.as_pointer())
            loaded.append(builder.load(pointer, align=8, typ=kind))
        pairs = [shuffled(builder, loaded[n : n + 2], range(8)) for n in range(0, WIDTH, 2)]
        orders = [[*range(c, 16, 4), *range(c + 1, 16, 4)] for c in (0, 2)]
        halves = [[shuffled(builder, pairs[n : n + 2], one) for n in (0, 2)] for one in orders]
        columns = [
            shuffled(builder, half, [*range(c, c + 4), *range(c + 8, c + 12)])
            for half in halves
            for c in (0, 4)
        ]
        return context.make_tuple(builder, signature.return_type, columns)

    return UniTuple(REALS, 4)(table, rows, offsets), lower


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
                    rows[first + shift] = shuffled(builder, pair, [n + shift for n in low])
        for lane, row in enumerate(rows):
            offset = builder.extract_element(values[1], INDEX(lane))
            pointer = _lanes_at(context, builder, array, values[0], offset)
            total = builder.fadd(builder.load(pointer, align=8, typ=row.type), row)
            builder.store(total, pointer, align=8)
        return context.get_dummy_value()

    return types.none(array, offsets, columns), lower


@intrinsic
def align_stack(_: Any) -> Any:
    """Put the kernel's stack on a cache line, or the lanes that it spills may straddle two."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        slot = cgutils.alloca_once(builder, context.get_value_type(REALS))
        slot.align = 8 * WIDTH
        address = builder.bitcast(slot, cgutils.voidptr_t)  # the prefetch keeps it alive
        call(builder, "llvm.prefetch.p0", ir.VoidType(), address, *map(INDEX, (0, 3, 1)))
        return context.get_dummy_value()

    return types.none(), lower
