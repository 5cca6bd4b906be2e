"""What a block of particles adds up at each step."""

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from rtegrad._model.arrays import Array
from rtegrad._transport.compiling import inlined
from rtegrad._transport.lanes import (
    WIDTH,
    add_pair,
    gather,
    lane_bits,
    load,
    prefetch,
    store,
    where,
)
from rtegrad._transport.step_block import (
    BIN,
    CHANGED,
    ENTRY,
    EXIT,
    MASS,
    MOVERS,
    PAYOFF,
    SURVIVAL,
    VISIT_COLUMNS,
    PathTally,
    Scratch,
    Steps,
    cells_at,
)
from rtegrad._transport.world import (
    World,
)


@inlined
def absorb(world: World, steps: Steps, scratch: Scratch, step: int, count: int) -> None:
    bits, reals, _ = scratch
    for n in range(0, count, WIDTH):
        kept = gather(steps.survival, cells_at(world, bits, step, n))
        kept = where(load(reals, EXIT + n) > step, kept, 1.0)
        store(reals, SURVIVAL + n, load(reals, SURVIVAL + n) * kept)


@inlined
def tally_paths(world: World, scratch: Scratch, step: int, count: int, tally: PathTally) -> None:
    """A stay in a cell is tallied as the step of leaving less the step of entering.

    So only the few particles that have just changed cells need any work of their own.
    """
    bits, reals, _ = scratch
    before, now = (ENTRY, BIN) if step % 2 else (BIN, ENTRY)
    for first in range(0, count, 64):
        word = 0
        for n in range(0, 64, WIDTH):
            cells = cells_at(world, bits, step, first + n)
            word |= lane_bits(cells != load(bits, before + first + n)) << n
            store(bits, now + first + n, cells)
        bits[np.uint64(CHANGED + first // 64)] = word
    found = np.uint64(MOVERS)
    for first in range(0, count, 64):
        changed = bits[np.uint64(CHANGED + first // 64)]
        if count - first < 64:
            changed &= np.uint64((1 << (count - first)) - 1)
        while True:
            for _ in range(WIDTH):  # a fixed count, because the true one cannot be predicted
                bits[found] = np.uint64(first) + trailing_zeros(changed)
                found += np.uint64(changed != 0)
                changed &= changed - np.uint64(1)
            if changed == 0:
                break
    for lane in bits[MOVERS : np.int64(found)]:
        amount = reals[np.uint64(PAYOFF) + lane] * step
        _add_visits(tally, bits[np.uint64(before) + lane], lane, amount)
        _add_visits(tally, bits[np.uint64(now) + lane], lane, -amount)


@inlined
def _add_visits(tally: PathTally, cell: np.uint64, lane: np.uint64, amount: float) -> None:
    columns = np.uint64(VISIT_COLUMNS)
    tally.visits[cell * columns + lane % columns] += amount


@inlined
def mark_stay(scratch: Scratch, tally: PathTally, lane: np.uint64, step: int, sign: float) -> None:
    """Tally leaving (+1) or entering (-1), at `step`, the cell of the step before."""
    bits, reals, _ = scratch
    cell = bits[np.uint64(ENTRY if step % 2 else BIN) + lane]
    _add_visits(tally, cell, lane, sign * step * reals[np.uint64(PAYOFF) + lane])


@inlined
def tally_bins(
    world: World, scratch: Scratch, step: int, count: int, masses: Array, slot: Array
) -> None:
    bits, reals, _ = scratch
    size, low_half = np.uint64(np.uint32(len(world.sigma))), np.uint64(2**32 - 1)
    for n in range(0, count, WIDTH):
        entries = (load(bits, BIN + n) & low_half) * size + cells_at(world, bits, step, n)
        store(bits, ENTRY + n, entries + entries)
        mass = load(masses, n) * load(reals, SURVIVAL + n)
        store(reals, MASS + n, where(load(reals, EXIT + n) > step, mass, 0.0))
    for n in range(0, count, WIDTH):
        for lane in range(WIDTH):
            entry = bits[np.uint64(ENTRY + n + lane)]
            mass, payoff = reals[np.uint64(MASS + n + lane)], reals[np.uint64(PAYOFF + n + lane)]
            add_pair(slot, entry, mass, payoff)
            # The next slot follows in memory, and the particle is likely to be in the same place.
            prefetch(slot, entry + np.uint64(slot.size))
