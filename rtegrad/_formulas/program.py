"""A formula as a list of NumPy calls that write into a few reused buffers.

numexpr has no erf and rounds otherwise; SymPy reorders sums, and is slow to import.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from rtegrad._model.arrays import Array

Operation: TypeAlias = Callable[..., Any]  # takes its operands, and `out`

_BLOCK = 2**16  # points at a time, which bounds the buffers and keeps them in the cache
_LARGEST_MULTIPLIED_POWER = 16


def select(condition: Array, if_true: Array, if_false: Array, out: Array) -> None:
    out[...] = np.where(np.not_equal(condition, 0), if_true, if_false)


def erf(values: Array, out: Array | None = None) -> Array:
    from scipy import special

    return special.erf(values, out=out)


class Step(NamedTuple):
    operation: Operation
    operands: tuple[int, ...]
    output: int


@dataclass(frozen=True, eq=False)
class Program:
    """Operands and outputs index one list of slots: the constants, variables, then buffers."""

    constants: tuple[float, ...]
    variables: tuple[str, ...]
    buffers: int
    steps: tuple[Step, ...]
    result: int

    def run(self, inputs: Mapping[str, Array], count: int) -> Array:
        """A new array of the values at `count` points."""
        values = np.empty(count)
        scratch = np.empty((max(self.buffers - 1, 0), min(count, _BLOCK)))
        with np.errstate(all="ignore"):
            for start in range(0, count, _BLOCK):
                block = values[start : start + _BLOCK]
                slots: list[Any] = [*self.constants]
                for name in self.variables:
                    slots.append(np.asarray(inputs[name][start : start + _BLOCK], dtype=float))
                slots += [block, *scratch[:, : block.size]]
                for operation, operands, output in self.steps:
                    operation(*[slots[index] for index in operands], out=slots[output])
                if slots[self.result] is not block:
                    block[:] = slots[self.result]
        return values


class ProgramBuilder:
    """Numbers each distinct subexpression once, and folds those that are constant."""

    def __init__(self) -> None:
        self._nodes: dict[object, int] = {}
        self._constants: dict[int, float] = {}
        self._variables: dict[int, str] = {}
        self._steps: dict[int, Step] = {}

    def constant(self, value: float) -> int:
        node = self._number(("constant", value.hex()))
        self._constants[node] = value
        return node

    def variable(self, name: str) -> int:
        node = self._number(name)
        self._variables[node] = name
        return node

    def apply(self, operation: Operation, *operands: int) -> int:
        if all(node in self._constants for node in operands):
            folded = np.empty(())
            with np.errstate(all="ignore"):
                operation(*[self._constants[node] for node in operands], out=folded)
            return self.constant(float(folded))
        node = self._number((operation, operands))
        self._steps[node] = Step(operation, operands, node)
        return node

    def power(self, base: int, exponent: int) -> int:
        power = self._constants.get(exponent, math.nan)
        if self._constants.get(base) == math.e:
            return self.apply(np.exp, exponent)
        if power == 0.5:
            return self.apply(np.sqrt, base)
        if not (power.is_integer() and 1 <= abs(power) <= _LARGEST_MULTIPLIED_POWER):
            return self.apply(np.power, base, exponent)
        product = base
        for bit in f"{int(abs(power)):b}"[1:]:
            product = self.apply(np.multiply, product, product)
            if bit == "1":
                product = self.apply(np.multiply, product, base)
        return product if power > 0 else self.apply(np.divide, self.constant(1.0), product)

    def finish(self, result: int) -> Program:
        """Give each step a buffer, taking one whose value is no longer needed if there is one."""
        slots = {node: slot for slot, node in enumerate([*self._constants, *self._variables])}
        first_buffer = len(slots)
        last_use = {node: step.output for step in self._steps.values() for node in step.operands}
        free: list[int] = []
        buffers, steps = 0, []
        for operation, operands, node in self._steps.values():
            spent = {slots[o] for o in operands if o in self._steps and last_use[o] == node}
            free = sorted([*free, *spent])
            if not free:
                free, buffers = [first_buffer + buffers], buffers + 1
            slots[node] = free.pop(0)
            steps.append(Step(operation, tuple(slots[o] for o in operands), slots[node]))
        constants, variables = tuple(self._constants.values()), tuple(self._variables.values())
        return Program(constants, variables, buffers, tuple(steps), slots[result])

    def _number(self, identity: object) -> int:
        return self._nodes.setdefault(identity, len(self._nodes))
