"""Fans of paths that start at one point, in different directions, and share their collisions.

Samples are allocated to cells in runs. Within a cell they are Sobol points under a random digital
shift, which leaves each of them uniform; the collisions after the first eight are plain random.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
import scipy

from rtegrad._kernels.compiling import cached_table, inlined, kernel
from rtegrad._kernels.continuous.flight import fly
from rtegrad._kernels.continuous.observers import UNSEEN
from rtegrad._kernels.continuous.state import COLLIDED, FLYING, Paths, record, starting
from rtegrad._kernels.scattering import deflected, deflection_at, direction_at
from rtegrad._kernels.simd.lanes import (
    WIDTH,
    Lanes,
    broadcast,
    floor,
    lane_bits,
    lane_numbers,
    pick,
    to_index,
    to_real,
    total_of,
    where,
)
from rtegrad._kernels.simd.memory import aligned, load, store
from rtegrad._kernels.simd.streams import GAMMA, draw, exponential, on_circle, uniform, uniform_pair
from rtegrad._kernels.tallies import count_size
from rtegrad._kernels.world import Ends, Vector, World, choose
from rtegrad._model.arrays import Array

FAN = WIDTH // 2  # directions; the lanes hold two fans
MOST_REPEATS = 4
_POINTS = 2**12
_POINT = np.dtype(
    [
        ("start", np.uint64, WIDTH),  # the time, then the origin
        ("rotations", np.uint64, WIDTH),  # of the two fans
        ("sides", np.uint64, (2, 3, WIDTH)),  # of eight collisions: one for depth, two for turn
    ]
)
_COLLISIONS = np.dtype([("turn", float, (3, WIDTH)), ("depth", float, WIDTH)])


class Samples(NamedTuple):
    sobol: Array  # of _POINT
    edges: Array  # the samples of cell j are edges[j] to edges[j + 1]
    first: int
    first_cell: int
    both_ways: bool
    repeats: int  # how often each side is traced; a power of two, up to MOST_REPEATS
    cells: Array  # out: the cell of each sample from `first` on
    work: Array  # for each cell: grows by the flights in a row that a repeat took


@functools.cache
def sobol_points(dimension: int) -> Array:
    """Kept on disk, since SciPy's statistics take longer to import than a short run."""
    name = f"sobol{dimension}-scipy{scipy.__version__}-numpy{np.__version__}"
    return cached_table(trace_fans, name, lambda: _sobol_integers(dimension)).view(_POINT).ravel()


def _sobol_integers(dimension: int) -> Array:
    """Of 32 bits. The first coordinates are the most even, and go where that pays."""
    from scipy.stats import qmc

    numbers = np.arange(_POINT.itemsize // 8, dtype=np.uint64)
    start, rotations, sides = numbers.view(_POINT)[0]
    ranked = [start[0], *sides[:, :2, 0].T.flat, *start[1 : 1 + dimension], *rotations[::FAN]]
    ranked = list(dict.fromkeys([*ranked, *sides[:, : max(dimension, 2)].T.flat, *numbers]))
    points = qmc.Sobol(len(ranked), bits=32, rng=np.random.default_rng(0)).random(_POINTS)
    return np.ascontiguousarray(points[:, np.argsort(ranked)] * 2.0**32, dtype=np.uint64)


def new_collisions() -> Array:
    """Room for eight collisions on each tracing of a sample's fans."""
    return aligned(2 * MOST_REPEATS * _COLLISIONS.itemsize // 8).view(_COLLISIONS)


@kernel
def trace_fans(
    world: World, samples: Samples, key: np.uint64, collisions: Array, backward: Ends, forward: Ends
) -> None:
    """Trace each sample's two fans, which fill consecutive entries of the ends.

    For `both_ways` they start at a random time, and are traced back to the start and on to the
    final time. Otherwise they are traced back from the final time. Backward ends hold the
    direction of flight, which is minus the velocity.
    """
    sobol, both_ways, cell = samples.sobol, samples.both_ways, samples.first_cell
    for index in range(len(samples.cells)):
        sample = samples.first + index
        while samples.edges[cell + 1] <= sample:
            cell += 1
        point = (sample - samples.edges[cell]) & (_POINTS // samples.repeats - 1)
        if point == 0 or index == 0:
            shifts = _lane_streams(draw(key, 2 * (sample - point)))
            column, iz = divmod(cell, world.cells[2])
            ix, iy = divmod(column, world.cells[1])
        start = _shifted(sobol[point].start, draw(shifts, 0))
        origin = (
            broadcast(ix + pick(start, 1)),
            broadcast(iy + pick(start, 2)),
            broadcast(iz + pick(start, 3)),
        )
        time = pick(start, 0) if both_ways else 1.0
        x, y, z = _fan_directions(world, _shifted(sobol[point].rotations, draw(shifts, 1)))
        flights, tracings = 0, samples.repeats * (1 + both_ways)
        # All draws come first, so that their long chains of arithmetic overlap.
        for tracing in range(tracings):
            side, repeat = (tracing & 1, tracing >> 1) if both_ways else (0, tracing)
            # A side's repeats take consecutive points, which are spread evenly among themselves.
            rows, number = sobol[point * samples.repeats + repeat].sides[side], 2 + 3 * side
            uniforms = (
                _shifted(rows[0], draw(shifts, number)),
                _shifted(rows[1], draw(shifts, number + 1)),
                _shifted(rows[2], draw(shifts, number + 2)),
            )
            _draw_collisions(world, collisions[tracing], uniforms, both_ways)
        for tracing in range(tracings):
            side, repeat = (tracing & 1, tracing >> 1) if both_ways else (0, tracing)
            sign = 2.0 * side - 1
            paths = starting(origin, (sign * x, sign * y, sign * z), broadcast(0.0))
            until = broadcast(world.length * (1 - time if side else time))
            stream = draw(draw(key, 2 * sample + 1), tracing)
            paths, flown = _trace(world, paths, until, stream, collisions[tracing], both_ways)
            flights += flown
            slot = (index * samples.repeats + repeat) * WIDTH
            record(world, paths, forward if side else backward, slot)
        samples.cells[index] = cell
        samples.work[cell] += flights / samples.repeats


@inlined
def _lane_streams(key: np.uint64) -> Lanes:
    return draw(key + to_index(lane_numbers()) * GAMMA, 0)


@inlined
def _shifted(row: Array, bits: Lanes) -> Lanes:
    return (to_real(load(row, 0) ^ (bits >> np.uint64(32))) + 0.5) * 2.0**-32


@inlined
def _for_each_fan(units: Lanes, coordinate: int) -> Lanes:
    return where(lane_numbers() < FAN, pick(units, coordinate), pick(units, FAN + coordinate))


@inlined
def _fan_directions(world: World, units: Lanes) -> Vector:
    """Two fans of four directions that sum to zero, and are uniform when one is picked at random.

    For isotropic scattering they are independent. Otherwise the second is the first, scattered.
    """
    second_fan = lane_numbers() >= FAN
    member = lane_numbers() - where(second_fan, FAN, 0.0)
    own = (_for_each_fan(units, 0), _for_each_fan(units, 1), _for_each_fan(units, 2))
    rotation = own
    if world.anisotropy != 0:
        rotation = (broadcast(pick(units, 0)), broadcast(pick(units, 1)), broadcast(pick(units, 2)))
    if len(world.axes) == 1:
        cosine = where(member < 2, rotation[0] / 2, 1 - rotation[0] / 2)
        fans = (_alternating() * cosine, broadcast(0.0), broadcast(0.0))
    elif len(world.axes) == 2:
        fans = direction_at(world, (member + rotation[0]) * (1 / FAN), member)
    else:
        apex = direction_at(world, rotation[0], rotation[1])
        cos, sin = on_circle((member - 1 + rotation[2]) * (1 / 3))
        corner = (broadcast(-1 / 3), cos * (math.sqrt(8) / 3), sin * (math.sqrt(8) / 3))
        fans = choose(member == 0, apex, deflected(world, apex, corner))
    if world.anisotropy != 0:
        scattered = deflected(world, fans, deflection_at(world, own[0], own[1]))
        fans = choose(second_fan, scattered, fans)
    return fans


@inlined
def _alternating() -> Lanes:
    return 1 - 2 * lane_numbers() + 4 * floor(lane_numbers() / 2)


@inlined
def _draw_collisions(
    world: World, collisions: Any, uniforms: Vector, for_differences: bool
) -> None:
    if for_differences and world.anisotropy == 0:
        turns = direction_at(world, uniforms[1], uniforms[2])
    else:
        turns = deflection_at(world, uniforms[1], uniforms[2])
    for axis in range(3):
        store(collisions.turn, axis * WIDTH, turns[axis])
    store(collisions.depth, 0, exponential(uniforms[0]))


@inlined
def _trace(
    world: World,
    paths: Paths,
    until: Lanes,
    stream: np.uint64,
    collisions: Any,
    for_differences: bool,
) -> tuple[Paths, int]:
    """Fly the paths in step, with the same optical depths and turns; count their flights.

    Differences between paths are smallest if they share each new direction, which is valid for
    isotropic scattering. Paths that will be averaged are best kept opposed instead.
    """
    share_directions = for_differences and world.anisotropy == 0
    mirror = _alternating() if len(world.axes) == 1 and not for_differences else broadcast(1.0)
    position, direction, _, length, absorbed, outcome = paths
    flights = 0
    while lane_bits(outcome == FLYING):
        n = np.uint64(flights % WIDTH)
        if flights and flights % WIDTH == 0:
            streams = _lane_streams(draw(stream, flights))
            first, second = uniform_pair(draw(streams, 1))
            uniforms = (uniform(draw(streams, 0)), first, second)
            _draw_collisions(world, collisions, uniforms, for_differences)
        flights += 1
        depth = broadcast(collisions.depth[n])
        paths = Paths(position, direction, depth, length, absorbed, outcome)
        position, _, _, length, absorbed, outcome = fly(world, paths, until, UNSEEN, until, False)
        turns = collisions.turn
        turn = (broadcast(turns[0, n]), turns[1, n] * mirror, broadcast(turns[2, n]))
        if not share_directions:
            turn = deflected(world, direction, turn)
        collided = outcome == COLLIDED
        direction, outcome = choose(collided, turn, direction), where(collided, FLYING, outcome)
    return Paths(position, direction, length, length, absorbed, outcome), flights


@kernel
def add_fans(
    cells: Array, shares: Array, f: Array, totals: Array, squares: Array, sizes: Array
) -> None:
    """Add the sum of each sample's values of f, and its square. Count the sizes of the sums."""
    for sample in range(len(cells)):
        total = total_of(load(f, sample * WIDTH))
        totals[cells[sample]] += total
        squares[cells[sample]] += total * total
        count_size(total * shares[cells[sample]], sizes)


@kernel
def score_fans(
    cells: Array,
    shares: Array,
    f: Array,
    u: Array,
    isotropic: bool,
    scores: Array,
    squares: Array,
    sizes: Array,
) -> None:
    """Add each sample's estimates of mean(f (K u - u)) and -mean(f u), and their squares.

    `f` and `u` are shaped (samples, repeats, 2 * FAN); `scores` and `squares` (1 or 2, cells).
    A row of `sizes` counts the sizes of a row's estimates, times their cells' `shares`.
    """
    repeats = f.shape[1]
    for sample in range(len(cells)):
        fs = us = broadcast(0.0)
        for repeat in range(sample * repeats, (sample + 1) * repeats):
            fs, us = fs + load(f, repeat * WIDTH), us + load(u, repeat * WIDTH)
        # Measuring from one path's values makes a constant f or u score exactly zero.
        products, fs, us = fs * us, fs - pick(fs, 0), us - pick(us, 0)
        product = difference = f_first = f_second = u_first = u_second = 0.0
        for lane in range(FAN):
            fa, fb = pick(fs, lane), pick(fs, FAN + lane)
            ua, ub = pick(us, lane), pick(us, FAN + lane)
            product += pick(products, lane) + pick(products, FAN + lane)
            difference += fa * ua + fb * ub if isotropic else (fa - fb) * (ua - ub)
            f_first, f_second = f_first + fa, f_second + fb
            u_first, u_second = u_first + ua, u_second + ub
        if isotropic:
            difference -= (f_first * u_second + f_second * u_first) / FAN
        for row in range(len(scores)):
            score = (product if row else difference) * (-1 / (WIDTH * repeats**2))
            scores[row, cells[sample]] += score
            squares[row, cells[sample]] += score * score
            count_size(score * shares[cells[sample]], sizes[row])
