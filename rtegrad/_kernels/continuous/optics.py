"""The two kinds of optics that the kernels are compiled for.

The roulette ends steady paths without bias. Past an absorbing depth of 4, a path's chance to live
falls at a third of the rate at which its weight would, and the weight makes up the difference. It
is played only at collisions, and so gently that deep readings are still reached.
"""

import math
from typing import NamedTuple

import numpy as np

from rtegrad._kernels.compiling import inlined, with_methods
from rtegrad._kernels.continuous.state import COLLIDED, TIME_UP, TWO_DRAWS, Local, Paths
from rtegrad._kernels.continuous.surfaces import cross, index_at_start
from rtegrad._kernels.scattering import deflected, deflection_for, turn_at, turned
from rtegrad._kernels.simd.lanes import Lanes, absolute, broadcast, lane_bits, where
from rtegrad._kernels.simd.memory import gather, gather_rows
from rtegrad._kernels.simd.streams import draw, exponential, uniform, uniform_pair
from rtegrad._kernels.world import Vector, World
from rtegrad._model.arrays import Array

_ROULETTE_DEPTH, _ROULETTE_RATE = 4.0, 1 / 3
_LUCK_DRAW = -20  # a place in a path's stream that nothing else uses


@with_methods
class Matched(NamedTuple):
    """A pulse, with one anisotropy and no change of index: the paper's physics."""

    filler: int = 0  # Numba cannot call the methods of an empty tuple

    def is_tissue(self) -> bool:
        return False

    def properties(self, world: World, cells: Lanes) -> tuple[Lanes, ...]:
        """Sigma, the absorption, the index and the anisotropy."""
        sigma = broadcast(world.sigma[0]) if world.uniform else gather(world.sigma, cells)
        absorption = gather(world.absorption, cells) if world.absorbs else broadcast(0.0)
        return sigma, absorption, broadcast(1.0), broadcast(world.anisotropy)

    def first_index(self) -> float:
        """That of the first cell."""
        return 1.0

    def set_out(self, world: World, paths: Paths, streams: Lanes, fresh: Lanes) -> Paths:
        """Give the paths that are `fresh` their local state."""
        return paths

    def turn(self, world: World, paths: Paths, bits: Lanes) -> Vector:
        first, second = uniform_pair(bits)
        return turned(world, paths.direction, turn_at(world, first, second))

    def settle(
        self, world: World, paths: Paths, streams: Lanes, flew: Lanes
    ) -> tuple[Paths, Lanes]:
        """Deal with what else than scattering has ended the flights."""
        return paths, streams


@with_methods
class Tissue(NamedTuple):
    materials: Array  # each cell's row of the table: uint8 if there are few, or else int32
    table: Array  # the four properties; the index of label 0 is minus the outside's
    outside_index: float
    mirrors: tuple[bool, ...]
    roulette: bool

    def is_tissue(self) -> bool:
        return True

    def properties(self, world: World, cells: Lanes) -> tuple[Lanes, ...]:
        return gather_rows(self.table, self.materials, cells)

    def first_index(self) -> float:
        return self.table[np.uint64(self.materials[0]), 2]

    def set_out(self, world: World, paths: Paths, streams: Lanes, fresh: Lanes) -> Paths:
        position, direction, depth, length, absorbed, outcome, old = paths
        index = index_at_start(world, position, direction)
        local = Local(
            where(fresh, absolute(index), old.refractive_index),
            where(fresh, world.anisotropy, old.anisotropy),
            where(fresh, _ROULETTE_DEPTH, old.deepest),
            where(fresh, exponential(uniform(draw(streams, _LUCK_DRAW))), old.luck),
        )
        outcome = where(fresh & (index < 0), 2.0 * len(world.axes), outcome)
        return Paths(position, direction, depth, length, absorbed, outcome, local)

    def turn(self, world: World, paths: Paths, bits: Lanes) -> Vector:
        first, second = uniform_pair(bits)
        deflection = deflection_for(world, paths.local.anisotropy, first, second)
        return deflected(world, paths.direction, deflection)

    def settle(
        self, world: World, paths: Paths, streams: Lanes, flew: Lanes
    ) -> tuple[Paths, Lanes]:
        meeting = flew & (paths.outcome >= 0)
        if lane_bits(meeting):
            paths = cross(world, paths, meeting, uniform(draw(streams, 1)))
            streams = where(meeting, streams + TWO_DRAWS, streams)
        return _after_roulette(paths) if self.roulette else paths, streams


@inlined
def _after_roulette(paths: Paths) -> Paths:
    position, direction, depth, length, absorbed, outcome, (index, anisotropy, deepest, luck) = (
        paths
    )
    plays = (outcome == COLLIDED) & (absorbed > deepest)
    stake = where(plays, (absorbed - deepest) * _ROULETTE_RATE, 0.0)
    absorbed, luck = absorbed - stake, luck - stake
    local = Local(index, anisotropy, where(plays, absorbed, deepest), luck)
    loses = plays & (luck < 0)
    absorbed, outcome = where(loses, math.inf, absorbed), where(loses, TIME_UP, outcome)
    return Paths(position, direction, depth, length, absorbed, outcome, local)
