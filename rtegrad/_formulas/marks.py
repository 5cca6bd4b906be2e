"""Telling Python functions apart by their values, since their code and state cannot be compared."""

import hashlib

import numpy as np

from rtegrad._formulas.fields import CallableField
from rtegrad._model import velocity
from rtegrad._model.grid import Grid

# Checkpoints hold these marks, so a change of the points would refuse stored ones.
_BLOCK = 2**16
_BLOCKS = (1, 4, 16)  # by dimension
_STRIDES = np.sqrt([2.0, 3.0, 5.0, 7.0, 11.0])[:, None]  # of a Kronecker sequence


def function_mark(field: CallableField, grid: Grid) -> str:
    """A hash of the field's values now, at points spread evenly over positions and directions."""
    dimension, digest = grid.dimension, hashlib.sha256()
    strides = _STRIDES[: dimension + field.uses_velocity * velocity.coordinate_count(dimension)]
    for block in range(_BLOCKS[dimension - 1]):
        unit = strides * (block * _BLOCK + np.arange(1, _BLOCK + 1))
        unit -= np.floor(unit)
        points = grid.low[:, None] + grid.extent[:, None] * unit[:dimension]
        directions = None
        if field.uses_velocity:
            directions = velocity.directions_at(dimension, unit[dimension:])
        digest.update(field(points, directions).astype("<f8").data)
    return digest.hexdigest()
