"""Straight flights, against a ray tracer that sorts the planes that a ray crosses (Siddon's)."""

import itertools
import math
from typing import NamedTuple

import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rtegrad
from rtegrad._kernels.compiling import with_methods
from rtegrad._kernels.continuous import flight, state
from rtegrad._kernels.layout import build_world
from rtegrad._kernels.simd.lanes import WIDTH, lane_bits, pick
from rtegrad._kernels.simd.memory import load, store
from rtegrad._kernels.world import Ends, in_cell_units, load_vectors
from rtegrad._model.measurement import EndParts
from tests.support import slow


class Box(NamedTuple):
    bounds: np.ndarray
    periodic: list[bool]
    sigma: np.ndarray
    absorption: np.ndarray


class Ray(NamedTuple):
    start: np.ndarray
    direction: np.ndarray
    depth: float  # optical, at which it collides
    longest: float


class Flight(NamedTuple):
    ending: str  # "collision", "time" or "wall"
    place: int  # a flat cell, or the number of the face
    point: np.ndarray
    length: float
    absorbed: float
    depth_left: float
    cell_lengths: np.ndarray


def traced(box, ray):
    """The oracle. It unrolls a periodic axis, and finds each piece's cell from its middle."""
    cells, (low, high) = np.array(box.sigma.shape), box.bounds.T
    spacing = (high - low) / cells
    cuts = {0.0, ray.longest}
    for origin, speed in zip((ray.start - low) / spacing, ray.direction / spacing, strict=True):
        first, last = sorted((origin, origin + speed * ray.longest))
        cuts |= {(plane - origin) / speed for plane in range(int(first // 1) + 1, math.ceil(last))}
    lengths, depth = np.zeros(cells), ray.depth

    def ended(ending, place, length):
        point = ray.start + length * ray.direction
        point = np.where(box.periodic, low + (point - low) % (high - low), point)
        return Flight(
            ending, place, point, length, np.sum(lengths * box.absorption), depth, lengths
        )

    for begin, end in itertools.pairwise(sorted(cuts)):
        index = (ray.start + (begin + end) / 2 * ray.direction - low) // spacing
        for axis, count in enumerate(cells):
            if not box.periodic[axis] and not 0 <= index[axis] < count:
                return ended("wall", 2 * axis + (index[axis] > 0), begin)
        cell = tuple(index.astype(int) % cells)
        place, sigma = np.ravel_multi_index(cell, cells), box.sigma[cell]
        if sigma * (end - begin) > depth:
            piece, depth = depth / sigma, 0
            lengths[cell] += piece
            return ended("collision", place, begin + piece)
        lengths[cell] += end - begin
        depth -= sigma * (end - begin)
    return ended("time", place, ray.longest)


@with_methods
class Pieces(NamedTuple):
    """Each lane's length and collisions in each cell. Flights may leap unless it is watching."""

    lengths: np.ndarray
    collisions: np.ndarray
    watching: bool

    def sees_cells(self):
        return self.watching

    def add_pieces(self, piece, amounts):
        for lane in range(WIDTH):
            self.lengths[lane, pick(piece.cells, lane)] += pick(piece.length, lane)
            self.collisions[lane, pick(piece.cells, lane)] += lane_bits(piece.collides) >> lane & 1


@numba.njit(error_model="numpy")
def driver(world, starts, directions, depths, longest, pieces, pause, ends, outcomes):
    position = in_cell_units(world, load_vectors(world, starts, 0))
    paths = state.starting(position, load_vectors(world, directions, 0), load(depths, 0))
    until = load(longest, 0)
    while lane_bits(paths.outcome == state.FLYING):
        paths = flight.fly(world, paths, until, pieces, until, pause)
    state.record(world, paths, ends, 0)
    store(depths, 0, paths.depth)
    store(outcomes, 0, paths.outcome)


def world_of(box):
    boundary = ["periodic" if periodic else "vacuum" for periodic in box.periodic]
    scenario = {
        "domain": {"bounds": box.bounds, "cells": box.sigma.shape, "boundary": boundary},
        "time": {"final": 100},
        "medium": {"sigma": box.sigma, "absorption": box.absorption},
        "initial": {"kind": "point", "position": box.bounds.mean(axis=1)},
    }
    return build_world(rtegrad.load(scenario)._problem)


def flown(world, rays, watching, pause):
    """The kernel's flights of eight rays, each with its collisions in each cell."""
    dimension, size = len(world.axes), len(world.sigma)
    columns = [np.array(np.transpose(part), float, order="C") for part in zip(*rays, strict=True)]
    pieces = Pieces(*np.zeros((2, WIDTH, size)), watching)
    ends, outcomes = Ends.empty(dimension, WIDTH, EndParts()), np.empty(WIDTH)
    driver(world, *columns, pieces, pause, ends, outcomes)
    for lane, outcome in enumerate(outcomes):
        ending = {state.COLLIDED: "collision", state.TIME_UP: "time"}.get(outcome, "wall")
        found = Flight(
            ending,
            ends.places[lane] - size * (ending == "wall"),
            ends.points[:, lane],
            ends.lengths[lane],
            -math.log(ends.survival[lane]),
            columns[2][lane],
            pieces.lengths[lane].reshape(world.cells[:dimension]),
        )
        yield found, pieces.collisions[lane]


def assert_flights_agree(box, world, rays):
    expected = [traced(box, ray) for ray in rays]
    for watching, pause in itertools.product((False, True), repeat=2):
        flights = flown(world, rays, watching, pause)
        for exact, (found, collisions) in zip(expected, flights, strict=True):
            assert (found.ending, found.place) == (exact.ending, exact.place)
            for name in ("point", "length", "absorbed", "depth_left", *["cell_lengths"] * watching):
                assert np.abs(getattr(found, name) - getattr(exact, name)).max() < 1e-9, name
            if watching:
                collided = exact.ending == "collision"
                assert collisions.nonzero()[0].tolist() == [exact.place] * collided
                assert collisions.sum() == collided


def random_rays(box, random):
    """Two of the eight are parallel to an axis or a plane. In 1D a direction is a cosine."""
    dimension, (low, high) = box.sigma.ndim, box.bounds.T
    directions = random.normal(size=(WIDTH, 3 if dimension == 1 else dimension))
    directions[[0, 1], random.integers(dimension, size=2)] = 0
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    return [
        Ray(random.uniform(low, high), one[:dimension], random.exponential(2), random.uniform(0, 5))
        for one in directions
    ]


def random_box(dimension, medium, data, random):
    counts = st.integers(24, 30) if medium == "an inclusion" else st.integers(1, 6)
    cells = data.draw(st.tuples(*[counts] * dimension), "cells")
    periodic = list(data.draw(st.tuples(*[st.booleans()] * dimension), "periodic"))
    low = random.uniform(-3, 3, dimension)
    bounds = np.column_stack([low, low + random.uniform(0.5, 3, dimension)])
    sigma, absorption = (np.full(cells, data.draw(st.sampled_from([0.7, 0.0, 4.0]))) for _ in "sa")
    for values in (sigma, absorption):
        if medium == "rough":
            values += random.exponential(size=cells)
            values *= random.random(cells) > 0.25
        elif medium == "an inclusion":
            values[
                tuple(slice(first, first + 4) for first in random.integers(24, size=dimension))
            ] += 3
    return Box(bounds, periodic, sigma, absorption)


@pytest.mark.parametrize("medium", ["uniform", "rough", "an inclusion"])
@pytest.mark.parametrize("dimension", [slow(1), slow(2), 3])
@settings(max_examples=20, derandomize=True, deadline=None, database=None)
@given(st.data(), st.integers(0, 2**32))
def test_flights_follow_the_ray_tracer(dimension, medium, data, seed):
    random = np.random.default_rng(seed)
    box = random_box(dimension, medium, data, random)
    world = world_of(box)
    assert {"uniform": world.uniform, "an inclusion": world.leaps}.get(medium, True)
    assert_flights_agree(box, world, random_rays(box, random))


@pytest.mark.parametrize(
    ("direction", "depth", "longest", "expected"),
    [
        ((0.6, 0.8), 1.125, 9, ("collision", 1, (0.95, 1.1), 0.75, 0.0875)),
        ((0.6, 0.8), 99, 9, ("wall", 3, (1.625, 2), 1.875, 0.0625 + 0.2 * 5 / 24 + 0.4 * 25 / 24)),
        ((-1, 0), 99, 2.25, ("time", 0, (0.25, 0.5), 2.25, 0.425)),
    ],
)
def test_flights_worked_out_by_hand(direction, depth, longest, expected):
    """Four unit cells, periodic in x, from the middle of the first."""
    sigma = np.array([[1.0, 4], [0, 2]])
    box = Box(np.array([[0, 2], [0, 2]]), [True, False], sigma, np.array([[0.1, 0.2], [0.3, 0.4]]))
    ray = Ray(np.array([0.5, 0.5]), np.array(direction), depth, longest)
    found = traced(box, ray)
    assert found[:2] == expected[:2]
    np.testing.assert_allclose(np.hstack(found[2:5]), np.hstack(expected[2:]), rtol=1e-12)
    assert_flights_agree(box, world_of(box), [ray] * WIDTH)
