"""Fans of paths that start at one point, in different directions, and share their collisions.

Samples are dealt to cells in runs. Within a cell they are Sobol points under a random digital
shift, which leaves each of them uniform; the collisions after the first few are plain random.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from rtegrad._model.arrays import Array
from rtegrad._transport.compiling import inlined, kernel
from rtegrad._transport.flight import COLLIDED, fly
from rtegrad._transport.scattering import deflected, deflection_at, direction_at
from rtegrad._transport.streams import draw, exponential, on_circle, uniform, uniform_pair
from rtegrad._transport.world import Ends, Vector, World, record_end, surviving

FAN = 4  # directions
_POINTS = 2**13
_COORDINATES = 32
_QUASI_COLLISIONS = 3
# Which Sobol coordinates serve what. The earlier ones are the more even, and go where it pays.
_TIME = 0
_ORIGIN = (5, 6, 19)
_FAN_TURNS = ((3, 20, 21), (4, 22, 23))
_DEPTHS = ((1, 9, 13), (2, 10, 14))  # backward, forward
_TURNS = ((7, 11, 15), (8, 12, 16))
_SECOND_TURNS = ((17, 24, 26), (18, 25, 27))
_TETRAHEDRON = (-1 / 3, math.sqrt(8) / 3)


class Scratch(NamedTuple):
    shifts: Array
    units: Array  # the coordinates of the sample in hand
    fans: Array  # its directions, (2 * FAN, 3)
    lanes: Array  # the paths in flight: position, direction, length left, absorbing depth


class Samples(NamedTuple):
    sobol: Array
    edges: Array  # the samples of cell j are edges[j] to edges[j + 1]
    first: int
    cells: Array  # out: the cell of each sample from `first` on
    flights: Array  # out: how many flights each took


@functools.cache
def sobol_points() -> Array:
    from scipy.stats import qmc

    points = qmc.Sobol(_COORDINATES, bits=32, rng=np.random.default_rng(0)).random(_POINTS)
    return (points * 2.0**32).astype(np.uint32)


def new_scratch() -> Scratch:
    return Scratch(
        np.empty(_COORDINATES, np.uint32),
        np.empty(_COORDINATES),
        np.empty((2 * FAN, 3)),
        np.empty((2 * FAN, 8)),
    )


@kernel
def trace_fans(
    world: World,
    samples: Samples,
    key: np.uint64,
    scratch: Scratch,
    backward: Ends,
    forward: Ends | None,
) -> None:
    """Trace each sample's paths, which fill consecutive entries of the ends.

    With `forward`, a sample is two fans at a random time, traced back to the start and on to the
    final time. Without, it is one fan traced back from the final time. Backward ends hold the
    direction of flight, which is minus the velocity.
    """
    shifts, units, fans, _ = scratch
    low, high = 0, len(samples.edges) - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if samples.edges[middle] <= samples.first else (low, middle)
    cell = low
    for index in range(len(samples.cells)):
        sample = samples.first + index
        while samples.edges[cell + 1] <= sample:
            cell += 1
        point = (sample - samples.edges[cell]) % _POINTS
        if point == 0 or index == 0:
            shift_stream = draw(key, 2 * (sample - point))
            for n in range(_COORDINATES):
                shifts[n] = draw(shift_stream, n) >> np.uint64(32)
            column, iz = divmod(cell, world.cells[2])
            ix, iy = divmod(column, world.cells[1])
        for n in range(_COORDINATES):
            units[n] = (np.int64(samples.sobol[np.uint64(point), n] ^ shifts[n]) + 0.5) * 2.0**-32
        origin = (ix + units[_ORIGIN[0]], iy + units[_ORIGIN[1]], iz + units[_ORIGIN[2]])
        stream = draw(key, 2 * sample + 1)
        _spread_fan(world, units, _FAN_TURNS[0], fans, 0)
        if forward is None:
            flights = _trace(world, scratch, origin, world.length, 0, stream, backward, index, FAN)
        else:
            if world.anisotropy == 0:
                _spread_fan(world, units, _FAN_TURNS[1], fans, FAN)
            else:
                turn = deflection_at(world, units[_FAN_TURNS[1][0]], units[_FAN_TURNS[1][1]])
                for lane in range(FAN):
                    _store(fans, FAN + lane, 0, deflected(world, _load(fans, lane, 0), turn))
            flights = 0
            for side in range(2):
                length = world.length * (1 - units[_TIME] if side else units[_TIME])
                ends = forward if side else backward
                flights += _trace(
                    world, scratch, origin, length, side, draw(stream, side), ends, index, 2 * FAN
                )
        samples.cells[index] = cell
        samples.flights[index] = flights


@inlined
def _load(rows: Array, row: int, column: int) -> Vector:
    at = np.uint64(row)
    return rows[at, column], rows[at, column + 1], rows[at, column + 2]


@inlined
def _store(rows: Array, row: int, column: int, vector: Vector) -> None:
    at = np.uint64(row)
    rows[at, column], rows[at, column + 1], rows[at, column + 2] = vector


@inlined
def _spread_fan(
    world: World, units: Array, coordinates: tuple[int, int, int], fans: Array, first: int
) -> None:
    """Four directions that sum to zero, and are uniform when one is picked at random."""
    unit = units[coordinates[0]]
    if len(world.axes) == 1:
        for lane, cosine in enumerate((unit / 2, -unit / 2, 1 - unit / 2, unit / 2 - 1)):
            _store(fans, first + lane, 0, (cosine, 0.0, 0.0))
    elif len(world.axes) == 2:
        cos, sin = on_circle(unit / FAN)
        for lane in range(FAN):
            _store(fans, first + lane, 0, (cos, sin, 0.0))
            cos, sin = -sin, cos
    else:
        apex = direction_at(world, unit, units[coordinates[1]])
        _store(fans, first, 0, apex)
        along, across = _TETRAHEDRON
        cos, sin = on_circle(units[coordinates[2]] / 3)
        for lane in range(1, FAN):
            leg = deflected(world, apex, (along, across * cos, across * sin))
            _store(fans, first + lane, 0, leg)
            cos, sin = -cos / 2 - sin * math.sqrt(0.75), cos * math.sqrt(0.75) - sin / 2


@inlined
def _trace(
    world: World,
    scratch: Scratch,
    origin: Vector,
    length: float,
    side: int,
    stream: np.uint64,
    ends: Ends,
    index: int,
    width: int,
) -> int:
    """Fly `width` paths in step, with the same optical depths and turns; count their flights.

    Differences between paths are smallest if they share each new direction, which is valid for
    isotropic scattering. A lone fan is averaged instead, and its paths are best kept opposed.
    """
    _, units, fans, lanes = scratch
    sign = 1.0 if side else -1.0
    for lane in range(width):
        x, y, z = _load(fans, lane, 0)
        _store(lanes, lane, 0, origin)
        _store(lanes, lane, 3, (sign * x, sign * y, sign * z))
        lanes[lane, 6], lanes[lane, 7] = length, 0.0
    share_directions = world.anisotropy == 0 and width > FAN
    flying, flights, collision = width, 0, 0
    turn = (0.0, 0.0, 0.0)
    while flying:
        if collision < _QUASI_COLLISIONS:
            unit = units[_DEPTHS[side][collision]]
            first, second = units[_TURNS[side][collision]], units[_SECOND_TURNS[side][collision]]
        else:
            unit = uniform(draw(stream, 2 * collision))
            first, second = uniform_pair(draw(stream, 2 * collision + 1))
        depth = exponential(unit)
        if share_directions:
            turn = direction_at(world, first, second)
        else:
            turn = deflection_at(world, first, second)
        flights += flying
        collision += 1
        for lane in range(width):
            left = lanes[lane, 6]
            if left < 0:
                continue
            direction = _load(lanes, lane, 3)
            position, _, flown, absorbed, outcome = fly(
                world, _load(lanes, lane, 0), direction, depth, left, None, 0.0
            )
            absorbed += lanes[lane, 7]
            if outcome == COLLIDED:
                if share_directions:
                    direction = turn
                elif len(world.axes) == 1 and width == FAN and lane % 2:
                    direction = deflected(world, direction, (turn[0], -turn[1], 0.0))
                else:
                    direction = deflected(world, direction, turn)
                _store(lanes, lane, 0, position)
                _store(lanes, lane, 3, direction)
                lanes[lane, 6], lanes[lane, 7] = max(left - flown, 0.0), absorbed
            else:
                slot, survival = index * width + lane, surviving(absorbed)
                record_end(world, ends, slot, position, direction, survival, length, outcome)
                lanes[lane, 6] = -1.0
                flying -= 1
    return flights


@kernel
def score_fans(
    cells: Array, f: Array, u: Array, isotropic: bool, scores: Array, squares: Array
) -> None:
    """Add each sample's estimates of mean(f (K u - u)) and -mean(f u), and their squares.

    `f` and `u` are shaped (samples, 2 * FAN); `scores` and `squares` (1 or 2, cells).
    """
    for sample in range(len(cells)):
        products = differences = 0.0
        f_first = f_second = u_first = u_second = 0.0
        for lane in range(FAN):
            products += f[sample, lane] * u[sample, lane]
            products += f[sample, FAN + lane] * u[sample, FAN + lane]
            if isotropic:
                # Measuring from one path's values makes a constant f or u score exactly zero.
                fa, fb = f[sample, lane] - f[sample, 0], f[sample, FAN + lane] - f[sample, 0]
                ua, ub = u[sample, lane] - u[sample, 0], u[sample, FAN + lane] - u[sample, 0]
                differences += fa * ua + fb * ub
                f_first, f_second = f_first + fa, f_second + fb
                u_first, u_second = u_first + ua, u_second + ub
            else:
                f_change = f[sample, lane] - f[sample, FAN + lane]
                differences += f_change * (u[sample, lane] - u[sample, FAN + lane])
        differences -= (f_first * u_second + f_second * u_first) / FAN
        for row in range(len(scores)):
            score = -(products if row else differences) / (2 * FAN)
            scores[row, cells[sample]] += score
            squares[row, cells[sample]] += score * score
