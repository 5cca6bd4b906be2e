"""P-DTO's tally of the steps and the collisions in each cell, made leg by leg.

A leg is a particle's straight run between two events. Legs wait in queues, sorted by how many
cells they cross, so that those that walk together end together.
"""

from typing import NamedTuple

import numpy as np

from rtegrad._kernels.compiling import called, inlined, with_methods
from rtegrad._kernels.simd import lanes
from rtegrad._kernels.simd.lanes import WIDTH, Lanes, broadcast, to_index, where
from rtegrad._kernels.simd.memory import gather, load, prefetch, store
from rtegrad._kernels.stepped import blocks
from rtegrad._kernels.stepped.blocks import BLOCK, Integers, Record, Steps
from rtegrad._kernels.stepped.observers import Recorder
from rtegrad._kernels.world import World, larger, smaller
from rtegrad._model.arrays import Array

# Up to this many collisions a particle, on average, a block's legs can all wait for its end: the
# chance that they overflow twice that room is below 1e-300.
FEW_COLLISIONS = 2
_ROOM = 2 * FEW_COLLISIONS * BLOCK
_ROW = _ROOM + WIDTH  # rows a power of two apart would share cache sets
_QUEUES, _QUEUE_LENGTH, _SORTED = 32, 32, 128
_COLUMNS = 2  # neighbours tally in different ones, so that neither waits for the other
_WALK = blocks.layout(  # shared by the queues, so that it stays in cache
    interval=(float, (3, _QUEUE_LENGTH)),
    entry=(np.uint64, WIDTH),  # these two take lanes apart
    amount=(float, WIDTH),
)
_ENDED_LEGS = blocks.layout(
    origin=(np.uint64, (3, _ROW)),
    stride=(np.uint64, (3, _ROW)),
    since=(np.uint64, _ROW),  # a step; `_sort` makes it the number of steps, to save on cache
    until=(np.uint64, _ROW),  # likewise, `_sort` makes it that step's cell
    lane=(np.uint64, _ROW),
    queue=(np.uint64, _ROW),
    queued=(np.uint64, _QUEUES),  # the legs in each queue; side by side, they stay in cache
    walk=_WALK,
    count=np.uint64,
)
_QUEUE = blocks.layout(
    origin=(np.uint64, (3, _QUEUE_LENGTH)),
    stride=(np.uint64, (3, _QUEUE_LENGTH)),
    steps=(float, _QUEUE_LENGTH),
    payoff=(float, _QUEUE_LENGTH),
    padding=(np.uint64, WIDTH),  # to an odd number of cache lines
)


@with_methods
class LegTally(NamedTuple):
    """The observer that adds up the payoffs of the steps and of the collisions in each cell."""

    payoffs: Array  # of each particle
    visits: Array  # (cells, _COLUMNS), flat
    collisions: Array
    ended: Array  # one record; `march` leaves it and the queues empty
    queues: Array

    def start_block(self, block: Record) -> None:
        for n in range(0, block.count, WIDTH):
            store(block.payoff, n, load(self.payoffs, block.first + n))
            store(block.since, n, broadcast(np.uint64(0)))

    def fetch_ahead(self, world: World, at: int) -> None:
        prefetch(self.payoffs, at + BLOCK)

    def add_collision(self, world: World, block: Record, lane: int, step: int, drawn: int) -> None:
        ended, at = self.ended[0], self.ended[0].count
        ended.since[at], ended.until[at], ended.lane[at] = block.since[lane], step, lane
        block.since[lane], ended.count = step, at + np.uint64(1)
        for axis in range(len(world.axes)):
            ended.origin[axis, at] = block.origin[axis, lane]
            ended.stride[axis, at] = block.stride[axis, lane]
        if at == _ROOM - 1:
            _sort(world.axes, world.cells, self, block, True)

    def end_step(self, world: World, steps: Steps, block: Record, step: int) -> None:
        """The payoffs already allow for absorption."""

    def end_block(self, world: World, steps: Steps, block: Record) -> None:
        """Queue the legs that collisions ended, and then each particle's last."""
        ended = self.ended[0]
        _sort(world.axes, world.cells, self, block, True)
        for first in range(0, block.count, _SORTED):
            ended.count = size = min(_SORTED, block.count - first)
            for n in range(0, size, WIDTH):
                inside = -1 - lanes.floor(0 - load(block.exit, first + n))
                store(ended.since, n, load(block.since, first + n))
                store(ended.until, n, to_index(smaller(inside, float(steps.total))))
                store(ended.lane, n, to_index(lanes.lane_numbers() + (first + n)))
                for axis in range(len(world.axes)):
                    store(ended.origin[axis], n, load(block.origin[axis], first + n))
                    store(ended.stride[axis], n, load(block.stride[axis], first + n))
            _sort(world.axes, world.cells, self, block, False)
        if block.first + block.count == len(self.payoffs):
            for number in range(_QUEUES):
                if ended.queued[number]:
                    ended.queued[number] = 0
                    _walk(world.axes, world.cells, self.queues[number], ended.walk, self.visits)


def new_tally(cells: int, payoffs: Array) -> LegTally:
    ended, queues = blocks.empty_records(_ENDED_LEGS, 1), blocks.empty_records(_QUEUE, _QUEUES)
    ended["count"] = ended["queued"] = queues.view(np.uint64)[:] = 0
    return LegTally(payoffs, np.zeros(cells * _COLUMNS), np.zeros(cells), ended, queues)


@with_methods
class OnePass(NamedTuple):
    """The observer that tallies paths as it records their ends. Collisions must be few."""

    tally: LegTally  # with the particles' masses for payoffs
    recorder: Recorder
    table: Array  # the payoff of a unit of mass in each place

    def start_block(self, block: Record) -> None:
        self.recorder.start_block(block)
        self.tally.start_block(block)

    def fetch_ahead(self, world: World, at: int) -> None:
        self.recorder.fetch_ahead(world, at)
        self.tally.fetch_ahead(world, at)

    def add_collision(self, world: World, block: Record, lane: int, step: int, drawn: int) -> None:
        self.tally.add_collision(world, block, lane, step, drawn)

    def end_step(self, world: World, steps: Steps, block: Record, step: int) -> None:
        self.recorder.end_step(world, steps, block, step)

    def end_block(self, world: World, steps: Steps, block: Record) -> None:
        self.recorder.end_block(world, steps, block)
        for n in range(0, block.count, WIDTH):
            mass = load(block.payoff, n) * load(block.survival, n)
            places = load(self.recorder.ends.places, block.first + n)
            store(block.payoff, n, gather(self.table, places) * mass)
        self.tally.end_block(world, steps, block)


@called
def _sort(axes: Integers, cells: Integers, tally: LegTally, block: Record, collided: bool) -> None:
    """Move the ended legs to their queues. Their addresses come first, so that no store waits."""
    ended, queues = tally.ended[0], tally.queues
    for n in range(0, np.int64(ended.count), WIDTH):
        since, until, speed = load(ended.since, n), load(ended.until, n), broadcast(0.0)
        store(ended.until, n, blocks.cells_at(axes, cells, ended, n, until))
        for axis in range(len(axes)):
            speed += _speeds(cells, ended, axis, n)
            store(ended.origin[axis], n, blocks.positions_at(ended, axis, n, since + np.uint64(1)))
        steps = lanes.to_real(until - since)
        # Four queues an octave of the cells visited.
        visited = smaller(1 + steps * speed, 2.0 ** (_QUEUES // 4) - 1)
        store(ended.queue, n, (lanes.bits_of(visited) >> np.uint64(50)) - np.uint64(4 * 1023))
        store(ended.since, n, lanes.bits_of(steps))
    for leg in range(ended.count):
        payoff, number = block.payoff[ended.lane[leg]], ended.queue[leg]
        if payoff == 0:
            continue
        if collided:
            tally.collisions[ended.until[leg]] += payoff
        queue, at = queues[number], ended.queued[number]
        ended.queued[number] = (at + np.uint64(1)) % np.uint64(_QUEUE_LENGTH)
        queue.steps[at], queue.payoff[at] = lanes.real_from_bits(ended.since[leg]), payoff
        for axis in range(len(axes)):
            queue.origin[axis, at] = ended.origin[axis, leg]
            queue.stride[axis, at] = ended.stride[axis, leg]
        if at == _QUEUE_LENGTH - 1:
            _walk(axes, cells, queue, ended.walk, tally.visits)
    ended.count = 0


class _Line(NamedTuple):
    """The legs' progress along one axis. Cells are given as their share of the tally's index."""

    due: Lanes  # the step, with its fraction, at which the next face is crossed
    cell: Lanes
    interval: Lanes  # steps from one face to the next
    onward: Lanes
    last: Lanes  # the cell after which the axis wraps
    first: Lanes


@called
def _walk(axes: Integers, cells: Integers, queue: Record, walk: Record, visits: Array) -> None:
    """Count the steps that a queue's legs spend in each cell, a stay at a time, and empty it."""
    for axis in range(len(axes)):  # dividing first spares each eight legs the wait
        for n in range(0, _QUEUE_LENGTH, WIDTH):
            store(walk.interval[axis], n, 1 / larger(_speeds(cells, queue, axis, n), 1e-100))
    for n in range(0, _QUEUE_LENGTH, WIDTH):
        steps, payoff, done = load(queue.steps, n), load(queue.payoff, n), broadcast(0.0)
        store(queue.steps, n, done)
        x = _line(cells, queue, walk, n, 0, _COLUMNS * cells[2] * cells[1])
        y = _line(cells, queue, walk, n, 1, _COLUMNS * cells[2]) if len(axes) > 1 else x
        z = _line(cells, queue, walk, n, 2, _COLUMNS) if len(axes) > 2 else y
        if lanes.lane_bits((x.interval < 1) | (y.interval < 1) | (z.interval < 1)):
            # Faces come faster than steps, so count the steps.
            while lanes.lane_bits(done < steps):
                cell = blocks.cells_at(axes, cells, queue, n, to_index(done))
                _add(walk, visits, cell * np.uint64(_COLUMNS), where(done < steps, payoff, 0.0))
                done += 1
        while lanes.lane_bits(done < steps):
            due, index = x.due, x.cell
            if len(axes) > 1:
                due, index = smaller(due, y.due), index + y.cell
            if len(axes) > 2:
                due, index = smaller(due, z.due), index + z.cell
            until = smaller(lanes.floor(due) + 1, steps)
            _add(walk, visits, to_index(index), (until - done) * payoff)
            x, y, z, done = _crossed(x, due), _crossed(y, due), _crossed(z, due), until


@inlined
def _speeds(cells: Integers, legs: Record, axis: int, n: int) -> Lanes:
    """In cells a step."""
    return lanes.absolute(lanes.to_real(load(legs.stride[axis], n))) * (cells[axis] * 2.0**-64)


@inlined
def _line(cells: Integers, queue: Record, walk: Record, n: int, axis: int, apart: int) -> _Line:
    count, backward = cells[axis], lanes.to_real(load(queue.stride[axis], n)) < 0
    position = lanes.to_real(load(queue.origin[axis], n) >> np.uint64(32)) * (count * 2.0**-32)
    cell, top = lanes.floor(position), float((count - 1) * apart)
    interval = load(walk.interval[axis], n)
    return _Line(
        where(backward, position - cell, cell + 1 - position) * interval,
        cell * apart,
        interval,
        where(backward, -float(apart), float(apart)),
        where(backward, 0.0, top),
        where(backward, top, 0.0),
    )


@inlined
def _crossed(line: _Line, now: Lanes) -> _Line:
    due, cell, interval, onward, last, first = line
    crosses, beyond = due <= now, where(cell == last, first, cell + onward)
    due, cell = where(crosses, due + interval, due), where(crosses, beyond, cell)
    return _Line(due, cell, interval, onward, last, first)


@inlined
def _add(walk: Record, visits: Array, entries: Lanes, amounts: Lanes) -> None:
    store(walk.entry, 0, entries)
    store(walk.amount, 0, amounts)
    for lane in range(WIDTH):
        visits[walk.entry[lane] + np.uint64(lane % _COLUMNS)] += walk.amount[lane]
