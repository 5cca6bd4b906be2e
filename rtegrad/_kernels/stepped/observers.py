"""Observers of `march` that follow a block step by step: for its ends, and for P-OTD's table."""

from typing import NamedTuple

import numpy as np

from rtegrad._kernels.compiling import inlined, with_methods
from rtegrad._kernels.simd.lanes import WIDTH, floor, to_index, where
from rtegrad._kernels.simd.memory import add_pair, gather, load, prefetch, store
from rtegrad._kernels.simd.streams import uniform_pair
from rtegrad._kernels.stepped import blocks
from rtegrad._kernels.stepped.blocks import Record, Steps, pace
from rtegrad._kernels.world import Ends, World, larger, load_vectors, record_ends, smaller
from rtegrad._model.arrays import Array


@with_methods
class Recorder(NamedTuple):
    """Keeps the paths' ends."""

    ends: Ends

    def start_block(self, block: Record) -> None:
        block.keeps_directions |= len(self.ends.directions) > 0

    def fetch_ahead(self, world: World, at: int) -> None:
        """Start fetching what eight particles of this block, or of the next, will need."""
        for axis in range(len(world.axes)):
            if len(self.ends.points):
                prefetch(self.ends.points[axis], at)
            if len(self.ends.directions):
                prefetch(self.ends.directions[axis], at)
        prefetch(self.ends.places, at)

    def add_collision(self, world: World, block: Record, lane: int, step: int, drawn: int) -> None:
        """Hears of a particle that is about to take the turn of the candidate `drawn`."""

    def end_step(self, world: World, steps: Steps, block: Record, step: int) -> None:
        _attenuate(world, steps, block, step)

    def end_block(self, world: World, steps: Steps, block: Record) -> None:
        for n in range(0, block.count, WIDTH):
            left = load(block.exit, n) <= steps.total
            when = smaller(load(block.exit, n), float(steps.total))
            last = where(left, larger(floor(when - 1e-6), 0.0), when)  # a step that is still inside
            for axis in range(len(world.axes)):
                fraction = blocks.to_fraction(blocks.positions_at(block, axis, n, to_index(last)))
                move = load(block.direction[axis], n) * pace(world, steps, axis)
                store(block.end[axis], 0, (fraction + (when - last) * move) * world.cells[axis])
            position, at = load_vectors(world, block.end, 0), block.first + n
            direction, length = load_vectors(world, block.direction, n), when * steps.length
            survival, face = load(block.survival, n), where(left, load(block.face, n), -1.0)
            record_ends(world, self.ends, at, position, direction, survival, length, face)


@with_methods
class BinTally(NamedTuple):
    """Adds up the mass and the payoff in each time slot, velocity bin and cell."""

    masses: Array
    payoffs: Array
    first_bins: Array
    bin_shape: tuple[int, int]
    table: Array  # (slots, bins * cells, 2)

    def start_block(self, block: Record) -> None:
        for n in range(0, block.count, WIDTH):
            store(block.payoff, n, load(self.payoffs, block.first + n))
            store(block.mass, n, load(self.masses, block.first + n))
            store(block.bin, n, load(self.first_bins, block.first + n))

    def fetch_ahead(self, world: World, at: int) -> None:
        """The table takes far longer than any wait for the particles."""

    def add_collision(self, world: World, block: Record, lane: int, step: int, drawn: int) -> None:
        first, second = uniform_pair(block.pool.turn_bits[drawn])
        bands, sectors = self.bin_shape
        block.bin[lane] = int(first * bands) * sectors + int(second * sectors)

    def end_step(self, world: World, steps: Steps, block: Record, step: int) -> None:
        _attenuate(world, steps, block, step)
        first, slot = block.first, self.table[(step - 1) * len(self.table) // steps.total]
        size, low_half = np.uint64(np.uint32(len(world.sigma))), np.uint64(2**32 - 1)
        for n in range(0, block.count, WIDTH):
            cells = blocks.cells_at(world.axes, world.cells, block, n, np.uint64(step))
            entries = (load(block.bin, n) & low_half) * size + cells
            store(block.entry, n, entries + entries)
            if world.absorbs or not blocks.is_periodic(world):
                inside = load(block.exit, n) > step
                mass = load(self.masses, first + n) * load(block.survival, n)
                store(block.mass, n, where(inside, mass, 0.0))
                store(block.payoff, n, where(inside, load(block.payoff, n), 0.0))
        for n in range(0, block.count, WIDTH):
            for lane in range(WIDTH):
                at = np.uint64(n + lane)
                entry = block.entry[at]
                add_pair(slot, entry, block.mass[at], block.payoff[at])
                # The next slot follows in memory, and the particle is likely to stay in its cell.
                prefetch(slot, entry + np.uint64(slot.size))

    def end_block(self, world: World, steps: Steps, block: Record) -> None:
        """The ends are known from the first pass."""


@inlined
def _attenuate(world: World, steps: Steps, block: Record, step: int) -> None:
    if world.absorbs:
        for n in range(0, block.count, WIDTH):
            cells = blocks.cells_at(world.axes, world.cells, block, n, np.uint64(step))
            kept = where(load(block.exit, n) > step, gather(steps.survival, cells), 1.0)
            store(block.survival, n, load(block.survival, n) * kept)
