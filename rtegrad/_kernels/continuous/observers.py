"""What is tallied along paths and at their ends. `follow` is compiled for each observer.

Paths can also stop at marks, a fixed optical length apart, which sample what lies along them.
"""

import inspect
import math
from typing import NamedTuple, TypeVar

import numpy as np

from rtegrad._kernels.compiling import inlined, with_methods
from rtegrad._kernels.continuous.backlog import Backlog, Flights
from rtegrad._kernels.continuous.state import Paths, Piece
from rtegrad._kernels.simd.lanes import WIDTH, Lanes, floor, lane_bits, pick, where
from rtegrad._kernels.simd.memory import aligned, load, prefetch, store
from rtegrad._kernels.simd.streams import on_circle, series, transmittance
from rtegrad._kernels.world import World
from rtegrad._model.arrays import Array

SCORE = np.dtype([("length", float), ("collisions", float)])
_QUEUE = 512
_SLIGHT = 0.05  # an absorbing depth up to which the series is good to rounding
_MEAN_SURVIVAL_SERIES = tuple((-1) ** n / math.factorial(n + 1) for n in range(7, -1, -1))


@with_methods
class Unseen(NamedTuple):
    """Observes nothing, and lends its methods to the observers that lack them."""

    filler: int = 0  # Numba cannot call the methods of an empty tuple

    def sees_cells(self) -> bool:
        """If not, flights may leap over cells."""
        return False

    def mark_spacing(self) -> float:
        return math.inf

    def amount_of(self, path: int, leg: int) -> float:
        """What to weight a path's pieces by, once it has passed `leg` marks."""
        return 0.0

    def at_takeoff(self, amounts: Lanes, absorbed: Lanes) -> Lanes:
        """The amounts for the first piece of a flight."""
        return amounts

    def takes_whole(self, world: World, flights: Flights) -> bool:
        """Whether it has taken these flights through a uniform medium, to cut them by itself."""
        return False

    def add_pieces(self, piece: Piece, amounts: Lanes) -> Lanes:
        """Returns the amounts for the next piece."""
        return amounts

    def add_mark(self, world: World, paths: Paths, lane: np.uint64, path: np.uint64) -> None:
        return

    def close(self, world: World) -> None:
        return

    def add_end(self, world: World, paths: Paths, lane: np.uint64, path: np.uint64) -> None:
        return


UNSEEN = Unseen()
_Observer = TypeVar("_Observer", bound=type)


def _observer(kind: _Observer) -> _Observer:
    for name, member in vars(Unseen).items():
        if inspect.isfunction(member) and not hasattr(kind, name):
            setattr(kind, name, member)
    return kind


@_observer
class Arrivals(NamedTuple):
    """Keeps the state in which each path ends, for `finish`."""

    position: Array  # in cell units
    direction: Array
    absorbed: Array
    length: Array
    outcome: Array

    def add_end(self, world: World, paths: Paths, lane: np.uint64, path: np.uint64) -> None:
        for axis in range(len(world.axes)):
            self.position[axis, path] = pick(paths.position[axis], lane)
            self.direction[axis, path] = pick(paths.direction[axis], lane)
        self.absorbed[path] = pick(paths.absorbed, lane)
        self.length[path], self.outcome[path] = pick(paths.length, lane), pick(paths.outcome, lane)


@_observer
class Scores(NamedTuple):
    """Adds up each cell's lengths and collisions, times the payoffs that are still to come."""

    tally: Array  # of SCORE
    payoffs: Array  # for each leg
    first_legs: Array  # of each path, and then their number; empty where each path is one leg
    spacing: float

    def sees_cells(self) -> bool:
        return True

    def mark_spacing(self) -> float:
        return self.spacing

    def amount_of(self, path: int, leg: int) -> float:
        if len(self.first_legs) == 0:
            return self.payoffs[path]
        at = self.first_legs[path] + leg
        return self.payoffs[at] if at < self.first_legs[path + 1] else 0.0

    def add_pieces(self, piece: Piece, amounts: Lanes) -> Lanes:
        lengths, collisions = amounts * piece.length, where(piece.collides, amounts, 0.0)
        for lane in range(WIDTH):
            self.tally[pick(piece.cells, lane)].length += pick(lengths, lane)
            self.tally[pick(piece.cells, lane)].collisions += pick(collisions, lane)
        return amounts


@with_methods
class Deposits(NamedTuple):
    """Additions to scattered totals. They wait in a queue, or each would hold up its flight."""

    totals: Array
    places: Array
    amounts: Array
    waiting: Array

    def queue(self, places: Lanes, amounts: Lanes) -> None:
        at = self.waiting[0]
        store(self.places, at, places)
        store(self.amounts, at, amounts)
        self.waiting[0] = at + WIDTH
        for lane in range(WIDTH):
            prefetch(self.totals, pick(places, lane))
        if at + WIDTH == _QUEUE:
            self.flush()

    def flush(self) -> None:
        for first in range(0, self.waiting[0], WIDTH):
            places, amounts = load(self.places, first), load(self.amounts, first)
            for lane in range(WIDTH):
                self.totals[pick(places, lane)] += pick(amounts, lane)
        self.waiting[0] = 0


def deposits_into(totals: Array) -> Deposits:
    return Deposits(totals, aligned(_QUEUE).view(np.uint64), aligned(_QUEUE), np.zeros(1, np.int64))


@with_methods
class Unmodulated(NamedTuple):
    filler: int = 0  # Numba cannot call the methods of an empty tuple

    def add_fluence(
        self, fluence: Deposits, piece: Piece, unabsorbed: Lanes, mean: Lanes, kept: Lanes
    ) -> None:
        """`mean` is the mean survival over the piece, and `kept` that at its end."""
        fluence.queue(piece.cells, unabsorbed * mean)


class Modulated(NamedTuple):
    wavenumbers: Array

    def add_fluence(
        self, fluence: Deposits, piece: Piece, unabsorbed: Lanes, mean: Lanes, kept: Lanes
    ) -> None:
        for number in range(len(self.wavenumbers)):
            real, imaginary = _mean_wave(piece, kept, self.wavenumbers[number])
            at = piece.cells * np.uint64(2 * len(self.wavenumbers)) + np.uint64(2 * number)
            fluence.queue(at, unabsorbed * real)
            fluence.queue(at + np.uint64(1), unabsorbed * imaginary)


@_observer
class Tracks(NamedTuple):
    """Adds up the surviving mass times the length in each cell, and keeps the ends and marks."""

    fluence: Deposits  # for each cell one total, or two for each wavenumber
    backlog: Backlog
    light: Unmodulated | Modulated
    masses: Array
    ends: Arrivals
    spacing: float
    marks: Arrivals
    owners: Array  # each mark's path
    passed: Array  # the number of marks, which may be more than there is room for

    def sees_cells(self) -> bool:
        return len(self.fluence.totals) > 0

    def mark_spacing(self) -> float:
        return self.spacing

    def amount_of(self, path: int, leg: int) -> float:
        return self.masses[path]

    def at_takeoff(self, amounts: Lanes, absorbed: Lanes) -> Lanes:
        return amounts * transmittance(absorbed)

    def takes_whole(self, world: World, flights: Flights) -> bool:
        self.backlog.postpone(world, flights, self)
        return True

    def add_pieces(self, piece: Piece, amounts: Lanes) -> Lanes:
        if len(self.fluence.totals) == 0:
            return amounts
        unabsorbed, loss = amounts * piece.length, piece.absorption * piece.length
        mean = series(_MEAN_SURVIVAL_SERIES, loss)
        kept = 1 - loss * mean
        if lane_bits(loss > _SLIGHT):
            kept = where(loss > _SLIGHT, transmittance(loss), kept)
            mean = where(loss > _SLIGHT, (1 - kept) / loss, mean)
        self.light.add_fluence(self.fluence, piece, unabsorbed, mean, kept)
        return amounts * kept

    def add_mark(self, world: World, paths: Paths, lane: np.uint64, path: np.uint64) -> None:
        at = self.passed[0]
        if at < len(self.owners):
            self.marks.add_end(world, paths, lane, np.uint64(at))
            self.owners[at] = path
        self.passed[0] = at + 1

    def add_end(self, world: World, paths: Paths, lane: np.uint64, path: np.uint64) -> None:
        self.ends.add_end(world, paths, lane, path)

    def close(self, world: World) -> None:
        self.backlog.work_down(world, 0, self)
        self.fluence.flush()


@inlined
def _wave(delay: Lanes) -> tuple[Lanes, Lanes]:
    """exp(-i delay)."""
    turns = 0.5 - delay * (0.5 / math.pi)
    return on_circle(turns - floor(turns))


@inlined
def _mean_wave(piece: Piece, kept: Lanes, wavenumber: float) -> tuple[Lanes, Lanes]:
    """The mean over a piece of its survival, times exp(-i wavenumber * optical length)."""
    loss, turn = piece.length * piece.absorption, piece.length * piece.refractive_index * wavenumber
    cos, sin = _wave(piece.delay * wavenumber)
    end_cos, end_sin = _wave(piece.delay * wavenumber + turn)
    end_cos, end_sin = end_cos * kept, end_sin * kept
    real, imaginary, square = cos - end_cos, sin - end_sin, loss * loss + turn * turn
    short = square < 1e-9  # the difference would be mostly rounding, and the midpoint is exact
    return (
        where(short, (cos + end_cos) * 0.5, (real * loss + imaginary * turn) / square),
        where(short, (sin + end_sin) * 0.5, (imaginary * loss - real * turn) / square),
    )
