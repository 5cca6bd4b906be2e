"""A pass as a Dask graph, and what its tasks do on the workers."""

import itertools
import time
import uuid
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import rtegrad
from rtegrad._errors import ClusterError
from rtegrad._sampling import tree
from rtegrad._sampling.chunks import Chunk, Sums, stop_if_cancelled, this_thread
from rtegrad._sampling.executor import Group, keep_batches_on_the_heap
from rtegrad._sampling.tasks import assign, plan_tasks

SECONDS = "processor_seconds"
_JOINED_AT_ONCE = 16  # runs, which one worker must hold together

_cancelled: deque[str] = deque(maxlen=256)  # on a worker: the names of passes that were given up


class TaskGraph:
    """Each task adds up its own run of chunks, and further tasks join the runs."""

    def __init__(
        self, function: Callable[..., Sums], groups: Sequence[Group], threads: Mapping[str, int]
    ) -> None:
        from dask.task_spec import TaskRef

        self.name = uuid.uuid4().hex
        self.samples: dict[Any, int] = {}  # by the keys of the tasks that sample
        self.totals: list[Any] = []  # the key of each group's
        self._tasks: dict[Any, Any] = {}
        tasks = plan_tasks([chunks for chunks, _ in groups], max(sum(threads.values()), 1))
        for group, own in itertools.groupby(tasks, lambda task: task.group):
            chunks, arguments = groups[group]
            keys = []
            for task in own:
                run = _Run(rtegrad.__version__, self.name, function, chunks, task.chunks)
                keys.append(key := self._add("chunks", *_with_arguments(run, arguments)))
                self.samples[key] = chunks[task.chunks[-1]].stop - chunks[task.chunks[0]].start
            while len(keys) > 1:
                starts = range(0, len(keys), _JOINED_AT_ONCE)
                runs = [TaskRef(key) for key in keys]
                keys = [self._add("join", _join, *runs[n : n + _JOINED_AT_ONCE]) for n in starts]
            self.totals += keys
        self._workers = dict(zip(self.samples, assign(tasks, threads), strict=False))

    def for_dask(self) -> Any:
        """Left to itself, Dask would queue all tasks at the worker that holds their problem."""
        from dask.highlevelgraph import HighLevelGraph, MaterializedLayer

        sampling = {key: self._tasks[key] for key in self.samples}
        joining = {key: task for key, task in self._tasks.items() if key not in sampling}
        places = {"workers": self._workers.get, "allow_other_workers": True}
        layers = {"chunks": MaterializedLayer(sampling, places if self._workers else None)}
        needs: dict[str, set[str]] = {"chunks": set()}
        if joining:
            layers["join"], needs["join"] = MaterializedLayer(joining, {"priority": 1}), {"chunks"}
        return HighLevelGraph(layers, needs)

    def _add(self, kind: str, function: Callable[..., Any], *arguments: Any) -> Any:
        from dask.task_spec import Task

        key = (f"{kind}-{self.name}", len(self._tasks))
        self._tasks[key] = Task(key, function, *arguments)
        return key


def _with_arguments(run: "_Run", arguments: tuple[Any, ...]) -> tuple[Any, ...]:
    """Dask sees the shared arguments only, as it would take others apart to look for keys."""
    from distributed import Future

    shared = {n: one for n, one in enumerate(arguments) if isinstance(one, Future)}
    plain = {n: one for n, one in enumerate(arguments) if n not in shared}
    return (partial(_add_run, run, plain), *shared.values())


class _Run(NamedTuple):
    version: str
    name: str  # of the pass
    function: Callable[..., Sums]
    chunks: Sequence[Chunk]
    numbers: range

    def is_set(self) -> bool:
        """As the event that cancels a chunk."""
        return self.name in _cancelled


def _add_run(run: _Run, plain: dict[int, Any], *shared: Any) -> list[tree.Node]:
    if rtegrad.__version__ != run.version:  # a worker that joined late
        raise mismatch("A worker", f"rtegrad {rtegrad.__version__}", run.version)
    keep_batches_on_the_heap()
    others = iter(shared)
    arguments = [plain[n] if n in plain else next(others) for n in range(len(plain) + len(shared))]
    nodes: list[tree.Node] = []
    this_thread.cancelled = run
    try:
        for number in run.numbers:
            stop_if_cancelled()
            began = time.thread_time()
            sums = run.function(*arguments, run.chunks[number])
            sums |= {SECONDS: np.array([time.thread_time() - began])}
            tree.push(nodes, tree.Node(number, 1, sums))
    finally:
        this_thread.cancelled = None
    return nodes


def _join(*runs: list[tree.Node]) -> list[tree.Node]:
    return tree.joined(runs)


def cancel(name: str) -> None:
    """Run on each worker. Dask itself cannot stop a task that has begun."""
    _cancelled.append(name)


def mismatch(worker: str, found: str, wanted: str) -> ClusterError:
    return ClusterError(
        f"{worker} has {found}, and this is version {wanted}. Install the same version of rtegrad "
        "on every worker."
    )
