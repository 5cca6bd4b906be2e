"""Sharing a pass out as tasks, each a run of one replicate's chunks.

Tasks grow with the job and shrink with the cluster's width. Few keep the scheduler idle, and many
keep the workers busy. No choice here changes any bits.
"""

import heapq
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from rtegrad._sampling.chunks import Chunk

_TASK_SECONDS = 0.003  # what one more task is taken to cost the whole cluster
_LONGEST_SECONDS = 100.0  # of modelled cost, which a lost worker would have to repeat
_STEPS_A_TASK = 16  # its ends fall on multiples of a power of two, so that it leaves few nodes


class Task(NamedTuple):
    group: int
    chunks: range
    seconds: float  # modelled


def plan_tasks(groups: Sequence[Sequence[Chunk]], width: int) -> list[Task]:
    """The tasks that should end a pass soonest on `width` threads, in the order of their sums."""
    counts = np.array([len(chunks) for chunks in groups])
    costs = counts * np.array([chunks[0].seconds for chunks in groups])
    tasks = []
    for group, parts in enumerate(_parts(counts, costs, width).tolist()):
        count = int(counts[group])
        step = 2 ** max((count // parts // _STEPS_A_TASK).bit_length() - 1, 0)
        edges = [count * part // parts // step * step for part in range(parts)]
        for start, stop in itertools.pairwise([*edges, count]):
            tasks.append(Task(group, range(start, stop), costs[group] * (stop - start) / count))
    return tasks


def _parts(counts: np.ndarray, costs: np.ndarray, width: int) -> np.ndarray:
    """How many tasks each group gets."""
    shares = costs / costs.max() if costs.any() else np.ones(len(costs))
    fewest = max(math.ceil(costs.max() / _LONGEST_SECONDS), 1)

    def parts_if(most: int) -> np.ndarray:
        return np.clip(np.ceil(most * shares - 1e-9), 1, counts).astype(int)

    def seconds(parts: np.ndarray) -> float:
        tasks, longest = int(parts.sum()), (costs / counts * np.ceil(counts / parts)).max()
        waves = math.ceil(tasks / width)
        return longest + (waves - 1) * costs.sum() / tasks + tasks * _TASK_SECONDS

    most = fewest + min(math.ceil(2 * width / shares.sum()), int(counts.max()))
    return min(map(parts_if, range(fewest, most + 1)), key=seconds)


def assign(tasks: Sequence[Task], threads: Mapping[str, int]) -> list[str]:
    """A worker for each task: the one whose thread would be free first. Empty without workers."""
    free = [(0.0, n, worker) for worker, count in threads.items() for n in range(count)]
    heapq.heapify(free)
    workers = []
    for task in tasks if free else ():
        load, n, worker = free[0]
        heapq.heapreplace(free, (load + task.seconds + _TASK_SECONDS, n, worker))
        workers.append(worker)
    return workers
