"""The trail: what each path did in each cell, for tracing it back once its payoff is known.

A record is one stay in a cell, and names the record before it. The copies of a path share the
records from before it was split. Record 0 stands before all paths.
"""

import numpy as np

from rtegrad._kernels.compiling import inlined, kernel
from rtegrad._kernels.simd.lanes import like, where
from rtegrad._kernels.simd.memory import WIDE
from rtegrad._kernels.tissue import bank as rows
from rtegrad._kernels.tissue.bank import Bank, get, put
from rtegrad._model.arrays import Array

# The derivatives of the logarithm of a path's payoff are `score` in sigma, and minus `length` in
# the absorption. Both are in the scene's unit.
RECORD = np.dtype(
    [("cell", np.uint32), ("previous", np.uint32), ("score", float), ("length", float)]
)


@inlined
def count_pieces(bank: Bank, low: int, high: int, sigma_row: int) -> None:
    """Add each piece to its path's stay. The shortcut's rate is sigma times a constant."""
    reals = bank.reals
    for first in range(low, high, WIDE):
        piece, sigma = get(reals, rows.PIECE, first), get(reals, rows.SIGMA, first)
        excess = where(get(reals, rows.DEPTH, first) == 0, like(piece, 1), 0)
        excess -= get(reals, sigma_row, first) * piece
        score = get(reals, rows.SCORE, first) + where(sigma > 0, excess / sigma, 0 - piece)
        put(reals, rows.SCORE, first, score)
        put(reals, rows.STAY, first, get(reals, rows.STAY, first) + piece)


@inlined
def write_record(trail: Array, number: int, bank: Bank, path: np.uint64) -> None:
    record, reals, words = trail[np.uint64(number)], bank.reals, bank.words
    record.cell, record.previous = words[rows.CELL, path], words[rows.RECORD, path]
    record.score, record.length = reals[rows.SCORE, path], reals[rows.STAY, path]
    words[rows.RECORD, path], reals[rows.SCORE, path], reals[rows.STAY, path] = number, 0, 0


@kernel
def score_all(trail: Array, payoffs: Array, derivatives: Array) -> None:
    """Add the derivatives of the `payoffs`, one for each record, which are used up.

    `derivatives` is shaped (cells, sigma and absorption).
    """
    for number in range(len(payoffs) - 1, 0, -1):
        payoff = payoffs[number]
        if payoff:
            record = trail[np.uint64(number)]
            payoffs[record.previous] += payoff
            derivatives[record.cell, 0] += payoff * record.score
            derivatives[record.cell, 1] -= payoff * record.length


@kernel
def score_hits(
    trail: Array, records: Array, amounts: Array, patches: Array, rows: Array, derivatives: Array
) -> None:
    """Add the derivatives of the amounts, shaped (hits, readings), whose trails end at `records`.

    `derivatives` is shaped (rows, sigma and absorption, readings). Each cell has a patch, and each
    patch a row.
    """
    for hit in range(len(records)):
        own, first, last = amounts[hit], 0, amounts.shape[1]
        while first < last and own[first] == 0:
            first += 1
        while first < last and own[last - 1] == 0:
            last -= 1
        number = np.uint64(records[hit] if first < last else 0)
        while number:
            record = trail[number]
            row = np.uint64(rows[np.uint64(patches[record.cell])])
            for reading in range(np.uint64(first), np.uint64(last)):
                derivatives[row, 0, reading] += own[reading] * record.score
                derivatives[row, 1, reading] -= own[reading] * record.length
            number = np.uint64(record.previous)
