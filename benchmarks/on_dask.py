"""Dask workers against threads, and what a rehearsal projects for a job on a large cluster.

The rehearsal sends a real scheduler the very tasks that a job of ten core-hours would send a wide
cluster. Only the chunks are hollow: each returns a copy of a small chunk's sums.
"""

import time
from collections import Counter
from dataclasses import replace
from functools import partial
from typing import NamedTuple
from unittest import mock

import psutil

import rtegrad
from benchmarks.report import table, with_spread
from benchmarks.timing import timed
from rtegrad._methods.estimate import Request
from rtegrad._sampling import task_graph
from rtegrad._sampling.chunks import accumulate
from rtegrad._sampling.cluster import Cluster, own_client
from rtegrad._sampling.tasks import assign, plan_tasks
from rtegrad._studies import single

JOB_SECONDS = 8  # for the rate
CORE_SECONDS = 36_000  # of the job that is rehearsed
WIDTHS = (10, 100, 1000)
_SMALL_CHUNK = 4096
_hollow_sums = {}


def hollow(function, *arguments):
    if (name := function.__qualname__) not in _hollow_sums:
        small = replace(arguments[-1], total=_SMALL_CHUNK, start=0, stop=_SMALL_CHUNK)
        _hollow_sums[name] = function(*arguments[:-1], small)
    return accumulate({}, _hollow_sums[name])


class Pass(NamedTuple):
    name: str
    tasks: int
    samples: int
    busiest: int  # the samples of the core that gets most


class Metered(Cluster):
    """Learns the workers' processor time for a sample of each kind of pass."""

    def __init__(self, client):
        super().__init__(client)
        self.seconds, self.samples = Counter(), Counter()

    def run_pass(self, function, groups, tick, deliver):
        before = self.remote_seconds
        super().run_pass(function, groups, tick, deliver)
        self.seconds[function.__name__] += self.remote_seconds - before
        self.samples[function.__name__] += sum(chunks[0].total for chunks, _ in groups)


class Rehearsal(Cluster):
    def __init__(self, client, cores):
        super().__init__(client)
        self.cores, self.passes = cores, []

    def run_pass(self, function, groups, tick, deliver):
        tasks = plan_tasks([chunks for chunks, _ in groups], self.cores)
        loads = Counter()
        for task, core in zip(
            tasks, assign(tasks, dict.fromkeys(range(self.cores), 1)), strict=True
        ):
            chunks = groups[task.group][0]
            loads[core] += chunks[task.chunks[-1]].stop - chunks[task.chunks[0]].start
        self.passes.append(Pass(function.__name__, len(tasks), loads.total(), max(loads.values())))
        with mock.patch.object(task_graph, "plan_tasks", lambda *_: tasks):
            super().run_pass(partial(hollow, function), groups, tick, deliver)


def projection(client, scenario, particles):
    """The client and the scheduler are taken to run only while every worker waits."""
    metered = Metered(client)
    single.run(rtegrad.load(scenario, {"solver.particles": particles}), Request(metered))
    each = {name: metered.seconds[name] / metered.samples[name] for name in metered.seconds}
    particles = round(particles * CORE_SECONDS / metered.remote_seconds)
    long_job, rows = rtegrad.load(scenario, {"solver.particles": particles}), []
    for cores in WIDTHS:
        rehearsal = Rehearsal(client, cores)
        own = timed(single.run, long_job, Request(rehearsal)).cpu_seconds
        work = sum(one.samples * each[one.name] for one in rehearsal.passes)
        seconds = own + sum(one.busiest * each[one.name] for one in rehearsal.passes)
        rows.append(
            [
                f"`{scenario._solver.method}`, N = {particles:.1e}",
                f"{cores:,}",
                f"{sum(one.tasks for one in rehearsal.passes):,}",
                f"{own:.1f} s",
                f"{1e3 * own / work:.2g} ms",
                f"{seconds:,.0f} s",
                f"{work / cores / seconds:.0%}",
            ]
        )
        print(rows[-1], flush=True)
    return rows


def against_threads(client, scenario):
    rate = 2e7 / timed(rtegrad.gradient, scenario, particles=2e7, threads=2).seconds
    shares, options = [], {"particles": round(JOB_SECONDS * rate)}
    for _ in range(3):
        threads = timed(rtegrad.gradient, scenario, threads=2, **options)
        workers = timed(rtegrad.gradient, scenario, client=client, **options)
        shares.append(threads.seconds / workers.seconds)
    idle = timed(time.sleep, 5).cpu_seconds / 5
    pids = client.run(lambda: psutil.Process().pid).values()
    own, *others = (psutil.Process(pid).memory_info().rss / 1e6 for pid in (None, *pids))
    return [
        ["Rate of two workers over that of two threads", with_spread(shares)],
        [
            "Memory afterwards: client with scheduler, largest worker",
            f"{own:.0f} MB, {max(others):.0f} MB",
        ],
        ["Processor time of an idle client and scheduler, each second", f"{1e3 * idle:.0f} ms"],
    ]


def measure():
    pdto, coupled = (rtegrad.load("inverse_2d", {"solver.method": m}) for m in ("pdto", "coupled"))
    with own_client(2, None) as client:
        for scenario in (pdto, coupled):
            rtegrad.gradient(scenario), rtegrad.gradient(scenario, client=client)  # warm-up
        measured = against_threads(client, pdto)
        projected = projection(client, pdto, 5e7) + projection(client, coupled, 5e7)
    header = ["Job", "Cores", "Tasks", "Client and scheduler", "For each second of work"]
    return {
        "dask": table(["Measured", "Value"], measured),
        "projection": table([*header, "Projected time", "Cores busy"], projected),
    }
