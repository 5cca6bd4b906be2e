"""Running chunks and adding their sums, in an order that nothing about the machine changes."""

import concurrent.futures
import contextlib
import ctypes
import functools
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Protocol

from rtegrad._sampling.chunks import Chunk, Sums, accumulate, this_thread
from rtegrad._sampling.machine import available_cores

POLL_SECONDS = 0.1
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


class Executor(Protocol):
    """Where chunks run. Its handles and nodes mean nothing to anyone else."""

    width: int  # how many chunks run at once
    remote: bool  # sums lie in other processes, so that fetching them takes time
    remote_seconds: float  # the processor time that other processes have spent on fetched sums

    def share(self, value: Any) -> Any:
        """A stand-in for an argument that many chunks need."""

    def submit(self, function: Callable[..., Sums], *arguments: Any) -> Any:
        """Start a chunk, and return its handle."""

    def wait(self, handle: Any) -> Any | None:
        """The node of a finished chunk's sums, or None after a short wait."""

    def add(self, left: Any, right: Any) -> Any:
        """The node of the sum of two nodes, which are not used again."""

    def fetch(self, nodes: list[Any]) -> list[Sums]: ...

    def cancel(self, handles: list[Any]) -> None: ...


def add_up(
    executor: Executor,
    function: Callable[..., Sums],
    groups: Sequence[tuple[Iterable[Chunk], tuple[Any, ...]]],
    tick: Callable[[int], None],
    deliver: Callable[[int, Sums], None],
) -> None:
    """For each group of chunks and arguments, deliver the sum of function(*arguments, chunk).

    Sums are added along a binary tree over the chunks' numbers, with a bounded number in
    flight. `tick` hears of finished samples several times a second, and may raise to stop.
    """
    tree: list[tuple[int, Any]] = []
    flying: deque[tuple[int, Chunk, Any]] = deque()
    totals: dict[int, Any] = {}

    def deliver_totals() -> None:
        for group, sums in zip(totals, executor.fetch([*totals.values()]), strict=True):
            deliver(group, sums)
        totals.clear()

    def retire_oldest() -> None:
        group, chunk, handle = flying[0]
        while (node := executor.wait(handle)) is None:
            tick(0)
        flying.popleft()
        level, last = 0, chunk.stop == chunk.total
        while tree and (last or tree[-1][0] == level):
            node, level = executor.add(tree.pop()[1], node), level + 1
        if last:
            totals[group] = node
        else:
            tree.append((level, node))
        if not executor.remote:  # so that a pass never holds the sums of all groups
            deliver_totals()
        tick(chunk.size)

    try:
        for group, (chunks, arguments) in enumerate(groups):
            for chunk in chunks:
                while len(flying) >= max(3 * executor.width + 2, len(groups)):
                    retire_oldest()
                flying.append((group, chunk, executor.submit(function, *arguments, chunk)))
        while flying:
            retire_oldest()
    except BaseException:
        executor.cancel([handle for _, _, handle in flying])
        raise
    deliver_totals()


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

    remote = False
    remote_seconds = 0.0

    def __init__(self, count: int | None = None) -> None:
        keep_batches_on_the_heap()
        self.width = count or available_cores()
        self._pool = concurrent.futures.ThreadPoolExecutor(self.width, "rtegrad")
        self._cancelled = threading.Event()
        self._newest: deque[Any] = deque(maxlen=2 * self.width + 1)

    def share(self, value: Any) -> Any:
        return value

    def submit(self, function: Callable[..., Sums], *arguments: Any) -> Any:
        self._newest.append(self._pool.submit(_run, self._cancelled, function, arguments))
        return self._newest[-1]

    def wait(self, handle: Any) -> Sums | None:
        if not handle.done():
            # Waking disturbs the workers, so sleep until their queue runs low.
            later = handle in self._newest or self._newest[0].done()
            with contextlib.suppress(TimeoutError):
                (handle if later else self._newest[0]).exception(POLL_SECONDS)
        if handle is self._newest[-1] and handle.done():
            self._newest.clear()
        return handle.result() if handle.done() else None

    def add(self, left: Sums, right: Sums) -> Sums:
        return accumulate(left, right)

    def fetch(self, nodes: list[Sums]) -> list[Sums]:
        return nodes

    def cancel(self, handles: list[Any]) -> None:
        self._cancelled.set()
        self._cancelled = threading.Event()
        for handle in handles:
            handle.cancel()

    def close(self) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)


def _run(
    cancelled: threading.Event, function: Callable[..., Sums], arguments: tuple[Any, ...]
) -> Sums:
    this_thread.cancelled = cancelled
    return function(*arguments)
