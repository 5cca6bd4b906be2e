"""Adding up what paths leave behind."""

from typing import NamedTuple

import numpy as np

from rtegrad._model.arrays import Array
from rtegrad._transport.compiling import kernel
from rtegrad._transport.world import Ends, World


class Sensors(NamedTuple):
    positions: Array
    radii: Array
    gates: Array  # edges, as lengths of path


@kernel
def deposit(places: Array, amounts: Array, totals: Array) -> None:
    for n in range(len(places)):
        totals[np.uint64(places[n])] += amounts[n]


@kernel
def detect(
    world: World,
    sensors: Sensors,
    ends: Ends,
    masses: Array,
    worth: Array,
    readings: Array,
    payoffs: Array,
) -> None:
    """Add the masses to the readings that they reach, and give each path those readings' worth."""
    gates = sensors.gates
    for n in range(len(masses)):
        payoffs[n] = 0.0
        length = ends.lengths[n]
        if ends.places[n] < len(world.medium) or not gates[0] <= length <= gates[-1]:
            continue
        gate, beyond = 0, len(gates) - 1
        while beyond - gate > 1:
            middle = (gate + beyond) // 2
            gate, beyond = (middle, beyond) if gates[middle] <= length else (gate, middle)
        for sensor in range(len(sensors.radii)):
            square = 0.0
            for axis in range(len(world.axes)):
                apart = abs(ends.points[axis, n] - sensors.positions[sensor, axis])
                if world.periodic[axis]:
                    extent = world.cells[axis] * world.spacing[axis]
                    apart -= extent * np.rint(apart / extent)
                square += apart * apart
            if square <= sensors.radii[sensor] ** 2:
                readings[sensor, gate] += masses[n]
                payoffs[n] += worth[sensor, gate]


@kernel
def velocity_quadratures(
    tables: tuple[Array, ...], pooled: Array, sums: Array, results: Array
) -> None:
    """For each cell, the sum over time of mass * (mean payoff over velocity) - payoff.

    A table's row holds one cell's (bins, slots, 2). Row k of `results` is from all tables but
    the k-th, and the last is from all. Each bin that holds any mass counts equally. `pooled` is
    scratch as long as a table's row, and `sums` scratch shaped (4, slots).
    """
    slots = sums.shape[1]
    for cell in range(results.shape[1]):
        for entry in range(len(pooled)):
            pooled[entry] = 0.0
        for table in tables:
            for entry in range(len(pooled)):
                pooled[entry] += table[cell, entry]
        for k in range(len(results)):
            left_out = tables[min(k, len(tables) - 1)][cell]
            share = 1.0 if k < len(tables) else 0.0
            for slot in range(slots):
                sums[0, slot] = sums[1, slot] = sums[2, slot] = sums[3, slot] = 0.0
            for start in range(0, len(pooled), 2 * slots):
                whole, part = pooled[start:], left_out[start:]
                for slot in range(slots):
                    mass = whole[2 * slot] - share * part[2 * slot]
                    payoff = whole[2 * slot + 1] - share * part[2 * slot + 1]
                    filled = mass > 1e-9 * whole[2 * slot]  # more than a difference's rounding
                    mean = payoff / mass
                    sums[0, slot] += mass
                    sums[1, slot] += payoff
                    sums[2, slot] += mean if filled else 0.0
                    sums[3, slot] += 1.0 if filled else 0.0
            total = 0.0
            for slot in range(slots):
                if sums[3, slot] > 0:
                    total += sums[0, slot] * sums[2, slot] / sums[3, slot] - sums[1, slot]
            results[k, cell] = total
