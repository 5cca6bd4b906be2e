"""How one path gets from room to room: Fresnel's and Snell's laws, mirrors, and periodic faces.

A path crosses one face at a time, so it is always in a cell of its own index.
"""

import math
from typing import NamedTuple

import numpy as np

from rtegrad._kernels.compiling import inlined
from rtegrad._kernels.simd.lanes import just_below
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

STAYS = -1  # in place of the face by which a path leaves; label 0 follows the box's last face


class Strides(NamedTuple):
    """How far a piece may go."""

    leaping_sigma: float  # from which a room may be larger than a cell
    absorbing_rate: float  # the fewest pieces to an absorbing depth
    optical_rate: float  # and to an optical length


@inlined
def fresnel(ratio: float, cosine: float) -> tuple[float, float]:
    """Unpolarized light's reflectance, and the refracted cosine. `ratio` is n1 / n2."""
    refracted = math.sqrt(max(1 - ratio * ratio + ratio * ratio * cosine * cosine, 0.0))
    across = (ratio * cosine - refracted) / (ratio * cosine + refracted)
    within = (ratio * refracted - cosine) / (ratio * refracted + cosine)
    return (across * across + within * within) * 0.5, refracted


@inlined
def _cell_at(scene: Scene, bank: Bank, path: np.uint64) -> np.uint64:
    cell = np.int64(0)
    for axis in range(3):
        cell = cell * scene.cells[axis] + np.int64(bank.reals[rows.POSITION + axis, path]) - 1
    return np.uint64(cell)


@inlined
def index_at(scene: Scene, bank: Bank, path: np.uint64) -> float:
    return scene.table[scene.words[_cell_at(scene, bank, path)] >> CLEARANCE_BITS, INDEX]


@inlined
def enter(scene: Scene, strides: Strides, bank: Bank, path: np.uint64) -> None:
    """Give a path the room around its cell, and that room's material."""
    reals, cell = bank.reals, _cell_at(scene, bank, path)
    word = np.uint64(scene.words[cell])
    material = word >> np.uint64(CLEARANCE_BITS)
    sigma, absorption = scene.table[material, SIGMA], scene.table[material, ABSORPTION]
    index, leaps = scene.table[material, INDEX], sigma >= strides.leaping_sigma
    clearance = np.int64(word) & 2**CLEARANCE_BITS - 1
    for axis in range(3):
        reach = max(clearance, scene.least_clearances[axis]) * leaps
        own = np.int64(reals[rows.POSITION + axis, path])
        reals[rows.LOW + axis, path] = max(own - reach, 1)
        reals[rows.HIGH + axis, path] = min(own + reach, scene.cells[axis]) + 1
        reals[rows.LAST + axis, path] = just_below(reals[rows.HIGH + axis, path])
    reals[rows.SIGMA, path], reals[rows.ABSORPTION, path] = sigma, absorption
    reals[rows.INDEX, path], reals[rows.ANISOTROPY, path] = index, scene.table[material, ANISOTROPY]
    reals[rows.LONGEST, path] = 1 / (
        absorption * strides.absorbing_rate + index * strides.optical_rate
    )
    if len(scene.hosts) and scene.hosts[material] >= 0:
        cell = np.uint64(scene.hosts[material])
    bank.words[rows.MATERIAL, path], bank.words[rows.CELL, path] = material, cell


@inlined
def _put_at_face(bank: Bank, path: np.uint64, axis: np.uint64, face: float, is_below: bool) -> None:
    row = np.uint64(rows.POSITION) + axis
    bank.reals[row, path] = face
    on_face = bank.reals[row, path]
    bank.reals[row, path] = just_below(on_face) if is_below else on_face


@inlined
def _passes(bank: Bank, path: np.uint64, normal: tuple[float, ...], beyond: float) -> bool:
    """Refract or reflect a path at a surface that it heads out of. An index of 0 is a mirror."""
    reals, cosine = bank.reals, 0.0
    for axis in range(3):
        cosine += normal[axis] * reals[rows.DIRECTION + axis, path]
    ratio = np.float64(reals[rows.INDEX, path]) / abs(np.float64(beyond))
    reflectance, refracted = fresnel(ratio, cosine)
    passes = beyond != 0 and rows.chance(bank, path) >= reflectance
    kept, pushed = (ratio, refracted - ratio * cosine) if passes else (1.0, -2 * cosine)
    for axis in range(3):
        reals[rows.DIRECTION + axis, path] = (
            kept * reals[rows.DIRECTION + axis, path] + pushed * normal[axis]
        )
    return passes


@inlined
def cross(scene: Scene, strides: Strides, bank: Bank, path: np.uint64) -> int:
    """Take a path on from a wall or a plane. Returns the face by which it leaves, or STAYS."""
    reals, axis = bank.reals, np.uint64(np.int64(bank.reals[rows.ENDING, path]))
    beyond, exit_face = scene.table[len(scene.table) - 1, INDEX], 2 * scene.dimension
    face, is_forward = 0.0, False
    if axis == AT_PLANE:
        plane = scene.planes[bank.words[rows.MATERIAL, path]]
        normal = (np.float64(plane[0]), np.float64(plane[1]), np.float64(plane[2]))
    else:
        is_forward = reals[np.uint64(rows.DIRECTION) + axis, path] > 0
        face = reals[np.uint64(rows.HIGH if is_forward else rows.LOW) + axis, path]
        last = scene.last_faces[axis]
        is_end = (face == 1) | (face == last)
        if is_end and not scene.periodic[axis]:
            exit_face = 2 * np.int64(axis) + is_forward
            beyond *= not scene.mirrors[exit_face]
        else:
            _put_at_face(bank, path, axis, last + 1 - face if is_end else face, not is_forward)
            beyond = index_at(scene, bank, path)
        sign = 1.0 if is_forward else -1.0
        normal = (sign * (axis == 0), sign * (axis == 1), sign * (axis == 2))
    if beyond != reals[rows.INDEX, path]:
        passes = _passes(bank, path, normal, beyond)
        if not passes or beyond < 0:
            if axis != AT_PLANE:
                _put_at_face(bank, path, axis, face, is_forward)
            return exit_face if passes else STAYS
    enter(scene, strides, bank, path)
    return STAYS
