"""However a pass is shared out as tasks, its sums are added along one tree."""

import itertools
from collections import Counter

import numpy as np
import pytest

from rtegrad._sampling import tree
from rtegrad._sampling.chunks import split
from rtegrad._sampling.tasks import assign, plan_tasks


def halved(values):
    """The tree by its definition: the left part is the largest power of two."""
    if len(values) == 1:
        return values[0]
    middle = 2 ** ((len(values) - 1).bit_length() - 1)
    return halved(values[:middle]) + halved(values[middle:])


@pytest.mark.parametrize("count", [1, 2, 7, 64, 101])
def test_any_runs_of_chunks_give_the_trees_bits(count):
    random = np.random.default_rng(count)
    values = random.normal(size=(count, 50)) * 10 ** random.uniform(-3, 3, (count, 50))
    for cuts in range(min(count, 12)):
        edges = sorted(random.choice(np.arange(1, count), cuts, replace=False).tolist())
        runs = [[] for _ in range(cuts + 1)]
        for run, ends in zip(runs, itertools.pairwise([0, *edges, count]), strict=True):
            for number in range(*ends):
                tree.push(run, tree.Node(number, 1, {"x": values[number].copy()}))
        for _ in range(2):  # a lost join is made again from the same runs
            nodes = tree.joined([tree.joined(runs[:3]), tree.joined(runs[3:])])
            np.testing.assert_array_equal(tree.total(nodes)["x"], halved(values))


@pytest.mark.parametrize("width", [1, 20, 48, 1000])
@pytest.mark.parametrize("seconds", [0.01, 500, 30_000])
def test_tasks_cover_each_chunk_once(width, seconds):
    groups = split((0,), 10**9 + 7, 16, seconds / 1e9) + split((1,), 10**8, 16, seconds / 1e9)
    tasks = plan_tasks(groups, width)
    for number, chunks in enumerate(groups):
        taken = [chunks[n] for task in tasks if task.group == number for n in task.chunks]
        assert [0, *(one.stop for one in taken)] == [*(one.start for one in taken), chunks.total]


@pytest.mark.parametrize("width", [20, 48, 1000])
def test_few_tasks_keep_a_cluster_evenly_busy(width):
    tasks = plan_tasks(split((0,), 10**10, 32, 3e-6), width)
    loads = Counter()
    for task, worker in zip(tasks, assign(tasks, dict.fromkeys(range(width // 4), 4)), strict=True):
        loads[worker] += task.seconds / 4
    assert len(tasks) <= max(width, 400) and max(loads.values()) < 1.1 * 30_000 / width
