"""Points and rays in a body whose surface is smooth."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rtegrad._model.arrays import Array
from rtegrad._model.cuts import Cuts
from rtegrad._model.grid import FACE_TOLERANCE
from rtegrad._model.medium import Medium
from rtegrad._model.surface import Surface


class Sights(NamedTuple):
    """What rays find in the cells that they head for."""

    in_envelope: Array
    is_inside: Array
    normals: Array  # outward; 0 without a plane
    depths: Array  # under the plane; infinite without one
    rates: Array  # at which they rise to it
    offsets: Array  # from the cell's low corner


class Landings(NamedTuple):
    flown: Array  # infinite for a ray that misses
    normals: Array  # outward; 0 for a ray that starts inside
    on_planes: Array  # and not on faces that were kept


@dataclass(frozen=True, eq=False)
class SmoothBody:
    """It is what lies in the envelope's cells and under their planes. Arrays are as `Surface`'s."""

    cuts: Cuts
    envelope: Surface  # of the body's cells and the cut ones of label 0

    @classmethod
    def of(cls, surface: Surface, cuts: Cuts) -> "SmoothBody":
        assert surface.medium.body is not None
        cells = surface.medium.body.copy()
        cells.flat[cuts.cells] = True
        return cls(cuts, Surface(surface.grid, Medium(np.zeros(()), labels=cells)))

    def hosts(self, points: Array, directions: Array) -> Array:
        """The flat index of the cell that each point counts as."""
        envelope = self.envelope
        cells = np.ravel_multi_index(envelope.cells(points, directions), envelope.grid.cells)
        numbers = self.cuts.find(cells)
        return np.where(numbers < 0, cells, self.cuts.hosts[numbers])

    def look(self, points: Array, directions: Array) -> Sights:
        grid, spacing = self.envelope.grid, self.cuts.spacing[:, None]
        indices, counts = self.envelope.indices(points, directions), np.c_[list(grid.cells)]
        offsets = points - grid.low[:, None] - indices * spacing
        cells = np.ravel_multi_index(tuple(indices.astype(int)), grid.cells, mode="clip")
        in_envelope = np.take(np.asarray(self.envelope.medium.labels), cells)
        if len(far := np.flatnonzero(((indices < 0) | (indices >= counts)).any(axis=0))):
            rays = points[:, far], directions[:, far]
            cells[far] = np.ravel_multi_index(self.envelope.cells(*rays), grid.cells)
            in_envelope[far] = self.envelope.holds(*rays)
        numbers = self.cuts.find(cells)
        is_cut = (numbers >= 0) & in_envelope
        normals, heights = self.cuts.normals.take(numbers, axis=1), self.cuts.heights[numbers]
        normals *= is_cut
        for axis in {face // 2 for face in grid.mirrors}:
            images = far[indices[axis, far] // grid.cells[axis] % 2 == 1]
            heights[images] -= normals[axis, images] * spacing[axis]
            normals[axis, images] *= -1
        depths = np.where(is_cut, heights - np.einsum("an,an->n", normals, offsets), np.inf)
        rates = np.einsum("an,an->n", normals, directions)
        # A point on its plane is on the side that it heads for.
        is_inside = in_envelope & (depths > np.copysign(self._tolerance, rates))
        return Sights(in_envelope, is_inside, normals, depths, rates, offsets)

    def is_beyond(self, points: Array, directions: Array) -> Array:
        """Whether each point is in the part of a cut cell that is outside the body."""
        return self.look(points, directions).depths < 0

    def holds(self, points: Array, directions: Array) -> Array:
        return self.look(points, directions).is_inside

    def way_out(self, points: Array, directions: Array, limit: float) -> Array:
        """How far each ray flies until it is out of the body; infinite if beyond the limit."""
        flown, rays = np.zeros(points.shape[1]), np.arange(points.shape[1])
        for _ in range(self._most_steps):
            sights = self.look(points, directions)
            steps, meets = self._step(sights, directions)
            flown[rays] += steps * sights.is_inside
            going = sights.is_inside & ~meets & (flown[rays] <= limit)
            if not (rays := rays[going]).size:
                break
            points, directions = _of(going, points + directions * steps, directions)
        flown[rays] = np.inf
        return np.where(flown <= limit, flown, np.inf)

    def land(self, points: Array, directions: Array) -> Landings:
        """Where each ray gets into the body, by the plane or the face that it would leave by."""
        count, behind = points.shape[1], self.look(points, -directions)
        flown, normals, on_planes = np.zeros(count), behind.normals, np.ones(count, bool)
        rays, was_within = np.arange(count), behind.in_envelope
        for _ in range(self._most_steps):
            sights = self.look(points, directions)
            steps, meets = self._step(sights, directions)
            if len(away := np.flatnonzero(~sights.in_envelope)):
                steps[away] = self.envelope.distances(
                    points[:, away], directions[:, away], leaving=False
                )[0]
            steps[sights.is_inside] = 0
            flown[rays] += steps
            # Planes do not quite meet, so a ray may get in between two. It keeps the last normal.
            is_cut = np.isfinite(sights.depths)
            normals[:, rays[is_cut]] = sights.normals[:, is_cut]
            by_face = sights.is_inside & ~was_within & (sights.depths > self._tolerance)
            if by_face.any():
                normals[:, rays[by_face]] = self._faces(*_of(by_face, points, directions))
                on_planes[rays[by_face]] = False
            going = ~(sights.is_inside | meets) & np.isfinite(steps)
            if not (rays := rays[going]).size:
                break
            points, directions, was_within = _of(going, points, directions, sights.in_envelope)
            points += directions * steps[going]
        flown[rays] = np.inf
        normals *= ~(behind.is_inside & (flown == 0))
        return Landings(flown, normals, on_planes & np.isfinite(flown) & normals.any(axis=0))

    @property
    def _tolerance(self) -> float:
        return FACE_TOLERANCE * float(self.cuts.spacing.max())

    @property
    def _most_steps(self) -> int:
        """Enough, but for a ray that only circles."""
        return 4 * sum(self.envelope.grid.cells)

    def _faces(self, points: Array, directions: Array) -> Array:
        """The outward normals of the envelope's faces, where rays enter by them."""
        axes = self.envelope.distances(points, directions, leaving=False)[1]
        return -np.sign(directions) * (np.arange(len(points))[:, None] == axes)

    def _step(self, sights: Sights, directions: Array) -> tuple[Array, Array]:
        """The way to the cell's wall or through its plane, and whether the plane comes first."""
        gaps: Array = (directions > 0) * self.cuts.spacing[:, None] - sights.offsets
        with np.errstate(divide="ignore", invalid="ignore"):
            to_wall = np.where(directions == 0, math.inf, gaps / directions).min(axis=0)
            to_plane = sights.depths / sights.rates
        meets = (to_plane > 0) & (to_plane < to_wall) & (np.abs(sights.depths) > self._tolerance)
        return np.where(meets, to_plane, to_wall), meets


def _of(chosen: Array, *arrays: Array) -> list[Array]:
    """Each array's entries for the chosen rays."""
    numbers = np.flatnonzero(chosen)
    return [one.take(numbers, axis=-1) for one in arrays]
