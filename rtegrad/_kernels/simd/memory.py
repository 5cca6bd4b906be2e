"""Moving lanes to and from arrays. Nothing here checks bounds."""

import ctypes
import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, config, types
from numba.core.codegen import get_host_cpu_features
from numba.core.types.containers import UniTuple
from numba.extending import intrinsic

from rtegrad._kernels.simd.lanes import INDEX, REALS, WIDTH, LanesType, call, shuffled
from rtegrad._model.arrays import Array

_LINE = 64  # bytes


def _register_lanes() -> int:
    """How many float32 the processor's registers hold, and at least eight."""
    features = config.CPU_FEATURES if config.CPU_FEATURES is not None else get_host_cpu_features()
    return 16 if "+avx512f" in features else 8


WIDE = _register_lanes()


def aligned(*shape: int, dtype: Any = np.float64) -> Array:
    """An empty array that starts on a cache line, so that no lanes straddle two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    padded = np.empty(size + _LINE, np.uint8)
    start = -ctypes.addressof(ctypes.c_char.from_buffer(padded.data)) % _LINE
    return padded[start : start + size].view(dtype).reshape(shape)


def _address(context: Any, builder: Any, kind: Any, array: Any, offset: Any) -> Any:
    return builder.gep(context.make_array(kind)(context, builder, array).data, [offset])


def _loaded(builder: Any, address: Any, kind: Any) -> Any:
    return builder.load(builder.bitcast(address, kind.as_pointer()), align=4, typ=kind)


def _store(builder: Any, address: Any, vector: Any) -> None:
    builder.store(vector, builder.bitcast(address, vector.type.as_pointer()), align=4)


def _loader(width: int) -> Any:
    def typed(_: Any, array: Any, offset: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            address = _address(context, builder, array, *values)
            return _loaded(builder, address, context.get_value_type(signature.return_type))

        dtype = types.uint64 if array.dtype == types.int64 else array.dtype
        return LanesType(dtype, width)(array, offset), lower

    return intrinsic(typed)


# Entries of a contiguous array from a flat offset: eight, or as many float32 as a register holds.
load, load_wide = _loader(WIDTH), _loader(WIDE)


@intrinsic
def store(_: Any, array: Any, offset: Any, lanes: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        _store(builder, _address(context, builder, array, *values[:2]), values[2])
        return context.get_dummy_value()

    fits = lanes.dtype.bitwidth == array.dtype.bitwidth
    return (types.none(array, offset, lanes), lower) if fits else None


class _VolatileStore(ir.instructions.StoreInstr):
    def descr(self, buffer: list[str]) -> None:
        value, pointer = (f"{one.type} {one.get_reference()}" for one in self.operands)
        buffer.append(f"store volatile {value}, {pointer}, align 4\n")


@intrinsic
def store_whole(_: Any, array: Any, offset: Any, lanes: Any) -> Any:
    """As `store`, but never made a masked store, which some processors take long over."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, array, *values[:2])
        pointer = builder.bitcast(address, values[2].type.as_pointer())
        builder._insert(_VolatileStore(builder.block, values[2], pointer))
        return context.get_dummy_value()

    fits = lanes.dtype.bitwidth == array.dtype.bitwidth
    return (types.none(array, offset, lanes), lower) if fits else None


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
    """Start fetching the entry at a flat offset into the cache. Any offset is safe."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = builder.bitcast(_address(context, builder, array, *values), cgutils.voidptr_t)
        call(builder, "llvm.prefetch.p0", ir.VoidType(), address, *map(INDEX, (0, 3, 1)))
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


def _interleaved(builder: Any, pair: Any, run: int) -> list[Any]:
    """Two vectors that take `run` lanes from each of the pair in turn, within each four lanes."""
    width = pair[0].type.count
    block = (0, width, 1, width + 1) if run == 1 else (0, 1, width, width + 1)
    order = [start + lane for start in range(0, width, 4) for lane in block]
    return [shuffled(builder, pair, [n + half for n in order]) for half in (0, 2)]


def _transposed(builder: Any, vectors: list[Any]) -> list[Any]:
    """Four vectors, with each block of four by four lanes transposed."""
    first, second = _interleaved(builder, vectors[:2], 1), _interleaved(builder, vectors[2:], 1)
    pairs = zip(first, second, strict=True)
    return [vector for pair in pairs for vector in _interleaved(builder, pair, 2)]


@intrinsic
def gather_rows(_: Any, table: Any, rows: Any, first: Any) -> Any:
    """The four columns of table[rows[first : first + WIDE]], where `rows` is read as flat."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind, loaded = ir.VectorType(context.get_value_type(table.dtype), 4), []
        for lane in range(WIDE):
            offset = builder.add(values[2], values[2].type(lane))
            row = builder.load(_address(context, builder, rows, values[1], offset))
            start = builder.shl(builder.zext(row, ir.IntType(64)), ir.IntType(64)(2))
            loaded.append(
                _loaded(builder, _address(context, builder, table, values[0], start), kind)
            )
        blocks = [loaded[lane::4] for lane in range(4)]
        while len(blocks[0]) > 1:
            order = range(2 * blocks[0][0].type.count)
            blocks = [
                [shuffled(builder, parts[n : n + 2], order) for n in range(0, len(parts), 2)]
                for parts in blocks
            ]
        columns = _transposed(builder, [parts[0] for parts in blocks])
        return context.make_tuple(builder, signature.return_type, columns)

    return UniTuple(LanesType(table.dtype, WIDE), 4)(table, rows, first), lower


@intrinsic
def add_products(
    _: Any, array: Any, offsets: Any, first: Any, shift: Any, factors: Any, columns: Any
) -> Any:
    """For each lane n, add each of the `factors` times the four `columns` to the float64 array.

    The products follow each other from offsets[first + n] + shift.
    """

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind, long = ir.VectorType(ir.DoubleType(), 4), ir.IntType(64)

        def quarter(vector: Any, start: int) -> Any:
            part = shuffled(builder, (vector, vector), range(start, start + 4))
            return part if part.type == kind else builder.fpext(part, kind)

        blocks = _transposed(builder, cgutils.unpack_tuple(builder, values[5]))
        for start in range(0, WIDE, 4):
            own = [quarter(factor, start) for factor in cgutils.unpack_tuple(builder, values[4])]
            for lane, block in enumerate(blocks):
                place = builder.add(values[2], long(start + lane))
                offset = builder.load(_address(context, builder, offsets, values[1], place))
                offset, row = (
                    builder.add(builder.zext(offset, long), values[3]),
                    quarter(block, start),
                )
                for number, factor in enumerate(own):
                    at = builder.add(offset, long(4 * number))
                    address = _address(context, builder, array, values[0], at)
                    spread = shuffled(builder, (factor, factor), [lane] * 4)
                    total = _loaded(builder, address, kind)
                    _store(
                        builder,
                        address,
                        call(builder, "llvm.fmuladd.v4f64", kind, spread, row, total),
                    )
        return context.get_dummy_value()

    return types.none(array, offsets, types.int64, types.int64, factors, columns), lower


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
