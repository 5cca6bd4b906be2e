"""What is tallied along paths and at their ends. `follow` is compiled for each observer."""

import inspect
from typing import NamedTuple, TypeVar

import numpy as np

from rtegrad._kernels.compiling import with_methods
from rtegrad._kernels.continuous.state import Paths, Piece
from rtegrad._kernels.simd.lanes import WIDTH, Lanes, pick, where
from rtegrad._kernels.world import World
from rtegrad._model.arrays import Array

SCORE = np.dtype([("length", float), ("collisions", float)])


@with_methods
class Unseen(NamedTuple):
    """Observes nothing, and lends its methods to the observers that lack them."""

    filler: int = 0  # Numba cannot call the methods of an empty tuple

    def sees_cells(self) -> bool:
        """If not, flights may leap over cells."""
        return False

    def amount_of(self, path: int) -> float:
        """What to weight a path's pieces by."""
        return 0.0

    def add_pieces(self, piece: Piece, amounts: Lanes) -> None:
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
    """Adds up each cell's lengths and collisions, times the paths' payoffs."""

    tally: Array  # of SCORE
    payoffs: Array

    def sees_cells(self) -> bool:
        return True

    def amount_of(self, path: int) -> float:
        return self.payoffs[path]

    def add_pieces(self, piece: Piece, amounts: Lanes) -> None:
        lengths, collisions = amounts * piece.length, where(piece.collides, amounts, 0.0)
        for lane in range(WIDTH):
            self.tally[pick(piece.cells, lane)].length += pick(lengths, lane)
            self.tally[pick(piece.cells, lane)].collisions += pick(collisions, lane)
