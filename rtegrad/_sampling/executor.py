"""Running chunks and adding their sums, in an order that nothing about the machine changes."""

import concurrent.futures
import contextlib
import ctypes
import functools
import sys
import threading
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeAlias

from rtegrad._sampling import tree
from rtegrad._sampling.chunks import Chunk, Sums, this_thread
from rtegrad._sampling.machine import available_cores

POLL_SECONDS = 0.1
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


Group: TypeAlias = tuple[Sequence[Chunk], tuple[Any, ...]]  # a replicate's chunks and arguments
Tick: TypeAlias = Callable[[int], None]
Deliver: TypeAlias = Callable[[int, Sums], None]


class Executor(Protocol):
    """Where chunks run."""

    width: int  # how many chunks run at once
    remote_seconds: float  # the processor time that other processes have spent on delivered sums

    def share(self, value: Any) -> Any:
        """A stand-in for an argument that many chunks need."""

    def run_pass(
        self, function: Callable[..., Sums], groups: Sequence[Group], tick: Tick, deliver: Deliver
    ) -> None:
        """As `add_up`, for groups that each have a chunk."""


def add_up(
    executor: Executor,
    function: Callable[..., Sums],
    groups: Sequence[Group],
    tick: Tick,
    deliver: Deliver,
) -> None:
    """For each group in turn, deliver the sum of function(*arguments, chunk) over its chunks.

    `tick` hears of finished samples several times a second, and may raise to stop.
    """
    if numbers := [number for number, (chunks, _) in enumerate(groups) if chunks]:
        wanted = [groups[number] for number in numbers]
        executor.run_pass(function, wanted, tick, lambda n, sums: deliver(numbers[n], sums))


@functools.cache
def keep_batches_on_the_heap() -> None:
    """Stop glibc from returning each batch's arrays to the system, to fault them in again.

    These are the limits that it would reach by itself, were it not that Dask fixes lower ones.
    """
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(_M_MMAP_THRESHOLD, 30 * 2**20)
        mallopt(_M_TRIM_THRESHOLD, 60 * 2**20)


class Threads:
    """Chunks on this machine's cores. The kernels release the interpreter's lock."""

    remote_seconds = 0.0

    def __init__(self, count: int | None = None) -> None:
        keep_batches_on_the_heap()
        self.width = count or available_cores()
        self._pool = concurrent.futures.ThreadPoolExecutor(self.width, "rtegrad")

    def share(self, value: Any) -> Any:
        return value

    def run_pass(
        self, function: Callable[..., Sums], groups: Sequence[Group], tick: Tick, deliver: Deliver
    ) -> None:
        """Few chunks are in flight, so that a pass never holds the sums of all groups."""
        flying: deque[tuple[int, int, Chunk, concurrent.futures.Future[Sums]]] = deque()
        nodes: list[tree.Node] = []
        cancelled = threading.Event()

        def retire_oldest() -> None:
            group, number, chunk, future = flying[0]
            while not future.done():
                # Waking disturbs the workers, so sleep until their queue runs low.
                later = flying[max(len(flying) - 2 * self.width - 1, 0)][-1]
                with contextlib.suppress(TimeoutError):
                    (future if later.done() else later).exception(POLL_SECONDS)
                if not future.done():
                    tick(0)
            tree.push(nodes, tree.Node(number, 1, future.result()))
            flying.popleft()
            if chunk.stop == chunk.total:
                deliver(group, tree.total(nodes))
            tick(chunk.size)

        try:
            for group, (chunks, arguments) in enumerate(groups):
                for number, chunk in enumerate(chunks):
                    while len(flying) >= 3 * self.width + 2:
                        retire_oldest()
                    future = self._pool.submit(_run, cancelled, function, (*arguments, chunk))
                    flying.append((group, number, chunk, future))
            while flying:
                retire_oldest()
        except BaseException:
            cancelled.set()
            for *_, future in flying:
                future.cancel()
            raise

    def close(self) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)


def _run(
    cancelled: threading.Event, function: Callable[..., Sums], arguments: tuple[Any, ...]
) -> Sums:
    this_thread.cancelled = cancelled
    return function(*arguments)
