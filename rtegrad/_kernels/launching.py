"""Drawing particles from a source."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rtegrad._kernels.compiling import kernel
from rtegrad._kernels.scattering import direction_at
from rtegrad._kernels.simd.lanes import WIDTH, lane_numbers, to_index
from rtegrad._kernels.simd.memory import aligned, store
from rtegrad._kernels.simd.streams import GAMMA, draw, uniform
from rtegrad._kernels.tallies import weigh
from rtegrad._kernels.world import Particles, World
from rtegrad._model import beams, velocity
from rtegrad._model.arrays import Array
from rtegrad._model.fields.field import Field, PointValues
from rtegrad._model.fields.source_map import SourceMap, map_source
from rtegrad._model.grid import Grid
from rtegrad._model.outline import smooth_body_of
from rtegrad._model.smooth_body import SmoothBody
from rtegrad._model.sources import BeamSource, FieldSource, PointSource, Source
from rtegrad._model.surface import Surface

# 2^64 over the plastic number and over its square: in two coordinates, what GAMMA is in one.
_PLASTIC = (np.uint64(0xC13FA9A902A6328F), np.uint64(0x91E10DA5C79E7B1D))
_BLOCK = 512  # points that are drawn together, in the first-level cache


class Launch(NamedTuple):
    particles: Particles
    mass: float  # with the next two, which no particle carries
    specular: float = 0.0
    missed: float = 0.0  # the body


class BoxTable(NamedTuple):
    """Boxes laid end to end on [0, 1], each as long as its probability."""

    axes: tuple[int, ...]
    ends: Array
    rows: Array  # for each box: its low corner, its sizes, and its volume over its probability


@dataclass(frozen=True, eq=False)
class FieldLauncher:
    field: PointValues
    boxes: BoxTable  # of positions, and of the direction's coordinates if f_in depends on them
    mass: float | None

    def launch(self, world: World, keys: Array, count: int) -> Launch:
        dimension, drawn = len(world.axes), _padded(count)
        rows = aligned(2 * dimension + 1, drawn)
        points, directions, masses = rows[:dimension], rows[dimension:-1], rows[-1]
        coordinates = rows[: len(self.boxes.axes)]
        _draw_points(self.boxes, keys[0], coordinates, masses, np.empty(_BLOCK, np.int64))
        if len(coordinates) == dimension:
            total = weigh(masses, self.field(points))
            _draw_directions(world, keys[1], directions)
        else:
            directions[:] = velocity.directions_at(dimension, coordinates[dimension:])
            total = weigh(masses, self.field(points, directions))
        scale = velocity.measure(dimension) * count / drawn
        if self.mass is not None and count >= 16 and total > 0:
            scale = self.mass * count / total
        masses *= scale
        return Launch(Particles(points, directions, masses), total * scale)


@dataclass(frozen=True, eq=False)
class PointLauncher:
    source: PointSource

    def launch(self, world: World, keys: Array, count: int) -> Launch:
        drawn, total = _padded(count), self.source.mass * count
        points = np.repeat(np.array(self.source.position, dtype=float)[:, None], drawn, axis=1)
        _draw_directions(world, keys[1], directions := aligned(len(points), drawn))
        return Launch(Particles(points, directions, np.full(drawn, total / drawn)), total)


@dataclass(frozen=True, eq=False)
class BeamLauncher:
    beam: BeamSource
    surface: Surface

    def launch(self, world: World, keys: Array, count: int) -> Launch:
        beam, surface, drawn = self.beam, self.surface, _padded(count)
        total = beam.mass * count
        if not (beam.breadth or beam.divergence):
            rays = [np.repeat(one, drawn, axis=-1) for one in self._only_ray]
        else:
            points, directions = beams.draw_rays(beam, surface.grid, drawn, keys[0])
            if not (beam.gaussian or world.is_tissue):  # nothing is in its way
                masses = np.full(drawn, total / drawn)
                return Launch(Particles(surface.wrapped(points), directions, masses), total)
            rays = list(beams.enter(beam, surface, points, directions))
        points, directions, delays, entering, reflected = map(np.ascontiguousarray, rays)
        particles = Particles(points, directions, entering * (total / drawn), delays)
        missed = float(np.mean(entering + reflected == 0))
        return Launch(particles, total, total * float(reflected.mean()), total * missed)

    @functools.cached_property
    def _only_ray(self) -> beams.Rays:
        ray = beams.draw_rays(self.beam, self.surface.grid, 1, np.uint64(0))
        return beams.enter(self.beam, self.surface, *ray)


@dataclass(frozen=True, eq=False)
class TrimmedLauncher:
    """The walk takes all of a cut cell for the body, so what starts beyond a plane is taken out."""

    whole: FieldLauncher
    smooth: SmoothBody

    def launch(self, world: World, keys: Array, count: int) -> Launch:
        particles, mass, *_ = self.whole.launch(world, keys, count)
        lost = particles.masses * self.smooth.is_beyond(particles.points, particles.directions)
        return Launch(
            particles._replace(masses=particles.masses - lost), mass, 0, float(lost.sum())
        )


def build_launcher(
    source: Source, surface: Surface
) -> FieldLauncher | TrimmedLauncher | PointLauncher | BeamLauncher:
    """A launch of `count` fills whole lanes. Its mass estimates `count` times the source's."""
    if isinstance(source, FieldSource):
        launcher, smooth = _field_launcher(source.field, surface.grid), smooth_body_of(surface)
        return launcher if smooth is None else TrimmedLauncher(launcher, smooth)
    return (
        BeamLauncher(source, surface) if isinstance(source, BeamSource) else PointLauncher(source)
    )


@functools.lru_cache(maxsize=8)
def _field_launcher(field: Field, grid: Grid) -> FieldLauncher:
    found = map_source(field, grid)
    assert found is not None  # loading refuses a source with no mass
    return FieldLauncher(field.for_sampling(), _box_table(found, grid), found.mass)


def _padded(count: int) -> int:
    return count + -count % WIDTH


def _box_table(boxes: SourceMap, grid: Grid) -> BoxTable:
    angles = (0, len(boxes.low) - grid.dimension)
    low, extent = np.pad(grid.low, angles), np.pad(grid.extent, angles, constant_values=1)
    size = boxes.size * extent[:, None]
    corner = low[:, None] + boxes.low * extent[:, None]
    rows = np.vstack([corner, size, size.prod(axis=0) / boxes.probability])
    ends = np.cumsum(boxes.probability)
    ends[-1] = np.inf
    return BoxTable(tuple(range(len(low))), ends, np.ascontiguousarray(rows.T))


@kernel
def _draw_points(
    table: BoxTable, key: np.uint64, points: Array, shares: Array, marks: Array
) -> None:
    """Systematic sampling: point n is in the box at (n + offset) / count. `marks` is scratch."""
    axes, count = len(table.axes), len(shares)
    offset, box = uniform(draw(key, axes)), 0
    for first in range(0, count, len(marks)):
        size = min(len(marks), count - first)
        for n in range(size):
            marks[n] = 0
        for marked in range(box, len(table.ends)):
            following = table.ends[np.uint64(marked)] * count + offset
            if following >= first + size:
                break
            marks[np.uint64(np.int64(following) - first)] = marked + 1
        for axis in range(axes):
            streams = draw(key, axis) + to_index(lane_numbers()) * GAMMA
            for n in range(first, first + size, WIDTH):
                store(points, axis * count + n, uniform(draw(streams, n)))
        for n in range(size):
            box = max(box, marks[n])
            row, at = table.rows[np.uint64(box)], np.uint64(first + n)
            for axis in range(axes):
                points[axis, at] = row[axis] + row[axes + axis] * points[axis, at]
            shares[at] = row[2 * axes]


@kernel
def _draw_directions(world: World, key: np.uint64, directions: Array) -> None:
    """A Kronecker sequence under a random shift, so that neighbours head different ways."""
    count = directions.shape[1]
    steps = _PLASTIC if len(world.axes) == 3 else (GAMMA, GAMMA)
    for n in range(0, count, WIDTH):
        numbers = to_index(lane_numbers() + n)
        first = uniform(numbers * steps[0] + draw(key, 0))
        direction = direction_at(world, first, uniform(numbers * steps[1] + draw(key, 1)))
        for axis in range(len(world.axes)):
            store(directions, axis * count + n, direction[axis])
