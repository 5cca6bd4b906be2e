"""How one path gets from room to room: Fresnel's and Snell's laws, mirrors, and periodic faces.

A path crosses one face at a time, so it is always in a cell of its own index. These functions
avoid branches, which the processor could not predict.
"""

import math
from typing import NamedTuple

import numpy as np

from rtegrad._kernels.compiling import inlined
from rtegrad._kernels.tissue import bank as rows
from rtegrad._kernels.tissue.bank import Bank
from rtegrad._kernels.tissue.flight import AT_PLANE
from rtegrad._kernels.tissue.scene import (
    ABSORPTION,
    ANISOTROPY,
    CLEARANCE_BITS,
    INDEX,
    SIGMA,
    Scene,
)

LEFT = -math.inf  # the UNTIL of a path that has left


class Strides(NamedTuple):
    """How far a piece may go."""

    leaping_sigma: float  # from which a room may be larger than a cell
    absorbing_rate: float  # the fewest pieces to an absorbing depth
    optical_rate: float  # and to an optical length


@inlined
def cell_at(scene: Scene, bank: Bank, path: np.uint64) -> np.uint64:
    cell = np.int64(0)
    for axis in range(3):
        cell = cell * scene.cells[axis] + np.int64(bank.reals[rows.POSITION + axis, path]) - 1
    return np.uint64(cell)


@inlined
def material_in(scene: Scene, cell: np.uint64) -> np.uint64:
    return np.uint64(scene.words[cell]) >> np.uint64(CLEARANCE_BITS)


@inlined
def index_in(scene: Scene, cell: np.uint64) -> float:
    return scene.table[material_in(scene, cell), INDEX]


@inlined
def enter(scene: Scene, strides: Strides, bank: Bank, path: np.uint64) -> None:
    """Give a path the room around its next cell, and that room's material."""
    reals, cell = bank.reals, np.uint64(bank.words[rows.NEXT_CELL, path])
    word = np.uint64(scene.words[cell])
    material = word >> np.uint64(CLEARANCE_BITS)
    sigma, absorption = scene.table[material, SIGMA], scene.table[material, ABSORPTION]
    index, clearance = scene.table[material, INDEX], word & np.uint64(2**CLEARANCE_BITS - 1)
    reach = np.uint64(clearance + np.uint64(1) if sigma >= strides.leaping_sigma else 0)
    for axis in range(3):
        own = np.uint64(np.int64(reals[rows.POSITION + axis, path]))
        reals[rows.LOW + axis, path] = scene.rooms[own, reach, axis]
        reals[rows.LAST + axis, path] = scene.rooms[own, reach, 3 + axis]
    reals[rows.SIGMA, path], reals[rows.ABSORPTION, path] = sigma, absorption
    reals[rows.INDEX, path], reals[rows.ANISOTROPY, path] = index, scene.table[material, ANISOTROPY]
    rate = absorption * strides.absorbing_rate + index * strides.optical_rate
    reals[rows.LONGEST, path] = 1 / rate
    if len(scene.hosts) and scene.hosts[material] >= 0:
        cell = np.uint64(scene.hosts[material])
    bank.words[rows.MATERIAL, path], bank.words[rows.CELL, path] = material, cell


@inlined
def _passes(bank: Bank, path: np.uint64, normal: tuple[float, ...], beyond: float) -> bool:
    """Refract or reflect a path at a surface that it heads out of. An index of 0 is a mirror."""
    reals, cosine = bank.reals, 0.0
    for axis in range(3):
        cosine += normal[axis] * reals[rows.DIRECTION + axis, path]
    ratio = np.float64(reals[rows.INDEX, path]) / abs(np.float64(beyond))
    square = 1 - ratio * ratio + ratio * ratio * cosine * cosine
    refracted = math.sqrt(max(square, 0.0))
    # Fresnel's reflectance of unpolarized light, over a common denominator.
    across, within = ratio * cosine + refracted, ratio * refracted + cosine
    reflected = ((across - 2 * refracted) * within) ** 2 + ((within - 2 * cosine) * across) ** 2
    passes = (square > 0) & (2 * rows.chance(bank, path) * (across * within) ** 2 >= reflected)
    kept = ratio if passes else 1.0
    pushed = (refracted if passes else -cosine) - kept * cosine
    for axis in range(3):
        along = reals[rows.DIRECTION + axis, path]
        reals[rows.DIRECTION + axis, path] = kept * along + pushed * normal[axis]
    return bool(passes)


@inlined
def meet(scene: Scene, bank: Bank, path: np.uint64) -> bool:
    """Take a path through a surface, or reflect it. Returns whether it enters another room.

    A path that leaves gets the face as its ENDING, where label 0 follows the box's last face.
    """
    reals, axis = bank.reals, np.uint64(np.int64(bank.reals[rows.ENDING, path]))
    outside, face = np.uint64(len(scene.words) - 1), 2 * scene.dimension
    cell, is_forward = np.uint64(bank.words[rows.NEXT_CELL, path]), False
    if axis == AT_PLANE:
        plane = scene.planes[bank.words[rows.MATERIAL, path]]
        normal = (np.float64(plane[0]), np.float64(plane[1]), np.float64(plane[2]))
    else:
        is_forward = reals[np.uint64(rows.DIRECTION) + axis, path] > 0
        face = 2 * np.int64(axis) + is_forward if cell == outside else face
        sign = 2.0 * is_forward - 1
        normal = (sign * (axis == 0), sign * (axis == 1), sign * (axis == 2))
    beyond = index_in(scene, cell) * (not scene.mirrors[face])
    passes = _passes(bank, path, normal, beyond)
    enters, leaves = passes & (beyond > 0), passes & (beyond < 0)
    if axis != AT_PLANE:
        wall, row = rows.LOW + (rows.LAST - rows.LOW) * is_forward, np.uint64(rows.POSITION) + axis
        reals[row, path] = reals[row if enters else np.uint64(wall) + axis, path]
    reals[rows.ENDING, path] = face
    reals[rows.UNTIL, path] = LEFT if leaves else reals[rows.UNTIL, path]
    return bool(enters)
