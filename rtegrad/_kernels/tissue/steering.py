"""Steering paths to where they matter: weight windows, and the similarity shortcut.

A path's standing is its weight times its importance. Splitting and roulette keep that near 1.

An old path may take the shortcut. It then turns by one fixed angle, at the rate that keeps
sigma (1 - g) and sigma (1 - g^2). So harmonics up to degree 2 decay as they should, with seven
times fewer collisions at g = 0.9.
"""

import math
from typing import NamedTuple

import numpy as np

from rtegrad._kernels.compiling import inlined
from rtegrad._kernels.simd.lanes import Lanes, where
from rtegrad._kernels.simd.memory import WIDE
from rtegrad._kernels.simd.streams import draw, exponential, uniform
from rtegrad._kernels.tissue import bank as rows
from rtegrad._kernels.tissue.bank import CAPACITY, GROUP, Bank, get, put
from rtegrad._kernels.tissue.scene import Scene
from rtegrad._model.arrays import Array

LEAST_ANISOTROPY = 0.6  # below it the shortcut would save little
_LOWEST, _HIGHEST = math.log(0.4), math.log(2.2)  # the window, as logarithms of the standing
_MOST_COPIES = 16
_LOGARITHMS = np.log(np.maximum(np.arange(_MOST_COPIES + 1), 1))


class Guide(NamedTuple):
    patches: Array  # of each cell; empty if paths are not steered
    # For each patch: the logarithm of its importance, the age from which a path may take the
    # shortcut there, and its row of the moments.
    table: Array
    growth: float  # importance rises as exp(growth * optical length), for the sake of late gates


@inlined
def choose_rates(scene: Scene, bank: Bank, low: int, high: int) -> None:
    """Slow the collisions of the paths that take the shortcut."""
    reals = bank.reals
    for first in range(low, high, WIDE):
        sigma, g = get(reals, rows.SIGMA, first), get(reals, rows.ANISOTROPY, first)
        is_old = (get(reals, rows.AGE, first) > get(reals, rows.YOUTH, first)) & (
            g > LEAST_ANISOTROPY
        )
        cosine = (g - 1) * 0.5 if scene.dimension == 2 else (2 * g - 1) * (1 / 3)
        put(reals, rows.FIXED_COSINE, first, where(is_old, cosine, 1))
        put(reals, rows.RATE, first, where(is_old, sigma * (1 - g) / (1 - cosine), sigma))


@inlined
def look_up(guide: Guide, bank: Bank, path: np.uint64) -> None:
    """Read the guide for the cell that a path has entered."""
    patch = np.uint64(guide.patches[bank.words[rows.CELL, path]])
    bank.reals[rows.IMPORTANCE, path] = guide.table[patch, 0]
    bank.reals[rows.YOUTH, path] = guide.table[patch, 1]
    bank.words[rows.MOMENTS_ROW, path] = np.int64(guide.table[patch, 2])


@inlined
def outside_window(guide: Guide, bank: Bank, first: int) -> Lanes:
    standing = get(bank.reals, rows.IMPORTANCE, first) - get(bank.reals, rows.ABSORBED, first)
    standing += get(bank.reals, rows.LENGTH, first) * guide.growth
    return (standing < _LOWEST) | (standing > _HIGHEST)


@inlined
def apply_window(guide: Guide, bank: Bank, path: np.uint64, live: int) -> int:
    """Split a path, or play roulette with it. Returns how many paths it has become."""
    reals = bank.reals
    logarithm = reals[rows.IMPORTANCE, path] - reals[rows.ABSORBED, path]
    logarithm += reals[rows.LENGTH, path] * guide.growth
    standing = math.exp(logarithm)
    if standing < 1:
        reals[rows.ABSORBED, path] += logarithm
        return int(rows.chance(bank, path) < standing)
    copies = min(int(min(standing + 0.5, _MOST_COPIES)), CAPACITY - GROUP - live + 1)
    reals[rows.ABSORBED, path] += _LOGARITHMS[copies]
    key = rows.key_of(bank, path)
    rows.seed(bank, path, key)
    for new in range(np.uint64(live), np.uint64(live + copies - 1)):
        key = draw(key, 2)
        rows.copy(bank, path, new)
        rows.seed(bank, new, key)
        reals[rows.DEPTH, new] = exponential(uniform(key))
    return copies
