"""Dask workers against threads, and what the chunks' times project for a large cluster."""

import threading
import time

import psutil

import rtegrad
from benchmarks.report import table, with_spread
from benchmarks.timing import timed
from rtegrad._sampling.chunks import chunk_seconds
from rtegrad._sampling.cluster import own_client

JOB_SECONDS = 30


def peaks_during(client, function):
    """The result, and the peak resident memory of this process and of its largest worker, in MB."""
    workers = [psutil.Process(pid) for pid in client.run(lambda: psutil.Process().pid).values()]
    peaks, done = [0, 0], threading.Event()

    def watch():
        while not done.wait(0.2):
            peaks[0] = max(peaks[0], psutil.Process().memory_info().rss / 1e6)
            peaks[1] = max(peaks[1], *(worker.memory_info().rss / 1e6 for worker in workers))

    watcher = threading.Thread(target=watch)
    watcher.start()
    result = function()
    done.set()
    watcher.join()
    return result, peaks


def measure():
    scenario = rtegrad.load("inverse_2d", {"solver.method": "pdto"})
    rtegrad.gradient(scenario)
    rate = 5e7 / timed(rtegrad.gradient, scenario, particles=5e7, threads=2).seconds
    count = round(JOB_SECONDS * rate)
    with own_client(2, None) as client:
        rtegrad.gradient(scenario, client=client)
        shares = []
        for _ in range(3):
            threads = timed(rtegrad.gradient, scenario, particles=count, threads=2)
            workers = timed(rtegrad.gradient, scenario, particles=count, client=client)
            shares.append(threads.seconds / workers.seconds)
        rows = [["Rate of two workers over that of two threads", with_spread(shares)]]
        for particles in (1e7, 1e8, 1e9):
            tasks, began = client.cluster.scheduler.n_tasks, time.process_time()
            result, peaks = peaks_during(
                client, lambda n=particles: rtegrad.gradient(scenario, particles=n, client=client)
            )
            memory = f"{peaks[0]:.0f} MB, {peaks[1]:.0f} MB"
            rows.append([f"N = {particles:.0e}: client with scheduler, largest worker", memory])
        own = time.process_time() - began
        # A chunk brings one task of its own and one addition.
        chunks = (client.cluster.scheduler.n_tasks - tasks) / 2
    work, overhead = result.cpu_seconds - own, own / chunks
    rows += [
        ["A chunk at N = 1e9, on average", f"{work / chunks:.2g} s"],
        ["Its sums", f"{8 * (4 * result.sigma.size + 8) / 1e3:.0f} kB"],
        ["Client and scheduler time for each chunk", f"{1e3 * overhead:.2g} ms"],
    ]
    return {
        "dask": table(["Measured", "Value"], rows),
        "projection": projection(work / 1e9, overhead),
    }


def projection(particle_seconds, overhead):
    """A pass is as slow as the slower of the scheduler and the workers, who take whole chunks."""
    rows = []
    for particles in (1e10, 1e11, 1e12):
        work, row = particles * particle_seconds, [f"{particles:.0e}"]
        for cores in (10, 100, 1000):
            total, size = 0.0, work / 4  # each round has two passes, and half the last one's size
            while size > 0.25:
                chunks = max(size / chunk_seconds(size), 32)
                total += 2 * max(chunks * overhead, -(-chunks // cores) * size / chunks)
                size /= 2
            row.append(f"{total:,.0f} s ({work / cores / total:.0%})")
        rows.append(row)
    return table(["N", "10 cores", "100 cores", "1,000 cores"], rows)
