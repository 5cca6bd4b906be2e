"""Products of a source's field with an adjoint one, and how each replicate moves them."""

from typing import NamedTuple

import numpy as np

from rtegrad._kernels.compiling import inlined, kernel
from rtegrad._kernels.simd.lanes import WIDTH, broadcast, total_of
from rtegrad._kernels.simd.memory import load, store
from rtegrad._model.arrays import Array


class Factor(NamedTuple):
    sums: Array  # (replicates, rows, columns, moments); the replicates fill whole lanes
    shares: Array  # 1 over each replicate's paths
    rows: Array  # of the patches to multiply


class Form(NamedTuple):
    """Terms of bilinear forms: two entries to multiply, a factor, and the sum that it goes to."""

    left: Array
    right: Array
    factors: Array
    ends: Array  # of each sum's terms


@inlined
def _centre(factor: Factor, patch: int, means: Array, deviations: Array) -> None:
    """Deviations are shaped (columns * moments, replicates)."""
    replicates, _, columns, moments = factor.sums.shape
    for replicate in range(replicates):
        row, share = factor.sums[replicate, factor.rows[patch]], factor.shares[replicate]
        for column in range(columns):
            for moment in range(moments):
                deviations[column * moments + moment, replicate] = row[column, moment] * share
    for entry in range(len(means)):
        total = broadcast(0.0)
        for first in range(entry * replicates, (entry + 1) * replicates, WIDTH):
            total += load(deviations, first)
        means[entry] = total_of(total) / replicates
        for first in range(entry * replicates, (entry + 1) * replicates, WIDTH):
            store(deviations, first, load(deviations, first) - means[entry])


@kernel
def multiply(
    source: Factor,
    adjoint: Factor,
    form: Form,
    weights: Array,
    mixing: Array,
    places: Array,
    means: Array,
    deviations: Array,
    scratch: Array,
    found: Array,
) -> None:
    """Add each patch's products to `found`, shaped (places, outputs, readings, 3, replicates).

    The form's sums are by (part, time). A patch's `weights`, shaped (outputs, parts), make the
    outputs of the parts, and `mixing` makes the readings of the times. The axis of 3 holds the
    product of the means, each replicate's first-order change of it, and its second-order one.
    """
    replicates, (outputs, parts), (readings, times) = (
        len(source.shares),
        weights.shape[1:],
        mixing.shape,
    )
    for patch in range(len(places)):
        _centre(source, patch, means[0], deviations[0])
        _centre(adjoint, patch, means[1], deviations[1])
        for lanes in range(0, replicates, WIDTH):
            term = 0
            for total in range(parts * times):
                product, first, second = 0.0, broadcast(0.0), broadcast(0.0)
                for n in range(term, form.ends[total]):
                    left, right, factor = form.left[n], form.right[n], form.factors[n]
                    left_mean, right_mean = means[0, left] * factor, means[1, right]
                    left_change = load(deviations[0], np.int64(left) * replicates + lanes) * factor
                    right_change = load(deviations[1], np.int64(right) * replicates + lanes)
                    product += left_mean * right_mean
                    first += left_change * right_mean + left_mean * right_change
                    second += left_change * right_change
                term = form.ends[total]
                for order, sums in enumerate((broadcast(product), first, second)):
                    store(scratch, (total * 3 + order) * WIDTH, sums)
            for output in range(outputs):
                for order in range(3):
                    for time in range(times):
                        sums = broadcast(0.0)
                        for part in range(parts):
                            at = ((part * times + time) * 3 + order) * WIDTH
                            sums += load(scratch, at) * weights[patch, output, part]
                        for reading in range(readings):
                            if mixing[reading, time]:
                                at = (
                                    (places[patch] * outputs + output) * readings + reading
                                ) * 3 + order
                                at = at * replicates + lanes
                                store(found, at, load(found, at) + sums * mixing[reading, time])
