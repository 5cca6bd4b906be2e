"""What a block of particles adds up at each step."""

import numpy as np

from rtegrad._kernels.compiling import inlined
from rtegrad._kernels.simd.lanes import WIDTH, add_pair, gather, load, prefetch, store, where
from rtegrad._kernels.stepped.block import (
    BIN,
    ENTRY,
    EXIT,
    MASS,
    PAYOFF,
    SURVIVAL,
    Scratch,
    Steps,
    cells_at,
)
from rtegrad._kernels.world import World
from rtegrad._model.arrays import Array


@inlined
def attenuate(world: World, steps: Steps, scratch: Scratch, step: int, count: int) -> None:
    bits, reals, _ = scratch
    for n in range(0, count, WIDTH):
        kept = gather(steps.survival, cells_at(world, bits, step, n))
        kept = where(load(reals, EXIT + n) > step, kept, 1.0)
        store(reals, SURVIVAL + n, load(reals, SURVIVAL + n) * kept)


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
