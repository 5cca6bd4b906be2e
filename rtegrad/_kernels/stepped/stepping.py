"""The paper's Algorithm 1: move for one step, then scatter with probability 1 - exp(-sigma dt).

Nothing is drawn for the steps between collisions. Candidate steps come at geometric intervals,
at the probability of the densest cell, and each is accepted with its own cell's share of that;
the law is the same. A block of particles waits in a calendar, each under its next event's step.
"""

import numpy as np

from rtegrad._kernels.compiling import inlined, kernel
from rtegrad._kernels.simd.lanes import WIDTH, broadcast, gather, load, prefetch, store
from rtegrad._kernels.simd.streams import draw
from rtegrad._kernels.stepped.bins import attenuate, tally_bins
from rtegrad._kernels.stepped.block import (
    BIN,
    BLOCK,
    GAP,
    LEAVING,
    NEXT,
    NOBODY,
    PAYOFF,
    POOL,
    SINCE,
    SURVIVAL,
    BinTally,
    Scratch,
    Steps,
    record_block,
)
from rtegrad._kernels.stepped.events import accepts, draw_ahead, scatter, schedule, set_out
from rtegrad._kernels.stepped.visits import PathTally, empty_queues, end_block, end_leg
from rtegrad._kernels.world import Ends, Particles, World


@kernel
def march(
    world: World,
    steps: Steps,
    particles: Particles,
    key: np.uint64,
    scratch: Scratch,
    ends: Ends | None,
    by_path: PathTally | None,
    by_bin: BinTally | None,
) -> None:
    """Take each particle to its end. With the same key, a second call replays the first.

    With both `ends` and `by_path` there is no need for that, but collisions must be few.
    """
    bits, reals, calendar = scratch
    refills, used = 0, np.uint64(POOL)
    share = WIDTH * (1 + BLOCK // (WIDTH * steps.total))
    for first in range(0, len(particles.masses), BLOCK):
        count = inside = min(BLOCK, len(particles.masses) - first)
        set_out(world, steps, particles, draw(key, -1), scratch, first, count)
        for n in range(0, count, WIDTH):
            if by_path is not None:
                store(bits, SINCE + n, broadcast(np.uint64(0)))
                if ends is None:
                    store(reals, PAYOFF + n, load(by_path.payoffs, first + n))
            if by_bin is not None:
                store(reals, PAYOFF + n, load(by_bin.payoffs, first + n))
                store(bits, BIN + n, load(by_bin.first_bins, first + n))
        ended = 0
        for step in range(1, steps.total + 1):
            for n in range(min((step - 1) * share, BLOCK), min(step * share, BLOCK), WIDTH):
                _fetch_ahead(world, particles, ends, by_path, first + n)
            waiting, calendar[step] = calendar[step], NOBODY
            while waiting != NOBODY:
                lane = waiting % LEAVING
                leaving, waiting = waiting >= LEAVING, bits[np.uint64(NEXT) + lane]
                if leaving:
                    inside -= 1
                    if by_bin is not None:
                        reals[np.uint64(PAYOFF) + lane] = 0.0
                    continue
                if used == POOL:
                    draw_ahead(world, steps, draw(key, refills), scratch, by_bin)
                    refills, used = refills + 1, np.uint64(0)
                if accepts(world, steps, scratch, lane, step, used):
                    if by_path is not None:
                        ended = end_leg(world, scratch, by_path, ended, lane, step)
                    scatter(world, steps, scratch, lane, step, used, by_bin)
                schedule(world, steps, scratch, lane, step, np.int64(bits[np.uint64(GAP) + used]))
                used += np.uint64(1)
            if inside == 0:
                break
            if ends is None and by_bin is None:
                continue
            if world.absorbs:
                attenuate(world, steps, scratch, step, count)
            if by_bin is not None:
                slot = by_bin.table[(step - 1) * len(by_bin.table) // steps.total]
                tally_bins(world, scratch, step, count, particles.masses[first:], slot)
        if ends is not None:
            record_block(world, steps, scratch, ends, first, count)
        if by_path is not None:
            if ends is not None:
                for n in range(0, count, WIDTH):
                    mass = load(particles.masses, first + n) * load(reals, SURVIVAL + n)
                    worth = gather(by_path.payoffs, load(ends.places, first + n))
                    store(reals, PAYOFF + n, worth * mass)
            end_block(world, scratch, by_path, ended, count, steps.total)
    if by_path is not None:
        empty_queues(world, by_path)


@inlined
def _fetch_ahead(
    world: World, particles: Particles, ends: Ends | None, by_path: PathTally | None, at: int
) -> None:
    """Start fetching eight particles' ends, and the starts of eight in the next block."""
    for axis in range(len(world.axes)):
        offset = axis * len(particles.masses) + at
        prefetch(particles.points, offset + BLOCK)
        prefetch(particles.directions, offset + BLOCK)
        if ends is not None:
            if len(ends.points):
                prefetch(ends.points, offset)
            if len(ends.directions):
                prefetch(ends.directions, offset)
    if ends is not None:
        prefetch(ends.places, at)
    if by_path is not None:
        prefetch(by_path.payoffs if ends is None else particles.masses, at + BLOCK)
