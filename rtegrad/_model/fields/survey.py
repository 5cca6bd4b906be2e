"""Finds a field's features, by halving boxes of position and direction.

Probes can miss a feature. A formula's bounds cannot, and say how much a box may still hide. A
function has none, so points are scattered over all the boxes, and then around what they find.
"""

import functools
import math

import numpy as np

from rtegrad._model import velocity
from rtegrad._model.arrays import Array, gauss_rule, lattice
from rtegrad._model.fields.field import Field
from rtegrad._model.fields.ranges import Range
from rtegrad._model.grid import Grid

MOST_ROUNDS = 400
_SCATTERED = 2**20  # points that search a function
_MOST_CLUES = 2**13
_BLOCK = 2**15  # points at a time, which stay in the cache
_SMALLEST = 1e-11  # a side that is not halved
_SCAN = np.array([0.02, 0.3, 0.7, 0.98, -0.4, -0.05, 1.05, 1.4])  # through a box, and past it


class Survey:
    """A tree of boxes in the unit cube, which stands for the grid's box and its directions.

    The roots are `counts` even boxes. With `lean`, they get fewer probes.
    """

    def __init__(
        self, field: Field, grid: Grid, counts: tuple[int, ...], splits: int, lean: bool = False
    ) -> None:
        self.field, self.grid, self.counts = field, grid, counts
        self.roots = self.count = math.prod(counts)
        self.room = room = self.roots + 2 * splits
        self.batch = max(splits // 16, 1)
        self.low, self.size, self._focus = np.empty((3, len(counts), room))
        # `hidden` is how far the field may go beyond what the probes saw.
        self.volume, self.mean, self.error, self.peak, self.trough, self.hidden = np.zeros(
            (6, room)
        )
        self.root, self._child, self._axis = np.zeros((3, room), dtype=int)
        self.root[: self.roots] = np.arange(self.roots)
        self.low[:, : self.roots] = lattice([np.arange(count) / count for count in counts])
        self.size[:, : self.roots] = 1 / np.array(counts)[:, None]
        directions = len(counts) - grid.dimension
        self.origin = np.concatenate([grid.low, np.zeros(directions)])[:, None]
        self.extent = np.concatenate([grid.extent, np.ones(directions)])[:, None]
        self._probe(0, lean)
        if not field.has_bounds:
            self._random = np.random.default_rng(0)
            self._clues = self._scatter()[0]

    @property
    def leaves(self) -> Array:
        return np.flatnonzero(self._child[: self.count] == 0)

    def split(self, boxes: Array, concern: Array, enough: float) -> bool:
        """Halve the boxes of most concern, if any is above `enough` and there is room."""
        worst = np.flatnonzero(concern > enough)
        worst = worst[self.size[:, boxes[worst]].min(axis=0) > _SMALLEST]
        most = min(self.batch, (self.room - self.count) // 2)
        boxes = np.sort(boxes[worst[np.argsort(-concern[worst], kind="stable")[:most]]])
        if boxes.size == 0:
            return False
        low, size = self.low[:, boxes], self.size[:, boxes]
        if self.field.has_bounds:
            change = self._change_by_bounds(low, size)
        else:
            change, nearby = self._change_by_scan(low, size, self._focus[:, boxes])
        # Long sides win ties, and are not put off for ever.
        axes = np.argmax(change + 0.2 * size / size.max(axis=0), axis=0)
        half = size / 2 * (np.arange(len(size))[:, None] == axes)
        first, self.count = self.count, self.count + 2 * len(boxes)
        self._child[boxes], self._axis[boxes] = np.arange(first, self.count, 2), axes
        for side in (0, 1):
            new = slice(first + side, self.count, 2)
            self.low[:, new], self.size[:, new] = low + side * half, size - half
            self.root[new] = self.root[boxes]
        self._probe(first, lean=False)
        if not self.field.has_bounds:
            self._witness(np.hstack([nearby, self._clues]))
        return True

    def unfound(self) -> float:
        """The integral of what fresh points still find in a function, and the survey did not."""
        return 0.0 if self.field.has_bounds or self.count == self.roots else self._scatter()[1]

    def _values(self, unit: Array) -> Array:
        at = self.origin + self.extent * unit.reshape(len(unit), -1)
        points, angles = np.split(at, [self.grid.dimension])
        directions = velocity.directions_at(len(points), angles) if len(angles) else None
        return self.field(points, directions).reshape(unit.shape[1:])

    def _inside(self, low: Array, size: Array) -> tuple[Array, Array]:
        """Boxes in the field's units, shrunk so that a jump on an edge belongs to one side."""
        margin = np.minimum(np.maximum(1e-9 * size, 1e-15), size)
        return self.origin + self.extent * (low + margin), self.extent * (size - 2 * margin)

    def _bounds(self, low: Array, size: Array) -> Range:
        dimension, high = self.grid.dimension, low + size
        points = [Range(*ends) for ends in zip(low[:dimension], high[:dimension], strict=True)]
        if len(low) == dimension:
            return self.field.bounds(points, [])
        directions = velocity.direction_ranges(dimension, low[dimension:], high[dimension:])
        return self.field.bounds(points, directions)

    def _probe(self, first: int, lean: bool) -> None:
        nodes, weights = _rules(len(self.counts), lean or len(self.counts) > 3)
        new = slice(first, self.count)
        self.volume[new] = self.size[:, new].prod(axis=0)
        low, size = self._inside(self.low[:, new], self.size[:, new])
        step, dimension = _BLOCK // nodes.shape[1], self.grid.dimension
        # Sines are dear, and many nodes share a direction.
        _, distinct, shared = np.unique(nodes[dimension:], True, True, axis=1)
        for start in range(0, self.count - first, step):
            part = slice(start, start + step)
            at = size[:, None, part] * nodes[:, :, None]
            at += low[:, None, part]
            directions = None
            if len(at) > dimension:
                directions = velocity.directions_at(dimension, at[dimension:, distinct])
                directions = directions[:, shared.ravel()].reshape(dimension, -1)
            values = self.field(at[:dimension].reshape(dimension, -1), directions)
            values = values.reshape(at.shape[1:])
            peak, trough = values.max(axis=0), values.min(axis=0)
            sums = np.einsum("rp,pb->rb", weights, values)
            mean, error, misfit = sums[0], np.abs(sums[1]), np.abs(sums[2:]).max(axis=0)
            # Two rules can agree by chance across a jump. No low polynomial fits there.
            error = np.maximum(error, misfit * (misfit > 0.05 * (peak - trough)))
            self.mean[new][part], self.error[new][part] = mean, error
            self.peak[new][part], self.trough[new][part] = peak, trough
            if not self.field.has_bounds:
                odd = at[:, np.abs(values - mean).argmax(axis=0), np.arange(len(mean))]
                self._focus[:, new][:, part] = (odd - self.origin) / self.extent
        if self.field.has_bounds:
            found = self._bounds(low, size)
            beyond = np.maximum(found.high - self.peak[new], self.trough[new] - found.low)
            hidden = np.clip(np.fmin(found.sharp, beyond), 0, 1e150)
            pole = np.isinf(beyond) & (self.size[:, new].min(axis=0) <= _SMALLEST)
            self.hidden[new] = np.where(pole, 0, hidden)

    def _change_by_bounds(self, low: Array, size: Array) -> Array:
        """For each axis, the share of the bounds' width that goes when it is held fixed."""
        low, size = self._inside(low, size)
        axes, boxes = low.shape
        held = np.repeat(np.eye(axes, axes + 1), boxes, axis=1) * np.tile(size, axes + 1)
        found = self._bounds(np.tile(low, axes + 1) + 0.47 * held, np.tile(size, axes + 1) - held)
        with np.errstate(all="ignore"):
            widths = np.broadcast_to(found.width, held.shape[1:]).reshape(-1, boxes)
            return np.fmax(1 - widths[:-1] / widths[-1], 0)

    def _change_by_scan(self, low: Array, size: Array, focus: Array) -> tuple[Array, Array]:
        """The change along each axis through a box's oddest point; and points to try nearby."""
        axes = len(low)
        along = low[:, None] + size[:, None] * _SCAN[:, None]
        lines = np.where(np.eye(axes)[:, :, None, None], along[:, None], focus[:, None, None])
        values = self._values(lines[:, :, :4])
        change = np.abs(values - self._values(focus)).mean(axis=1)
        around = low[:, None] + size[:, None] * self._random.uniform(-1, 2, (axes, 16, len(low[0])))
        nearby = np.hstack([focus, lines.reshape(axes, -1), around.reshape(axes, -1)])
        return change / np.maximum(change.max(axis=0), 1e-300), nearby % 1

    def _scatter(self) -> tuple[Array, float]:
        """Random points at which the function is a surprise, and the surprises' integral."""
        clues, total = [], 0.0
        for _ in range(_SCATTERED // _BLOCK):
            unit = self._random.random((len(self.counts), _BLOCK))
            surprise = self._witness(unit)
            clues.append(unit[:, surprise > 0])
            total += float(surprise.sum()) / _SCATTERED
        return np.hstack(clues)[:, :_MOST_CLUES], total

    def _witness(self, unit: Array) -> Array:
        """Tell each box of the values at its points. Returns how far they beat its probes."""
        counts = np.array(self.counts)[:, None]
        boxes = np.ravel_multi_index(tuple((unit * counts).astype(int)), self.counts, mode="clip")
        deeper = np.flatnonzero(self._child[boxes])
        while deeper.size:
            child, axis = self._child[boxes[deeper]], self._axis[boxes[deeper]]
            boxes[deeper] = child + (unit[axis, deeper] >= self.low[axis, child + 1])
            deeper = deeper[self._child[boxes[deeper]] > 0]
        values, peak, trough = self._values(unit), self.peak[boxes], self.trough[boxes]
        # A smooth crest between the probes is a little above them, and is no feature.
        beyond = np.maximum(values - peak, trough - values) - (peak - trough) / 4
        news = np.flatnonzero(beyond > self.hidden[boxes])
        news = news[np.argsort(beyond[news], kind="stable")]  # the largest is written last
        self.hidden[boxes[news]], self._focus[:, boxes[news]] = beyond[news], unit[:, news]
        return np.maximum(beyond, 0)


def exceeds(field: Field, grid: Grid, level: float) -> bool:
    """Whether the field's magnitude is found to pass `level` anywhere."""
    axes = grid.dimension + field.uses_velocity * velocity.coordinate_count(grid.dimension)
    survey = Survey(field, grid, (2,) * axes, splits=2**12)
    for _ in range(MOST_ROUNDS):
        boxes = survey.leaves
        seen, hidden = np.maximum(survey.peak, -survey.trough)[boxes], survey.hidden[boxes]
        if seen.max() > level or not survey.split(boxes, seen + hidden, level):
            break
    return bool(seen.max() > level)


@functools.cache
def _rules(axes: int, lean: bool) -> tuple[Array, Array]:
    """Nodes in a unit box, and rows of weights: the mean, its error, and sums that vanish.

    The error is Gauss's rule less Simpson's, or less a lean one on the centre and the corners.
    """
    gauss, simpson = lattice([gauss_rule(2)[0]] * axes), lattice([np.array([0, 0.5, 1])] * axes)
    inner = (simpson == 0.5).sum(axis=0)
    corners = (inner == 0) / 2**axes
    sparse = (corners + 2 * (inner == axes)) / 3
    second = sparse if lean else 4.0**inner / 6**axes
    even = np.full(2**axes, 0.5**axes)
    share = 0.0 if lean else 0.4  # this cancels Gauss's and Simpson's fourth-order errors
    rows = [((1 - share) * even, share * second), (even, -second), (even, -sparse)]
    for at_gauss, at_corners in zip(2 * gauss - 1, 2 * simpson - 1, strict=True):
        rows.append((3 * even * at_gauss, -corners * at_corners))  # two estimates of a slope
    weights = np.array([np.hstack(row) for row in rows])
    # The centre is moved a little, as a formula may be 0/0 at a round number.
    nodes = np.hstack([gauss, simpson + 1e-9 * (simpson == 0.5)])
    used = weights.any(axis=0)
    return nodes[:, used], weights[:, used]
