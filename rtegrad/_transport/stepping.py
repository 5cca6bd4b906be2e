"""The paper's Algorithm 1: move for one step, then scatter with probability 1 - exp(-sigma dt).

The steps between collisions are not simulated one by one. Candidate steps come at geometric
intervals, at the probability of the densest cell, and each is accepted with its own cell's
share of that; the law is the same. Positions are 64-bit fractions of the box, so a periodic
axis wraps by overflow, and a replay visits exactly the same cells.
"""

from typing import NamedTuple, TypeAlias

import numpy as np

from rtegrad._model.arrays import Array
from rtegrad._transport.compiling import inlined, kernel
from rtegrad._transport.scattering import deflected, deflection_at, direction_at
from rtegrad._transport.streams import draw, exponential, uniform, uniform_pair
from rtegrad._transport.world import (
    ABSORPTION,
    SIGMA,
    Ends,
    Particles,
    Vector,
    World,
    in_cell_units,
    record_end,
    vector_at,
)

Fixed: TypeAlias = tuple[np.uint64, np.uint64, np.uint64]

# Successive steps tally in different columns, so that one need not wait for the one before.
VISIT_COLUMNS = 4
_POOL = 512
_GAP, _TURN, _ACCEPTANCE, _FIRST, _SECOND = (row * _POOL for row in (0, 1, 4, 5, 6))


class Steps(NamedTuple):
    count: int
    length: float
    candidate_rate: float  # the largest sigma times the step's length
    acceptance: Array  # for each cell
    always_accept: bool
    survival: Array  # of one step, in each cell


class PathTally(NamedTuple):
    """For P-DTO: the payoffs of the steps and of the collisions in each cell."""

    payoffs: Array
    visits: Array  # (cells * VISIT_COLUMNS,)
    collisions: Array


class BinTally(NamedTuple):
    """For P-OTD: the mass and the payoff in each cell, velocity bin and time slot."""

    payoffs: Array
    first_bins: Array
    bin_shape: tuple[int, int]
    slots: Array  # of each step
    table: Array  # (cells, bins, slots, 2)


def build_steps(world: World, count: int) -> Steps:
    length = world.length / count
    depths = world.medium[:, SIGMA] * length
    rate = max(float(depths.max()), 1e-300)
    acceptance = np.expm1(-depths) / np.expm1(-rate)
    survival = np.exp(-world.medium[:, ABSORPTION] * length)
    return Steps(count, length, rate, acceptance, bool(acceptance.min() >= 1), survival)


def new_pool() -> Array:
    """Room for the candidates that `march` draws ahead, many at a time."""
    return np.empty(7 * _POOL)


@inlined
def _refill(world: World, steps: Steps, key: np.uint64, pool: Array) -> None:
    per_rate, never = 1 / steps.candidate_rate, steps.count + 1.0
    for n in range(_POOL):
        gap = exponential(uniform(draw(key, n))) * per_rate + 1
        pool[_GAP + n] = gap if gap < never else never
    for n in range(_POOL):
        pool[_FIRST + n], pool[_SECOND + n] = uniform_pair(draw(key, _POOL + n))
    if not steps.always_accept:
        for n in range(_POOL):
            pool[_ACCEPTANCE + n] = uniform(draw(key, 2 * _POOL + n))
    if world.anisotropy == 0:
        for n in range(_POOL):
            _store_turn(pool, n, direction_at(world, pool[_FIRST + n], pool[_SECOND + n]))
    else:
        for n in range(_POOL):
            _store_turn(pool, n, deflection_at(world, pool[_FIRST + n], pool[_SECOND + n]))


@inlined
def _store_turn(pool: Array, n: int, turn: Vector) -> None:
    pool[_TURN + n], pool[_TURN + _POOL + n], pool[_TURN + 2 * _POOL + n] = turn


@inlined
def _fixed(fraction: float) -> np.uint64:
    """A fraction of the box, modulo 1."""
    return np.uint64(np.int64((fraction - np.rint(fraction)) * 2.0**63)) << np.uint64(1)


@inlined
def _fraction(fixed: np.uint64) -> np.float64:
    return np.int64(fixed >> np.uint64(11)) * 2.0**-53


@inlined
def _advanced(position: Fixed, stride: Fixed, count: int) -> Fixed:
    times = np.uint64(count)
    return (
        position[0] + stride[0] * times,
        position[1] + stride[1] * times,
        position[2] + stride[2] * times,
    )


@inlined
def _cell(world: World, position: Fixed) -> np.uint64:
    half = np.uint64(32)
    cell = np.uint64(0)
    for axis in range(len(world.axes)):
        count = np.uint64(world.cells[axis])
        cell = cell * count + (((position[axis] >> half) * count) >> half)
    return cell


@inlined
def _wall_ahead(world: World, position: Fixed, move: Vector) -> tuple[float, int]:
    """After how many steps, as a real number, a particle meets a vacuum face, and which."""
    soonest, face = 1e18, -1
    for axis in range(len(world.axes)):
        if not world.periodic[axis] and move[axis] != 0:
            forward = move[axis] > 0
            after = (forward - _fraction(position[axis])) / move[axis]
            if after < soonest:
                soonest, face = after, 2 * axis + forward
    return soonest, face


@kernel
def march(
    world: World,
    steps: Steps,
    particles: Particles,
    key: np.uint64,
    pool: Array,
    ends: Ends | None,
    by_path: PathTally | None,
    by_bin: BinTally | None,
) -> None:
    """Take each particle to its end. With the same key, a second call replays the first."""
    dimension = len(world.axes)
    nx, ny, nz = world.cells
    per_cell = (1 / nx, 1 / ny, 1 / nz)
    pace_x = steps.length * world.cells_per_length[0] / nx
    pace_y = steps.length * world.cells_per_length[1] / ny
    pace_z = steps.length * world.cells_per_length[2] / nz
    walled = not (world.periodic[0] and world.periodic[1] and world.periodic[2])
    inside = 1 - 2.0**-53
    refills, used = 0, _POOL
    for index in range(len(particles.masses)):
        start = in_cell_units(world, vector_at(world, particles.points, index))
        position = (
            _fixed(min(start[0] * per_cell[0], inside)),
            _fixed(min(start[1] * per_cell[1], inside) if dimension > 1 else 0.0),
            _fixed(min(start[2] * per_cell[2], inside) if dimension > 2 else 0.0),
        )
        direction = vector_at(world, particles.directions, index)
        step, survival, velocity_bin = 0, 1.0, 0
        if by_bin is not None:
            velocity_bin = by_bin.first_bins[index]
        while True:
            if used == _POOL:
                _refill(world, steps, draw(key, refills), pool)
                refills, used = refills + 1, 0
            n = np.uint64(used)
            used += 1
            move = (direction[0] * pace_x, direction[1] * pace_y, direction[2] * pace_z)
            stride = (_fixed(move[0]), _fixed(move[1]), _fixed(move[2]))
            last, to_wall, face = steps.count, 0.0, -1
            if walled:
                to_wall, face = _wall_ahead(world, position, move)
                last = min(last, step + max(int(np.ceil(to_wall - 1e-9)) - 1, 0))
            candidate = step + int(pool[n + np.uint64(_GAP)])

            # A step belongs to the velocity after its collision, so the candidate's is left out.
            first, stop = max(step, 1), min(candidate, last + 1)
            visitor = _advanced(position, stride, first - step)
            if by_path is not None:
                _visit(world, by_path, by_path.payoffs[index], visitor, stride, first, stop)
            elif by_bin is not None:
                mass, payoff = particles.masses[index], by_bin.payoffs[index]
                for visit in range(first, stop):
                    cell = _cell(world, visitor)
                    if world.absorbs:
                        survival *= steps.survival[cell]
                    slot = np.uint64(by_bin.slots[np.uint64(visit)])
                    by_bin.table[cell, np.uint64(velocity_bin), slot, 0] += mass * survival
                    by_bin.table[cell, np.uint64(velocity_bin), slot, 1] += payoff
                    visitor = _advanced(visitor, stride, 1)
            elif world.absorbs:
                for _ in range(first, stop):
                    survival *= steps.survival[_cell(world, visitor)]
                    visitor = _advanced(visitor, stride, 1)
            if candidate > last:
                break

            position = _advanced(position, stride, candidate - step)
            step = candidate
            cell = _cell(world, position)
            if steps.always_accept or pool[n + np.uint64(_ACCEPTANCE)] < steps.acceptance[cell]:
                turn = (
                    pool[n + np.uint64(_TURN)],
                    pool[n + np.uint64(_TURN + _POOL)] if dimension > 1 or world.anisotropy else 0.0,
                    pool[n + np.uint64(_TURN + 2 * _POOL)] if dimension > 2 else 0.0,
                )
                direction = turn if world.anisotropy == 0 else deflected(world, direction, turn)
                if by_path is not None:
                    by_path.collisions[cell] += by_path.payoffs[index]
                if by_bin is not None:
                    bands, sectors = by_bin.bin_shape
                    band = int(pool[n + np.uint64(_FIRST)] * bands)
                    velocity_bin = band * sectors + int(pool[n + np.uint64(_SECOND)] * sectors)

        if ends is not None:
            if last == steps.count:
                position = _advanced(position, stride, last - step)
                to_wall, face, step = 0.0, -1, last
            end = (
                (_fraction(position[0]) + to_wall * move[0]) * nx,
                (_fraction(position[1]) + to_wall * move[1]) * ny,
                (_fraction(position[2]) + to_wall * move[2]) * nz,
            )
            length = min((step + to_wall) * steps.length, world.length)
            record_end(world, ends, index, end, direction, survival, length, face)


@inlined
def _visit(
    world: World,
    tally: PathTally,
    payoff: float,
    position: Fixed,
    stride: Fixed,
    first: int,
    stop: int,
) -> None:
    if payoff == 0:
        return
    for step in range(first, stop):
        column = np.uint64(step) % np.uint64(VISIT_COLUMNS)
        tally.visits[_cell(world, position) * np.uint64(VISIT_COLUMNS) + column] += payoff
        position = _advanced(position, stride, 1)
