"""Formulas at many points, in one kernel that works on a few hundred points at a time.

NumPy would pass over all points for each operation, and take Python's lock again after each.
"""

import math
from typing import NamedTuple

import numpy as np

from rtegrad._kernels.compiling import inlined, kernel
from rtegrad._kernels.simd import lanes
from rtegrad._kernels.simd.lanes import WIDTH, Lanes, broadcast, floor, where
from rtegrad._kernels.simd.memory import aligned, load, prefetch, store
from rtegrad._kernels.simd.streams import series, two_to
from rtegrad._kernels.world import larger, smaller
from rtegrad._model.arrays import Array

# By NumPy's names. Its own loops for the other functions are as fast as a kernel's would be.
OPERATIONS = (
    *("add", "subtract", "multiply", "divide", "negative", "absolute", "sqrt", "exp", "tanh"),
    *("minimum", "maximum", "less", "less_equal", "greater", "greater_equal", "equal"),
    *("not_equal", "select"),
)
_ADD, _SUBTRACT, _MULTIPLY, _DIVIDE, _NEGATIVE, _ABSOLUTE, _SQRT, _EXP, _TANH = range(9)
_MINIMUM, _MAXIMUM, _LESS, _LESS_EQUAL, _GREATER, _GREATER_EQUAL, _EQUAL = range(9, 16)
_NOT_EQUAL = 16

_BLOCK = 256
_EXPM1_SERIES = tuple(1 / math.factorial(n) for n in range(13, 0, -1))
_LOG_2_HEAD, _LOG_2_TAIL = 0.693359375, -2.1219444005469057e-4  # the head multiplies exactly


class Code(NamedTuple):
    """Operands and outputs number one list of slots: the constants, the variables, the rest."""

    constants: Array
    variables: Array  # 0 to 2 for a coordinate, and 3 to 5 for a velocity
    steps: Array  # in each row: an operation, an output, and three operands
    result: int
    slots: int
    lowest: float
    highest: float


def evaluate(code: Code, points: Array, velocities: Array) -> Array | None:
    """The values, or None if any is not between the code's bounds."""
    values = np.empty(points.shape[1])
    arrays = (np.ascontiguousarray(array, dtype=float) for array in (points, velocities))
    return values if _evaluate(code, *arrays, aligned(code.slots, _BLOCK), values) else None


@kernel
def _evaluate(code: Code, points: Array, velocities: Array, slots: Array, values: Array) -> bool:
    for slot in range(len(code.constants)):
        for n in range(0, _BLOCK, WIDTH):
            store(slots, slot * _BLOCK + n, broadcast(code.constants[slot]))
    valid = broadcast(True)
    for start in range(0, len(values), _BLOCK):
        count = min(_BLOCK, len(values) - start)
        for number in range(len(code.variables)):
            variable, slot = code.variables[number], slots[len(code.constants) + number]
            row = (points[variable] if variable < 3 else velocities[variable - 3])[start:]
            _copy(row, slot, count)
            for n in range(count, _BLOCK):
                slot[n] = row[0]
        for step in code.steps:
            # Naming the commonest operations gives each a loop with no branches in it.
            if step[0] == _ADD:
                _take_step(_ADD, step, slots)
            elif step[0] == _SUBTRACT:
                _take_step(_SUBTRACT, step, slots)
            elif step[0] == _MULTIPLY:
                _take_step(_MULTIPLY, step, slots)
            elif step[0] == _EXP:
                _take_step(_EXP, step, slots)
            elif step[0] == _TANH:
                _take_step(_TANH, step, slots)
            else:
                _take_step(step[0], step, slots)
        for n in range(0, _BLOCK, WIDTH):
            found = load(slots, code.result * _BLOCK + n)
            valid = valid & (found >= code.lowest) & (found <= code.highest)
        _copy(slots[code.result], values[start:], count)
    return lanes.lane_bits(valid) == 2**WIDTH - 1


@inlined
def _copy(source: Array, target: Array, count: int) -> None:
    whole = count & -WIDTH
    for n in range(0, whole, WIDTH):
        store(target, n, load(source, n))
        prefetch(source, n + _BLOCK)
        prefetch(target, n + _BLOCK)
    for n in range(whole, count):
        target[n] = source[n]


@inlined
def _take_step(operation: int, step: Array, slots: Array) -> None:
    output, first, second, third = slots[step[1]], slots[step[2]], slots[step[3]], slots[step[4]]
    for n in range(0, _BLOCK, WIDTH):
        a, b, c = load(first, n), load(second, n), load(third, n)
        store(output, n, _apply(np.int64(operation), a, b, c))


@inlined
def _apply(operation: int, a: Lanes, b: Lanes, c: Lanes) -> Lanes:
    if operation == _ADD:
        return a + b
    if operation == _SUBTRACT:
        return a - b
    if operation == _MULTIPLY:
        return a * b
    if operation == _DIVIDE:
        return a / b
    if operation == _NEGATIVE:
        return a * -1.0
    if operation == _ABSOLUTE:
        return lanes.absolute(a)
    if operation == _SQRT:
        return lanes.sqrt(a)
    if operation == _EXP:
        return _exp(a)
    if operation == _TANH:
        return _tanh(a)
    if operation == _MINIMUM:
        return where(_is_number(a), smaller(a, b), a)
    if operation == _MAXIMUM:
        return where(_is_number(a), larger(a, b), a)
    if operation == _LESS:
        return where(a < b, 1.0, 0.0)
    if operation == _LESS_EQUAL:
        return where(a <= b, 1.0, 0.0)
    if operation == _GREATER:
        return where(a > b, 1.0, 0.0)
    if operation == _GREATER_EQUAL:
        return where(a >= b, 1.0, 0.0)
    if operation == _EQUAL:
        return where(a == b, 1.0, 0.0)
    if operation == _NOT_EQUAL:
        return where(a == b, 0.0, 1.0)
    return where(a == 0, c, b)


@inlined
def _is_number(x: Lanes) -> Lanes:
    return x <= math.inf


@inlined
def _exp_parts(x: Lanes) -> tuple[Lanes, Lanes]:
    """A whole k and a small m, such that exp(x) = 2^k (1 + m)."""
    whole = floor(x * (1 / math.log(2)) + 0.5)
    rest = x - whole * _LOG_2_HEAD - whole * _LOG_2_TAIL
    return whole, rest * series(_EXPM1_SERIES, rest)


@inlined
def _exp(x: Lanes) -> Lanes:
    representable = x > -746.0
    whole, rest = _exp_parts(where(representable, smaller(x, 710.0), 0.0))
    half = floor(whole * 0.5)  # two factors reach the numbers whose exponent is out of range
    value = (rest + 1) * two_to(half) * two_to(whole - half)
    return where(representable, value, where(_is_number(x), 0.0, x))


@inlined
def _tanh(x: Lanes) -> Lanes:
    whole, rest = _exp_parts(smaller(lanes.absolute(x), 20.0) * 2.0)
    less_one = two_to(whole) * rest + (two_to(whole) - 1)
    value = lanes.bits_of(less_one / (less_one + 2)) | (lanes.bits_of(x) & np.uint64(2**63))
    return where(_is_number(x), lanes.real_from_bits(value), x)
