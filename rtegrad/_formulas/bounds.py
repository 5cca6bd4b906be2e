"""A formula's program in interval arithmetic: what it can be on boxes, without probing them.

SymPy's and mpmath's intervals take one box at a time, and cannot tell a feature from slack.
"""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from rtegrad._formulas.parse import VELOCITIES
from rtegrad._formulas.program import Operation, Program, erf, select
from rtegrad._model.arrays import Array
from rtegrad._model.fields.ranges import Range, cosine_range, product_range

_GENTLE = 2.0  # a function is smooth on a box across which its argument changes by less


def bound(program: Program, inputs: Mapping[str, Range]) -> Range:
    """Bounds, up to rounding, on the formula wherever it is a number."""
    slots: list[Any] = [Range(value, value) for value in np.array(program.constants)]
    slots += [inputs[name] for name in program.variables] + [None] * program.buffers
    # Where a slot is linear in the direction: its factors of vx, vy, vz and 1.
    forms: list[Any] = [np.array([0, 0, 0, value]) for value in program.constants]
    forms += [
        np.eye(4)[VELOCITIES.index(v)] if v in VELOCITIES else None for v in program.variables
    ]
    forms += [None] * program.buffers
    with np.errstate(all="ignore"):
        for operation, operands, output in program.steps:
            if operation is np.multiply and operands[0] == operands[1]:
                found = _square(slots[operands[0]])
            else:
                found = _RULES[operation](*[slots[index] for index in operands])
            forms[output] = form = _linear_form(operation, [forms[index] for index in operands])
            if form is not None and np.count_nonzero(form[:3]) > 1:
                found = _on_sphere(found, form, inputs)
            low, high = np.fmax(found.low, -np.inf), np.fmin(found.high, np.inf)  # inf - inf
            slots[output] = Range(low, high, found.sharp)
    return slots[program.result]


def _linear_form(operation: Operation, forms: list[Any]) -> Array | None:
    if any(form is None for form in forms):
        return None
    if operation in (np.add, np.subtract, np.negative):
        return operation(*forms)
    if operation in (np.multiply, np.divide) and not forms[1][:3].any():
        return operation(forms[0], forms[1][3])
    return forms[0][3] * forms[1] if operation is np.multiply and not forms[0][:3].any() else None


def _on_sphere(found: Range, form: Array, inputs: Mapping[str, Range]) -> Range:
    """As |v| = 1, a . v = |a| (1 - |v - a/|a||^2 / 2), which is tight at the top of a lobe."""
    length = math.hypot(*form[:3])
    offsets = [
        _square(_add(inputs[name], Range(-part, -part)))
        for name, part in zip(VELOCITIES, form[:3] / length, strict=True)
        if name in inputs
    ]
    apart = functools.reduce(_add, offsets)
    low, high = (form[3] + length * (1 - end / 2) for end in (apart.high, apart.low))
    return Range(np.fmax(found.low, low), np.fmin(found.high, high))


def _through(a: Range, low: Array, high: Array, smooth: Any) -> Range:
    """A function of `a`. Where it is smooth, it is only as sharp as its argument."""
    share = np.where(smooth, np.where(a.sharp > 0, np.fmin(a.sharp / a.width, 1), 0), 1)
    return Range(low, high, np.fmax(share * (high - low), 0))


def _add(a: Range, b: Range) -> Range:
    return Range(a.low + b.low, a.high + b.high, a.sharp + b.sharp)


def _negative(a: Range) -> Range:
    return Range(-a.high, -a.low, a.sharp)


def _multiply(a: Range, b: Range) -> Range:
    sharp = [np.fmax(p.sharp * q.largest, 0) for p, q in ((a, b), (b, a)) if np.any(p.sharp)]
    return product_range(a, b)._replace(sharp=sum(sharp))


def _square(a: Range) -> Range:
    largest = a.largest
    return Range(a.least**2, largest**2, np.any(a.sharp) and np.fmax(2 * a.sharp * largest, 0))


def _absolute(a: Range) -> Range:
    return _through(a, a.least, a.largest, (a.low >= 0) | (a.high <= 0))


def _reciprocal(a: Range) -> Range:
    low = np.where((a.low < 0) & (a.high >= 0), -np.inf, 1 / a.high)
    high = np.where((a.low <= 0) & (a.high >= 0), np.inf, 1 / a.low)
    return _through(a, low, high, a.width <= a.least)


def _rising(function: Callable[[Array], Array]) -> Callable[[Range], Range]:
    return lambda a: _through(a, function(a.low), function(a.high), a.width <= _GENTLE)


def _rising_from_zero(function: Callable[[Array], Array]) -> Callable[[Range], Range]:
    return lambda a: _through(
        a, function(np.maximum(a.low, 0)), function(np.maximum(a.high, 0)), a.width <= a.low
    )


def _cos(a: Range, shift: float = 0.0) -> Range:
    low, high, _ = cosine_range(a.low - shift, a.high - shift)
    return _through(a, low, high, a.width <= _GENTLE)


def _power(a: Range, b: Range) -> Range:
    size = _RULES[np.exp](_multiply(b, _RULES[np.log](_absolute(a))))
    fixed = b.low == b.high
    signed = (a.low < 0) & ~(fixed & (b.low % 2 != 1))
    negative = signed & fixed & (a.high < 0)
    low, high = np.where(signed, -size.high, size.low), np.where(negative, -size.low, size.high)
    return Range(low, high, size.sharp)


def _either(first: Any, second: Any, a: Range, b: Range, unsure: Range) -> Range:
    """`a` or `b` on the boxes where that is certain."""
    rows = zip(a, b, unsure._replace(sharp=unsure.width), strict=True)
    return Range(*(np.where(first, p, np.where(second, q, r)) for p, q, r in rows))


def _minimum(a: Range, b: Range) -> Range:
    both = Range(np.minimum(a.low, b.low), np.minimum(a.high, b.high))
    return _either(a.high <= b.low, b.high <= a.low, a, b, both)


def _select(condition: Range, a: Range, b: Range) -> Range:
    both = Range(np.minimum(a.low, b.low), np.maximum(a.high, b.high))
    return _either(condition.least > 0, condition.largest == 0, a, b, both)


def _truth(always: Any, ever: Any) -> Range:
    return Range(1.0 * always, 1.0 * ever, 1.0 * (ever & ~always))


def _unequal(a: Range, b: Range) -> Range:
    return _truth((a.high < b.low) | (b.high < a.low), (a.low < b.high) | (b.low < a.high))


_RULES: dict[Operation, Callable[..., Range]] = {
    np.add: _add,
    np.subtract: lambda a, b: _add(a, _negative(b)),
    np.negative: _negative,
    np.multiply: _multiply,
    np.divide: lambda a, b: _multiply(a, _reciprocal(b)),
    np.power: _power,
    np.absolute: _absolute,
    np.exp: _rising(np.exp),
    np.tanh: _rising(np.tanh),
    erf: _rising(erf),
    np.log: _rising_from_zero(np.log),
    np.sqrt: _rising_from_zero(np.sqrt),
    np.cos: _cos,
    np.sin: lambda a: _cos(a, math.pi / 2),
    np.tan: lambda a: _multiply(_cos(a, math.pi / 2), _reciprocal(_cos(a))),
    np.minimum: _minimum,
    np.maximum: lambda a, b: _negative(_minimum(_negative(a), _negative(b))),
    select: _select,
    np.less: lambda a, b: _truth(a.high < b.low, a.low < b.high),
    np.less_equal: lambda a, b: _truth(a.high <= b.low, a.low <= b.high),
    np.greater: lambda a, b: _RULES[np.less](b, a),
    np.greater_equal: lambda a, b: _RULES[np.less_equal](b, a),
    np.not_equal: _unequal,
    np.equal: lambda a, b: _truth((differ := _unequal(a, b)).high == 0, differ.low == 0),
}
