"""Adding up what paths leave behind."""

import math
from typing import NamedTuple

import numpy as np

from rtegrad._kernels.compiling import inlined, kernel
from rtegrad._kernels.simd.lanes import WIDTH, bits_of, broadcast, lane_bits, total_of
from rtegrad._kernels.simd.memory import load, store
from rtegrad._kernels.world import Ends, World
from rtegrad._model.arrays import Array
from rtegrad._model.detectors import Detectors

# Whatever the rounding, a detector reads its rim, and a gate the moment at which it opens.
TIE = 1 + 1e-7


class Batch(NamedTuple):
    """Paths that have ended."""

    ends: Ends
    masses: Array  # what is left of them
    unit: float  # a typical mass at the start
    part: int  # of the sums

    @staticmethod
    def count_carriers(contributions: Array, sums: dict[str, Array]) -> None:
        count_sizes(contributions, sums["measured_sizes"])


@kernel
def deposit(places: Array, amounts: Array, totals: Array) -> None:
    for n in range(len(places)):
        totals[np.uint64(places[n])] += amounts[n]


@kernel
def sum_backwards(values: Array, starts: Array, sums: Array) -> None:
    """Within each run of values, the sum from each to the run's end. Values past the runs get 0."""
    for n in range(starts[-1], len(sums)):
        sums[n] = 0.0
    for run in range(len(starts) - 1):
        total = 0.0
        for n in range(starts[run + 1] - 1, starts[run] - 1, -1):
            total += values[n]
            sums[n] = total


@kernel
def fold_in(sums: Array, count: float, totals: Array, squares: Array) -> None:
    """Add a batch's sums, and their squares over its size. Most of a large grid is 0."""
    whole = len(sums) - len(sums) % WIDTH
    for first in range(0, whole, WIDTH):
        values = load(sums, first)
        if lane_bits(values != 0):
            store(totals, first, load(totals, first) + values)
            store(squares, first, load(squares, first) + values * values / count)
    for n in range(whole, len(sums)):
        totals[n] += sums[n]
        squares[n] += sums[n] * sums[n] / count


@kernel
def weigh(values: Array, weights: Array) -> float:
    """Multiply whole lanes of values by their weights, in place, and return their sum."""
    total = broadcast(0.0)
    for n in range(0, len(values), WIDTH):
        weighed = load(values, n) * load(weights, n)
        store(values, n, weighed)
        total += weighed
    return total_of(total)


@kernel
def look_up(table: Array, entries: Array, masses: Array, payoffs: Array) -> None:
    for n in range(len(payoffs)):
        payoffs[n] = table[np.uint64(entries[n])] * masses[n]


@inlined
def count_size(value: float, sizes: Array) -> None:
    sizes[(bits_of(value) >> np.uint64(52)) & np.uint64(len(sizes) - 1)] += 1


@kernel
def count_sizes(values: Array, sizes: Array) -> None:
    """Count the values by their binary exponents. Zeros go in the first entry."""
    for n in range(len(values)):
        count_size(values[n], sizes)


@inlined
def _reaches(world: World, detectors: Detectors, detector: int, ends: Ends, n: int) -> bool:
    square = 0.0
    for axis in range(len(world.axes)):
        apart = abs(ends.points[axis, n] - detectors.positions[detector, axis])
        if world.periodic[axis]:
            extent = world.cells[axis] * world.spacing[axis]
            apart -= extent * np.rint(apart / extent)
        square += apart * apart
    inner, outer = detectors.inner_radii[detector] * TIE, detectors.radii[detector] * TIE
    if square > outer * outer or square < inner * inner or outer == 0:
        return False
    if detectors.least_cosines[detector] == 0:
        return True
    normal, cosine = (ends.places[n] - len(world.sigma)) // 2, 0.0
    for axis in range(len(world.axes)):
        if normal == axis:
            cosine = abs(ends.directions[axis, n])
        elif normal == len(world.axes):
            cosine += ends.directions[axis, n] * detectors.outward[detector, axis]
    return bool(cosine * TIE >= detectors.least_cosines[detector])


@kernel
def find_reached(world: World, detectors: Detectors, ends: Ends, reached: Array) -> None:
    """Mark, for each detector, the ends that leave within it at any time."""
    for n in range(len(ends.places)):
        if ends.places[n] >= len(world.sigma):
            for detector in range(len(detectors.radii)):
                reached[detector, n] = _reaches(world, detectors, detector, ends, n)


@kernel
def detect(
    world: World,
    detectors: Detectors,
    ends: Ends,
    masses: Array,
    table: Array,
    readings: Array,
    moments: Array,
    unit: float,
    payoffs: Array,
) -> None:
    """Add the masses to the readings that they reach, and give each path those readings' payoffs.

    Each reading's `moments` get the powers 0, 1, 2 and 4 of the masses, in the given unit.
    """
    gates = detectors.gates
    for n in range(len(masses)):
        payoffs[n] = 0.0
        length = ends.lengths[n]
        if ends.places[n] < len(world.sigma) or masses[n] == 0:
            continue
        if length * TIE < gates[0] or length > gates[-1] * TIE:
            continue
        gate, beyond = 0, len(gates) - 1
        while beyond - gate > 1:
            middle = (gate + beyond) // 2
            gate, beyond = (middle, beyond) if gates[middle] <= length * TIE else (gate, middle)
        for detector in range(len(detectors.radii)):
            if _reaches(world, detectors, detector, ends, n):
                if len(detectors.wavenumbers) == 0:
                    readings[detector, gate] += masses[n]
                    payoffs[n] += table[detector, gate]
                for number in range(len(detectors.wavenumbers)):
                    delay, at = detectors.wavenumbers[number] * length, 2 * number
                    real, imaginary = math.cos(delay), -math.sin(delay)
                    readings[detector, at] += masses[n] * real
                    readings[detector, at + 1] += masses[n] * imaginary
                    payoffs[n] += table[detector, at] * real + table[detector, at + 1] * imaginary
                weight = masses[n] / unit
                moments[detector, gate, 0] += 1
                moments[detector, gate, 1] += weight
                moments[detector, gate, 2] += weight**2
                moments[detector, gate, 3] += weight**4


@kernel
def velocity_quadratures(
    tables: tuple[Array, ...], pooled: Array, sums: Array, results: Array
) -> None:
    """Add, for each cell, the sum over time of mass * (mean payoff over velocity) - payoff.

    Tables are shaped (slots, bins, 2 * cells). Row k of `results` is from all tables but the
    k-th, and the last is from all. Each bin that holds any mass counts equally. `pooled` is
    scratch shaped like one slot, and `sums` scratch shaped (4, cells).
    """
    slots, bins, entries = tables[0].shape
    masses, payoffs, means, filled = sums[0], sums[1], sums[2], sums[3]
    for slot in range(slots):
        for n in range(bins):
            whole = pooled[n]
            for k in range(len(tables)):
                part = tables[k][slot, n]
                for entry in range(entries):
                    whole[entry] = part[entry] + (whole[entry] if k else 0.0)
        for k in range(len(results)):
            share = 1.0 if k < len(tables) else 0.0
            for cell in range(len(masses)):
                masses[cell] = payoffs[cell] = means[cell] = filled[cell] = 0.0
            for n in range(bins):
                whole, part = pooled[n], tables[min(k, len(tables) - 1)][slot, n]
                for cell in range(len(masses)):
                    mass = whole[2 * cell] - share * part[2 * cell]
                    payoff = whole[2 * cell + 1] - share * part[2 * cell + 1]
                    holds = mass > 1e-9 * whole[2 * cell]  # more than a difference's rounding
                    mean = payoff / mass
                    masses[cell] += mass
                    payoffs[cell] += payoff
                    means[cell] += mean if holds else 0.0
                    filled[cell] += 1.0 if holds else 0.0
            for cell in range(len(masses)):
                term = masses[cell] * means[cell] / filled[cell] - payoffs[cell]
                results[k, cell] += term if filled[cell] > 0 else 0.0
