"""Array types, and sums whose bits do not depend on the BLAS library's threads."""

import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]


def dot(left: Array, right: Array) -> float:
    return float(np.sum(left * right))


def norm(values: Array) -> float:
    return math.sqrt(dot(values, values))


def gauss_rule(points: int, segments: int = 1) -> tuple[Array, Array]:
    """Nodes and weights of a composite Gauss-Legendre rule on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(points)
    nodes = (np.arange(segments)[:, None] + (nodes + 1) / 2) / segments
    return nodes.ravel(), np.tile(weights, segments) / (2 * segments)


def lattice(axes: list[Array]) -> Array:
    """Every combination of the axes' values, shaped (axes, points), the first axis slowest."""
    return np.stack(np.meshgrid(*axes, indexing="ij")).reshape(len(axes), -1)
