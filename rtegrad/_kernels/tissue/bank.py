"""The paths that are under way, with one row for each part of their state.

The bank is a stack. Only its top advances, so that a path's copies end before the next path
begins, and the work stays in the cache. Positions are in cells, and count from 1, so that there is
always a number just below a face. Lengths are in the scene's unit.
"""

from typing import Any, NamedTuple

import numpy as np

from rtegrad._kernels.compiling import inlined
from rtegrad._kernels.simd.lanes import Lanes
from rtegrad._kernels.simd.memory import aligned, load_wide, store_whole
from rtegrad._kernels.simd.single import next_bits
from rtegrad._kernels.simd.streams import draw, mixed
from rtegrad._kernels.world import Vector
from rtegrad._model.arrays import Array

ACTIVE = 128  # paths that advance together
GROUP = (
    16  # the active ones start at a multiple of this, so that no bit depends on the lanes' width
)
CAPACITY = 4096 + ACTIVE + GROUP  # so that the rows' active parts share no sets of the cache

# The rows of reals that make a path's state. A vector takes three.
POSITION, DIRECTION = 0, 3
DEPTH = 6  # of scattering, left before the next collision; 0 at a collision
ABSORBED = 7  # minus the logarithm of the path's weight
LENGTH = 8  # optical
MASS = 9  # at the start, in the batch's unit
UNTIL = 10  # the length at the next mark, or at the end
DEEPEST = 11  # the value of ABSORBED at the next roulette
LOW, LAST = 12, 15  # the lowest and the highest position in its room
SIGMA, ABSORPTION, INDEX, ANISOTROPY = 18, 19, 20, 21
LONGEST = 22  # that a piece may be; 0 in a free column
AGE = 23  # the sum of 1 - g over the collisions so far, if the path is steered
YOUTH = 24  # the age from which it may take the shortcut
IMPORTANCE = 25  # its logarithm
SCORE, STAY = 26, 27  # what the trail does not hold yet
_STATE_REALS = 28
# The rows that the steps of a sweep hand on.
PIECE, ENDING, TO_PLANE = 28, 29, 30
DEFLECTION = 31
RATE, FIXED_COSINE = 34, 35  # of a steered path's collisions; the cosine is 1 without the shortcut
AMOUNT, WAY, WEIGHT, FADING = 36, 37, 38, 39  # of a tally
_REALS = 40

# The rows of 32-bit words, likewise.
STREAM = 0  # four rows
OWNER = 4  # the number of the particle that it began as
RECORD = 5  # its latest in the trail
CELL, MATERIAL = 6, 7  # where it entered its room
MOMENTS_ROW = 8  # of its cell's patch, if it is steered
_STATE_WORDS = 9
FOR_DEPTH, FOR_SIDE = 9, 10  # random bits
PLACE, OFFSET = 11, 12  # of a tally
DITHER = 13  # where along a piece to tally it; it belongs to the column, and not to a path
NEXT_CELL = 14
_WORDS = 15


class Bank(NamedTuple):
    reals: Array
    words: Array
    lists: Array  # four, of the columns that need more than a flight

    @classmethod
    def empty(cls, real: Any, key: np.uint64, may_split: bool) -> "Bank":
        reals = aligned(_REALS, CAPACITY, dtype=real)
        words = aligned(_WORDS, CAPACITY, dtype=np.uint32)
        used = slice(None if may_split else ACTIVE)
        reals[:, used], words[:, used] = 1, 0
        reals[LONGEST, used] = 0
        words[DITHER, used] = np.random.default_rng(key).integers(2**32, size=len(words[0, used]))
        return cls(reals, words, np.zeros((4, ACTIVE + GROUP), np.uint64))


@inlined
def get(rows: Array, row: int, first: int) -> Lanes:
    return load_wide(rows, row * CAPACITY + first)


@inlined
def put(rows: Array, row: int, first: int, lanes: Lanes) -> None:
    store_whole(rows, row * CAPACITY + first, lanes)


@inlined
def get_vector(reals: Array, row: int, first: int) -> Vector:
    return get(reals, row, first), get(reals, row + 1, first), get(reals, row + 2, first)


@inlined
def put_vector(reals: Array, row: int, first: int, vector: Vector) -> None:
    put(reals, row, first, vector[0])
    put(reals, row + 1, first, vector[1])
    put(reals, row + 2, first, vector[2])


@inlined
def copy(bank: Bank, old: np.uint64, new: np.uint64) -> None:
    for row in range(_STATE_REALS):
        bank.reals[row, new] = bank.reals[row, old]
    for row in range(_STATE_WORDS):
        bank.words[row, new] = bank.words[row, old]


@inlined
def remove(bank: Bank, path: np.uint64, live: int) -> int:
    """Fill a path's column from the top. Returns how many paths then live."""
    top = np.uint64(live - 1)
    copy(bank, top, path)
    bank.reals[LONGEST, top] = 0
    return live - 1


@inlined
def seed(bank: Bank, path: np.uint64, key: np.uint64) -> None:
    first, second, shift = draw(key, 0), draw(key, 1), np.uint64(32)
    bank.words[STREAM, path], bank.words[STREAM + 1, path] = first, first >> shift
    bank.words[STREAM + 2, path], bank.words[STREAM + 3, path] = second, second >> shift


@inlined
def key_of(bank: Bank, path: np.uint64) -> np.uint64:
    """Random bits from a path's stream, which must then be seeded anew."""
    high = np.uint64(bank.words[STREAM, path]) << np.uint64(32)
    return mixed(high | np.uint64(bank.words[STREAM + 2, path]))


@inlined
def chance(bank: Bank, path: np.uint64) -> float:
    """A uniform number from a path's stream."""
    words = bank.words
    state = (
        np.int64(words[STREAM, path]),
        np.int64(words[STREAM + 1, path]),
        np.int64(words[STREAM + 2, path]),
        np.int64(words[STREAM + 3, path]),
    )
    bits, after = next_bits(state)
    for row in range(4):
        words[STREAM + row, path] = after[row]
    return float(bits & 0xFFFFFFFF) * 2.0**-32
