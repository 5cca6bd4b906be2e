"""Telling an estimate from its noise, without copying a volume."""

import math
from collections.abc import Iterator

import numpy as np

from rtegrad._model.arrays import Array, norm

_MOST_IN_A_CELL = 0.5  # relative error: that of about four paths
_MOST_IN_A_FIELD = 0.9  # noise alone gives 1


def resolved(values: Array, stderr: Array | None) -> Array:
    """The entries that stand out from their noise. Zero and NaN do not."""
    return np.asarray(np.abs(values) > (0 if stderr is None else stderr / _MOST_IN_A_CELL))


def any_resolved(values: Array, stderr: Array) -> bool:
    return any(resolved(*pair).any() for pair in zip(slabs(values), slabs(stderr), strict=True))


def relative_noise(values: Array, stderr: Array) -> float:
    size, noise = (
        math.hypot(*(norm(np.nan_to_num(slab)) for slab in slabs(one))) for one in (values, stderr)
    )
    return noise / size if size else math.inf if noise else 0.0


def is_only_noise(values: Array, stderr: Array) -> bool:
    return relative_noise(values, stderr) > _MOST_IN_A_FIELD


def slabs(values: Array) -> Iterator[Array]:
    """Views of at most two axes, in order."""
    if values.ndim <= 2:
        yield values
    else:
        for slab in values:
            yield from slabs(slab)
