"""Where one path starts, and what is written down where it stops."""

import math
from typing import NamedTuple

import numpy as np

from rtegrad._kernels.compiling import inlined
from rtegrad._kernels.simd.lanes import next_number
from rtegrad._kernels.simd.streams import draw, exponential, uniform
from rtegrad._kernels.tissue import bank as rows
from rtegrad._kernels.tissue.bank import Bank
from rtegrad._kernels.tissue.rooms import cell_at, index_in
from rtegrad._kernels.tissue.scene import CLEARANCE_BITS, Scene
from rtegrad._kernels.world import Ends, Particles, face_margin
from rtegrad._model.arrays import Array
from rtegrad._model.measurement import EndParts

# In the roulette, a path's chance to live falls at a third of the rate at which its weight would,
# and the weight makes up the difference. So deep readings are still reached.
_ROULETTE_STEP, _STAKE = 0.75, 0.25
_MARK_DRAW, _ROULETTE_DRAWS = 2, 3  # places in the stream of a particle's key


class Stops(NamedTuple):
    """The states of paths at their ends, or on their way."""

    ends: Ends
    owners: Array  # the particles that they began as
    records: Array  # in the trail
    ages: Array

    @classmethod
    def empty(cls, dimension: int, count: int) -> "Stops":
        owners, records = np.empty((2, count), np.int64)
        return cls(
            Ends.empty(dimension, count, EndParts()), owners, records, np.empty(count, np.float32)
        )


@inlined
def _place(
    scene: Scene, bank: Bank, path: np.uint64, particles: Particles, number: np.uint64, way: float
) -> None:
    """Put a particle in the cell that it heads for, if `way` is 1, or comes from, if it is -1."""
    reals = bank.reals
    for axis in range(scene.dimension):
        at = (particles.points[axis, number] - scene.low[axis]) / (scene.sides[axis] * scene.unit)
        speed, count = particles.directions[axis, number], scene.cells[axis]
        own = math.floor(at - face_margin(at) if speed * way < 0 else at + face_margin(at))
        if scene.periodic[axis] and not 0 <= own < count:
            at, own = at - (own - own % count), own % count
        own = min(max(own, 0), count - 1)
        reals[rows.POSITION + axis, path] = own + 2
        highest = next_number(reals[rows.POSITION + axis, path], -1)
        reals[rows.POSITION + axis, path] = min(max(at + 1, own + 1.0), highest)
        reals[rows.DIRECTION + axis, path] = speed


@inlined
def start(
    scene: Scene,
    bank: Bank,
    path: np.uint64,
    particles: Particles,
    number: np.uint64,
    key: np.uint64,
    mark_spacing: float,
    unit_mass: float,
) -> bool:
    """Set a particle out in a free column. Returns whether it is in the body."""
    reals, words = bank.reals, bank.words
    for axis in range(3):
        reals[rows.POSITION + axis, path], reals[rows.DIRECTION + axis, path] = 1.5, 0.0
    for way in (1.0, -1.0):
        _place(scene, bank, path, particles, number, way)
        words[rows.NEXT_CELL, path] = cell = cell_at(scene, bank, path)
        is_inside = index_in(scene, cell) > 0
        if is_inside:
            break
    if scene.dimension == 1:
        reals[rows.DIRECTION + 1, path] = math.sqrt(max(1 - reals[rows.DIRECTION, path] ** 2, 0.0))
    own = draw(key, np.int64(number))
    rows.seed(bank, path, own)
    delay = particles.delays[number] / scene.unit if len(particles.delays) else 0.0
    reals[rows.DEPTH, path], reals[rows.LENGTH, path] = exponential(uniform(own)), delay
    reals[rows.ABSORBED, path], reals[rows.AGE, path] = 0, 0
    reals[rows.SCORE, path], reals[rows.STAY, path] = 0, 0
    reals[rows.MASS, path] = particles.masses[number] / unit_mass
    reals[rows.UNTIL, path] = min(delay + uniform(draw(own, _MARK_DRAW)) * mark_spacing, scene.end)
    reals[rows.DEEPEST, path] = scene.roulette_depth
    words[rows.OWNER, path], words[rows.RECORD, path] = number, 0
    return is_inside


@inlined
def survives_roulette(scene: Scene, bank: Bank, path: np.uint64, key: np.uint64) -> bool:
    """Its chances are not from the path's stream, so that the absorption changes no path."""
    reals, own = bank.reals, draw(key, np.int64(bank.words[rows.OWNER, path]))
    usual = reals[rows.LENGTH, path] * scene.usual_fading
    while reals[rows.ABSORBED, path] - usual > reals[rows.DEEPEST, path]:
        played = int((reals[rows.DEEPEST, path] - scene.roulette_depth) / (_ROULETTE_STEP - _STAKE))
        if uniform(draw(own, _ROULETTE_DRAWS + played)) >= math.exp(-_STAKE):
            reals[rows.ABSORBED, path] = math.inf
            return False
        reals[rows.ABSORBED, path] -= _STAKE
        reals[rows.DEEPEST, path] += _ROULETTE_STEP - _STAKE
    return True


@inlined
def write_down(
    scene: Scene, bank: Bank, path: np.uint64, face: int, stops: Stops, at: np.uint64
) -> None:
    """`face` is the one that the path leaves by, or negative inside."""
    reals, ends, cell = bank.reals, stops.ends, 0
    for axis in range(scene.dimension):
        coordinate = reals[rows.POSITION + axis, path] - 1.0
        if face // 2 == axis:
            coordinate = face % 2 * scene.cells[axis]
        ends.points[axis, at] = scene.low[axis] + coordinate * (scene.sides[axis] * scene.unit)
        ends.directions[axis, at] = reals[rows.DIRECTION + axis, path]
        cell = cell * scene.cells[axis] + min(int(coordinate), scene.cells[axis] - 1)
    host = scene.hosts[scene.words[cell] >> CLEARANCE_BITS] if len(scene.hosts) else -1
    place = len(scene.words) - 1 + face if face >= 0 else host if host >= 0 else cell
    ends.places[at], ends.survival[at] = place, math.exp(-np.float64(reals[rows.ABSORBED, path]))
    ends.lengths[at] = min(reals[rows.LENGTH, path], scene.end) * scene.unit
    stops.owners[at], stops.records[at] = (
        bank.words[rows.OWNER, path],
        bank.words[rows.RECORD, path],
    )
    stops.ages[at] = reals[rows.AGE, path]
