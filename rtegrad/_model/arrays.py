"""Array types, and sums whose bits do not depend on the BLAS library's threads."""

import contextlib
import math
import mmap
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]


def dot(left: Array, right: Array) -> float:
    return float(np.sum(left * right))


def norm(values: Array) -> float:
    unit = unit_of(values)
    scaled = values if unit == 1 else values / unit
    return unit * math.sqrt(dot(scaled, scaled))


def unit_of(values: Array) -> float:
    """A power of two in which the values' fourth powers stay in range. It is usually 1."""
    largest = max(-float(np.min(values, initial=0)), float(np.max(values, initial=0)))
    return 2.0 ** min(128 * round(math.frexp(largest)[1] / 128), 1023)


def gauss_rule(points: int, segments: int = 1) -> tuple[Array, Array]:
    """Nodes and weights of a composite Gauss-Legendre rule on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(points)
    nodes = (np.arange(segments)[:, None] + (nodes + 1) / 2) / segments
    return nodes.ravel(), np.tile(weights, segments) / (2 * segments)


def lattice(axes: list[Array]) -> Array:
    """Every combination of the axes' values, shaped (axes, points), the first axis slowest."""
    return np.stack(np.meshgrid(*axes, indexing="ij")).reshape(len(axes), -1)


def sparse_zeros(shape: tuple[int, ...], kind: type = float) -> Array:
    """Zeros of which only the pages that are written take memory. NumPy would ask for huge ones."""
    pages = mmap.mmap(-1, math.prod(shape) * np.dtype(kind).itemsize, access=mmap.ACCESS_COPY)
    with contextlib.suppress(AttributeError, OSError):  # only Linux has this advice
        pages.madvise(mmap.MADV_NOHUGEPAGE)
    return np.frombuffer(pages, kind).reshape(shape)
