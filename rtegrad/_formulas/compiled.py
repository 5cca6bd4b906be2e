"""A formula's program as code for the kernel that evaluates formulas."""

from dataclasses import dataclass

import numpy as np

from rtegrad._formulas.parse import COORDINATES, VELOCITIES
from rtegrad._formulas.program import Program
from rtegrad._input import limits
from rtegrad._kernels.formulas import OPERATIONS, Code, evaluate
from rtegrad._model.arrays import Array
from rtegrad._model.fields.field import PointValues


@dataclass(frozen=True, eq=False)
class _CompiledField:
    plain: PointValues  # says what is wrong with a value that the kernel refuses
    code: Code
    uses_velocity: bool

    def __call__(self, points: Array, velocities: Array | None = None) -> Array:
        assert velocities is not None or not self.uses_velocity
        values = evaluate(self.code, points, points if velocities is None else velocities)
        return self.plain(points, velocities) if values is None else values


def compiled(field: PointValues, program: Program, signed: bool) -> PointValues:
    """The field in a kernel, or as it is if the kernel lacks one of its program's operations."""
    if any(step.operation.__name__ not in OPERATIONS for step in program.steps):
        return field
    steps = [
        (OPERATIONS.index(operation.__name__), output, *operands, 0, 0)[:5]
        for operation, operands, output in program.steps
    ]
    code = Code(
        constants=np.array(program.constants, dtype=float),
        variables=np.array([(COORDINATES + VELOCITIES).index(v) for v in program.variables], int),
        steps=np.array(steps, dtype=int).reshape(-1, 5),
        result=program.result,
        slots=len(program.constants) + len(program.variables) + program.buffers,
        lowest=-limits.MAGNITUDE if signed else 0.0,
        highest=limits.MAGNITUDE,
    )
    return _CompiledField(field, code, field.uses_velocity)
