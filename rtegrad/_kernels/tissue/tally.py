"""The fluence in each cell, or the moments of the radiance in each patch, by the lengths flown.

A piece within one cell is tallied exactly. One that leaps is tallied at random points along it,
which has no bias. The totals are float64 in any precision.

Their columns are the real and imaginary parts at each frequency, or nodes in time. The moments are
1, vx, vy and vz, each also times x, y and z, and then vx and vy, each times vx, vy, vz and vz
again. Paths do not leap while they tally moments.
"""

import math
from typing import NamedTuple

import numpy as np

from rtegrad._kernels.compiling import inlined
from rtegrad._kernels.simd.lanes import Lanes, floor, lane_bits, like, to_real, to_word, where
from rtegrad._kernels.simd.memory import WIDE, add_products, prefetch
from rtegrad._kernels.simd.single import on_circle, transmittance
from rtegrad._kernels.tissue import bank as rows
from rtegrad._kernels.tissue.bank import CAPACITY, Bank, get, get_vector, put
from rtegrad._kernels.tissue.flight import X, Y, Z, along, cell_of
from rtegrad._kernels.tissue.scene import Scene
from rtegrad._kernels.world import larger, smaller
from rtegrad._model.arrays import Array

MOMENTS = 24
_GOLDEN = 0x9E3779B9  # of a turn; its multiples are spread evenly
MOST_CHANGE = 0.5  # of the weight's complex logarithm in a piece, for which the series gives 4e-11
_SINHC = (1 / 322560, 1 / 1920, 1 / 24)  # of sinh(z / 2) / (z / 2) in z^2, after the leading 1


class Tally(NamedTuple):
    totals: Array  # flat, and empty if nothing is tallied
    is_moments: bool
    columns: int
    wavenumbers: Array
    node_rate: float  # nodes to an optical length, or 0
    points: int  # of each piece
    scale: float  # of the fluence's amounts


@inlined
def _exact_length(tally: Tally, bank: Bank, first: int, leaping_sigma: float) -> Lanes:
    """The length over which a point's amount is averaged, which is 0 in a leap."""
    part = get(bank.reals, rows.PIECE, first) * (1 / tally.points)
    return where(get(bank.reals, rows.SIGMA, first) >= leaping_sigma, 0, part)


@inlined
def _choose_points(
    scene: Scene, tally: Tally, bank: Bank, low: int, high: int, point: int, leaping_sigma: float
) -> None:
    """Find a point in one of the equal parts of each piece, and its cell."""
    reals, words, part = bank.reals, bank.words, 1 / tally.points
    for first in range(low, high, WIDE):
        piece, dither = get(reals, rows.PIECE, first), get(words, rows.DITHER, first)
        if point == 0:
            dither += _GOLDEN
            put(words, rows.DITHER, first, dither)
        offset = like(piece, to_real(dither)) * 2.0**-32
        offset = where(get(reals, rows.SIGMA, first) >= leaping_sigma, offset, 0)
        way = (offset + (point + 0.5)) * (piece * part)
        x, y = along(scene, bank, X, first, way), along(scene, bank, Y, first, way)
        z = along(scene, bank, Z, first, way)
        put(words, rows.PLACE, first, cell_of(scene, (x, y, z)))
        put(reals, rows.WAY, first, way)
        if point:
            amount = get(reals, rows.AMOUNT, first) * get(reals, rows.FADING, first)
            put(reals, rows.AMOUNT, first, amount)
        if tally.columns == 1:
            for lane in range(WIDE):
                prefetch(tally.totals, np.uint64(words[rows.PLACE, np.uint64(first + lane)]))


@inlined
def _find_amounts(tally: Tally, bank: Bank, low: int, high: int, leaping_sigma: float) -> None:
    reals = bank.reals
    for first in range(low, high, WIDE):
        absorption = get(reals, rows.ABSORPTION, first)
        if tally.is_moments:
            put(reals, rows.WAY, first, get(reals, rows.PIECE, first) * 0.5)
        absorbed = get(reals, rows.ABSORBED, first) + absorption * get(reals, rows.WAY, first)
        amount = get(reals, rows.MASS, first) * get(reals, rows.PIECE, first) * (1 / tally.points)
        is_exact = get(reals, rows.SIGMA, first) < leaping_sigma
        if len(tally.wavenumbers) == 0 and lane_bits(is_exact):
            loss = _exact_length(tally, bank, first, leaping_sigma) * absorption
            square = loss * loss
            amount *= 1 + square * (_SINHC[2] + square * (_SINHC[1] + square * _SINHC[0]))
        put(reals, rows.AMOUNT, first, where(amount == 0, 0, amount * transmittance(absorbed)))
        if tally.points > 1:  # from one point to the next
            part = get(reals, rows.PIECE, first) * (1 / tally.points)
            put(reals, rows.FADING, first, transmittance(absorption * part))


@inlined
def _time(bank: Bank, first: int) -> Lanes:
    way = get(bank.reals, rows.WAY, first) * get(bank.reals, rows.INDEX, first)
    return get(bank.reals, rows.LENGTH, first) + way


@inlined
def _wave(
    tally: Tally, bank: Bank, first: int, wavenumber: float, leaping_sigma: float
) -> tuple[Lanes, Lanes]:
    """The mean of exp(-i wavenumber * optical length) around each point, with its fading."""
    reals, length = bank.reals, _exact_length(tally, bank, first, leaping_sigma)
    loss = length * get(reals, rows.ABSORPTION, first)
    turn = length * get(reals, rows.INDEX, first) * wavenumber
    a, b = loss * loss - turn * turn, 2 * loss * turn
    real, imaginary = a * _SINHC[0] + _SINHC[1], b * _SINHC[0]
    real, imaginary = real * a - imaginary * b + _SINHC[2], real * b + imaginary * a
    real, imaginary = real * a - imaginary * b + 1, real * b + imaginary * a
    turns = 0.5 - _time(bank, first) * (wavenumber * (0.5 / math.pi))
    cos, sin = on_circle(turns - floor(turns))
    return cos * real - sin * imaginary, cos * imaginary + sin * real


@inlined
def _weigh(tally: Tally, bank: Bank, low: int, high: int, term: int, leaping_sigma: float) -> None:
    """Write the amounts of one term, and their columns as offsets."""
    reals, words = bank.reals, bank.words
    for first in range(low, high, WIDE):
        amount = get(reals, rows.AMOUNT, first)
        column = like(amount, term)
        if tally.node_rate:
            nodes = _time(bank, first) * tally.node_rate
            node = smaller(floor(larger(nodes, 0)), tally.columns - 2)
            late = smaller(nodes - node, 1)
            amount, column = amount * (late if term else 1 - late), column + node
        elif len(tally.wavenumbers):
            real, imaginary = _wave(tally, bank, first, tally.wavenumbers[term // 2], leaping_sigma)
            amount *= imaginary if term % 2 else real
        put(reals, rows.WEIGHT, first, amount)
        if tally.is_moments:
            offsets = (
                get(words, rows.MOMENTS_ROW, first) * tally.columns + to_word(column)
            ) * MOMENTS
            put(words, rows.OFFSET, first, offsets)


@inlined
def fetch_moments(tally: Tally, bank: Bank, path: np.uint64) -> None:
    """Start to load the first moments of a path's new cell."""
    start = bank.words[rows.MOMENTS_ROW, path] * np.uint64(tally.columns * MOMENTS)
    for line in range(0, MOMENTS, 8):
        prefetch(tally.totals, start + np.uint64(line))


@inlined
def _add_moments(scene: Scene, tally: Tally, bank: Bank, low: int, high: int) -> None:
    reals, totals, words = bank.reals, tally.totals, bank.words
    for first in range(low, high, WIDE):
        (x, y, z), way = get_vector(reals, rows.POSITION, first), get(reals, rows.WAY, first)
        (vx, vy, vz), scale = get_vector(reals, rows.DIRECTION, first), scene.cells_per_length
        x, y, z = x + vx * scale[0] * way, y + vy * scale[1] * way, z + vz * scale[2] * way
        w, at = get(reals, rows.WEIGHT, first), rows.OFFSET * CAPACITY + first
        a, b, c = w * vx, w * vy, w * vz
        add_products(totals, words, at, 0, (w, a, b, c), (like(x, 1), x, y, z))
        add_products(totals, words, at, 16, (a, b), (vx, vy, vz, vz))


@inlined
def add_pieces(
    scene: Scene, tally: Tally, bank: Bank, low: int, high: int, leaping_sigma: float
) -> None:
    reals, words, columns = bank.reals, bank.words, np.uint64(tally.columns)
    for point in range(tally.points):
        if not tally.is_moments:
            _choose_points(scene, tally, bank, low, high, point, leaping_sigma)
        if point == 0:
            _find_amounts(tally, bank, low, high, leaping_sigma)
        if tally.columns == 1 and not tally.is_moments:
            for first in range(low, high, WIDE):
                for lane in range(WIDE):  # a fixed count, which the compiler unrolls
                    slot = np.uint64(first + lane)
                    tally.totals[words[rows.PLACE, slot]] += reals[rows.AMOUNT, slot] * tally.scale
            continue
        for term in range(2 if tally.node_rate else tally.columns):
            _weigh(tally, bank, low, high, term, leaping_sigma)
            if tally.is_moments:
                _add_moments(scene, tally, bank, low, high)
                continue
            for path in range(np.uint64(low), np.uint64(high)):
                at = words[rows.PLACE, path] * columns + np.uint64(term)
                tally.totals[at] += reals[rows.WEIGHT, path] * tally.scale
