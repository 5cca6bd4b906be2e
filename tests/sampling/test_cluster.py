"""A real scheduler and worker processes, on loopback."""

import contextlib
import json
import socket
import subprocess
import sys
import threading
import time

import numpy as np
import pytest
from distributed import Client, LocalCluster
from typer.testing import CliRunner

import rtegrad
from rtegrad._cli.main import app
from rtegrad._frameworks.transport import Draw, Transport
from rtegrad._sampling import cluster
from rtegrad._sampling.chunks import split, stop_if_cancelled
from rtegrad._sampling.executor import add_up
from tests.support import (
    accurate,
    assert_number_agrees,
    assert_same_bits,
    beamed,
    slow,
    small,
    summary_of,
)

MISFIT = {"objective": {"kind": "density", "target": 0.1}}
LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")


class Processes(contextlib.ExitStack):
    def __init__(self):
        super().__init__()
        with socket.create_server(("127.0.0.1", 0)) as probe:
            port = probe.getsockname()[1]
        self.address = f"tcp://127.0.0.1:{port}"
        self.scheduler = self.start("scheduler", "--port", str(port))
        self.client = Client(self.address, timeout=120, set_as_default=False)
        self.callback(self.client.close, timeout=2)
        self.workers = []

    def start(self, *arguments):
        line = [sys.executable, "-m", "dask", *arguments, *LOOPBACK]
        process = subprocess.Popen(line, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        self.callback(process.wait)
        self.callback(process.kill)
        return process

    def add_workers(self, count, *arguments):
        line = ("worker", self.address, "--nthreads", "1", "--no-nanny", *arguments)
        self.workers += [self.start(*line) for _ in range(count)]
        self.client.wait_for_workers(len(self.workers), timeout=120)


@pytest.fixture(scope="module")
def shared():
    with Processes() as processes:
        processes.add_workers(2)
        yield processes


@pytest.fixture
def own():
    with Processes() as processes:
        yield processes


def when(condition, action):
    def watch():
        deadline = time.monotonic() + 90
        while not condition() and time.monotonic() < deadline:
            time.sleep(0.01)
        action()

    thread = threading.Thread(target=watch, daemon=True)
    thread.start()
    return thread


@pytest.mark.parametrize("method", [slow("potd"), slow("pdto"), "coupled"])
def test_a_cluster_gives_the_bits_of_one_thread(shared, method):
    scenario = small(2, MISFIT | {"initial": lambda x, y: 1 + x * y, "solver.method": method})
    for options in ({"particles": 1_000_003}, {"tolerance": 0.1}):
        alone = rtegrad.gradient(scenario, threads=1, **options)  # first, so only it compiles
        assert_same_bits(alone, rtegrad.gradient(scenario, client=shared.client, **options))


def test_a_replicate_of_many_chunks_is_added_in_the_same_order(shared, monkeypatch):
    monkeypatch.setattr("rtegrad._sampling.chunks._SHORTEST_SECONDS", 1e-4)
    monkeypatch.setattr("rtegrad._sampling.tasks._LONGEST_SECONDS", 6e-4)
    monkeypatch.setattr("rtegrad._sampling.task_graph._JOINED_AT_ONCE", 2)
    options = {"method": "pdto", "particles": 200_003}
    alone = rtegrad.gradient(small(2), threads=1, **options)
    assert_same_bits(alone, rtegrad.gradient(small(2), scheduler=shared.address, **options))


def test_reciprocal_gives_the_bits_of_one_thread(shared):
    detectors = [{"position": [1, y], "radius": 0.3} for y in (-0.4, 0.3)]
    scenario = beamed(2, {"time": "steady", "objective.detectors": detectors})
    options = {"method": "reciprocal", "particles": 3001}
    alone = rtegrad.jacobian(scenario, threads=1, **options)
    assert_same_bits(alone, rtegrad.jacobian(scenario, client=shared.client, **options))


def test_a_frameworks_model_gives_the_bits_of_one_thread(shared):
    fields, options = {"sigma": np.full((8, 6), 3.0)}, {"method": "pdto", "particles": 2e4}
    passes = []
    for place in ({"threads": 1}, {"client": shared.client}):
        transport = Transport(small(2), options | place)
        density = transport.measure(fields, Draw(1))
        passes.append([density, *transport.pull_back(fields, density, Draw(1))])
    assert passes[0][1].any()
    np.testing.assert_array_equal(*passes)


def test_tasks_are_sent_to_all_workers_and_an_interruption_frees_them(shared):
    def endless(_, chunk):
        while True:
            stop_if_cancelled()
            time.sleep(0.01)

    def busy():
        return shared.client.run(lambda dask_worker: dask_worker.state.executing_count).values()

    def places(dask_scheduler):
        tasks = dask_scheduler.tasks.values()
        return {one for task in tasks for one in task.worker_restrictions or ()}

    def interrupt(_):
        if all(busy()):
            assert len(shared.client.run_on_scheduler(places)) == 2
            raise KeyboardInterrupt

    executor = cluster.Cluster(shared.client)
    groups = [(chunks, (executor.share(0),)) for chunks in split((0,), 1000, 4, 1.0)]
    with pytest.raises(KeyboardInterrupt):
        add_up(executor, endless, groups, interrupt, print)
    when(lambda: not any(busy()), int).join()
    assert not any(busy())


def test_optimize_gives_the_same_bits(shared):
    scenario = small(2, MISFIT | {"optimize.iterations": 3, "solver.particles": 20_001})
    assert_same_bits(rtegrad.optimize(scenario), rtegrad.optimize(scenario, client=shared.client))


def test_a_workers_error_about_a_formula_reaches_the_user(shared):
    with pytest.raises(rtegrad.InputError, match=r"objective\.weight"):
        weight = {"objective.weight": "where(0.5001 < x < 0.5003, log(-x), 1)"}
        rtegrad.simulate(small(2, weight), client=shared.client)


@pytest.mark.slow
def test_the_workers_option_starts_and_closes_a_cluster(tmp_path):
    line = ("run", "control_2d", "--no-plots", "--out", tmp_path)
    folders = [
        summary_of(*line, *place)["folder"] for place in (("--threads", 1), ("--workers", 2))
    ]
    assert_same_bits(*map(rtegrad.read, folders))


@pytest.mark.slow
def test_a_worker_killed_in_mid_run_changes_nothing(own):
    own.add_workers(2)
    options = {"method": "pdto", "particles": 15_000_001}

    def each_holds_sums():
        return all(
            sum("chunk" in str(key) for key in keys) for keys in own.client.has_what().values()
        )

    alone = rtegrad.gradient(small(2), **options)
    killer = when(each_holds_sums, own.workers[0].kill)
    result = rtegrad.gradient(small(2), client=own.client, **options)
    assert own.workers[0].poll() is not None
    killer.join()
    assert_same_bits(result, alone)


def test_a_silent_scheduler_is_reported(monkeypatch):
    monkeypatch.setattr(cluster, "PATIENCE_SECONDS", 1.0)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        with pytest.raises(rtegrad.ClusterError, match="did not answer"):
            rtegrad.simulate(small(1), scheduler=address)


@pytest.mark.slow
def test_no_workers_and_another_version_are_reported(own, tmp_path):
    line = ["simulate", "slab", "--scheduler", own.address, "--wait-for-workers", "0.5"]
    done = CliRunner().invoke(app, [*line, "--out", str(tmp_path)])
    assert done.exit_code == 1 and "no workers for 0.5 s" in done.stderr
    own.add_workers(1, "--preload", "import rtegrad; rtegrad.__version__ = '0.0.1'")
    with pytest.raises(rtegrad.ClusterError, match=r"has rtegrad 0\.0\.1"):
        rtegrad.simulate(small(1), client=own.client)


@pytest.mark.parametrize("error", [OSError(27, "File too large"), ImportError("no mylab")], ids=str)
def test_a_workers_own_error_is_named(shared, error):
    class Unloadable:
        def __call__(self, x):
            return 1 + x * x

        def __reduce__(self):
            return fail, ()

    def fail():
        raise error

    with pytest.raises(rtegrad.ClusterError, match="A worker failed") as caught:
        rtegrad.simulate(small(1, {"initial": Unloadable()}), client=shared.client)
    assert f"{type(error).__name__}: {error}" in str(caught.value)


@pytest.mark.parametrize("key", ["initial", "objective.weight"])
def test_a_function_that_cannot_be_pickled_is_named(shared, key):
    lock = threading.Lock()
    scenario = small(1, {key: lambda x: 1 + x * x + lock.locked()})
    with pytest.raises(rtegrad.InputError, match=f"{key}: the function cannot be sent.*lock"):
        rtegrad.gradient(scenario, client=shared.client)


def test_an_adaptive_cluster_starts_from_no_workers_and_may_lose_them_for_good():
    places = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    places |= {"worker_dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with (
        LocalCluster(n_workers=0, processes=False, protocol="tcp", **places) as local,
        Client(local, set_as_default=False) as client,
    ):
        adaptive = local.adapt(minimum=0, maximum=1, interval="50ms", wait_count=1000)
        options = {"particles": 1000, "client": client}
        result = rtegrad.simulate(small(1), **options, wait_for_workers=60)
        assert_same_bits(result, rtegrad.simulate(small(1), particles=1000))
        adaptive.stop()
        executor = cluster.Cluster(client, patience=0)
        local.scale(0)
        with pytest.raises(rtegrad.ClusterError, match="no workers"):
            groups = [(chunks, ()) for chunks in split((0,), 1, 1, 1.0)]
            add_up(executor, lambda _: time.sleep(0.5) or {}, groups, int, print)
    with pytest.raises(rtegrad.ClusterError, match="closed"):
        rtegrad.simulate(small(1), client=client)


@pytest.mark.slow
def test_losing_every_worker_keeps_the_finished_rounds(own, tmp_path):
    own.add_workers(1)
    rtegrad.simulate(small(1), client=own.client, particles=1000)  # compiles

    def has_finished_a_round():
        tasks = own.client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)
        return tasks > 140

    killer = when(has_finished_a_round, own.workers[0].kill)
    options = {"particles": 1e11, "wait_for_workers": 0, "out": tmp_path}
    with pytest.raises(rtegrad.ClusterError, match="no workers") as failure:
        rtegrad.simulate(small(1), client=own.client, **options)
    killer.join()
    result = rtegrad.read(failure.value.result.folder)
    assert result.partial and "The cluster failed" in result.warnings[0]
    exact = accurate(small(1), rtegrad.simulate).objective
    assert_number_agrees(result.objective, result.objective_stderr, exact, slack=1e-3)


def test_a_cluster_that_fails_in_mid_run_leaves_its_partial_result(tmp_path, monkeypatch):
    error = rtegrad.ClusterError("The cluster is gone.")
    error.result = rtegrad.simulate(small(1), particles=1000)

    def fail(*_):
        raise error

    monkeypatch.setattr("rtegrad._studies.single.run", fail)
    done = CliRunner().invoke(app, ["simulate", "slab", "--json", "--out", str(tmp_path)])
    folder = json.loads(done.stdout)["folder"]
    assert done.exit_code == 1 and f"gone. The partial result is saved in {folder}" in done.stderr
    assert_same_bits(rtegrad.read(folder), error.result)


@pytest.mark.slow
def test_workers_leave_the_caller_as_found():
    code = """
import copy, logging, os, signal, dask, rtegrad
def state():
    loggers = [logging.getLogger(name) for name in ("", "tornado", "asyncio", "distributed")]
    return (
        dict(os.environ),
        [(logger.level, logger.propagate, logger.handlers[:]) for logger in loggers],
        [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)],
    )
os.environ.pop("OMP_NUM_THREADS", None)
found = state()
rtegrad.check("slab", workers=1)  # imports Dask
config = copy.deepcopy(dask.config.config)
rtegrad.simulate("control_1d", method="fvm", workers=1)
assert state() == found and dask.config.config == config
"""
    subprocess.run([sys.executable, "-c", code], check=True, timeout=300)


def test_a_missing_extra_is_reported(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(rtegrad.InputError, match=r"rtegrad\[dask\]"):
        rtegrad.simulate(small(1), workers=2)


@pytest.mark.slow
def test_a_lost_scheduler_leaves_optimize_resumable(own, tmp_path):
    own.add_workers(1)
    scenario = small(2, MISFIT | {"optimize.iterations": 30, "solver.particles": 2e4})

    def has_iterated():
        return any(path.stat().st_size > 3000 for path in tmp_path.glob("*/checkpoint.npz"))

    killer = when(has_iterated, own.scheduler.kill)
    with pytest.raises(rtegrad.ClusterError, match="--resume"):
        rtegrad.optimize(scenario, scheduler=own.address, out=tmp_path)
    killer.join()
    (folder,) = tmp_path.iterdir()
    assert_same_bits(rtegrad.optimize(resume=folder, plots=False), rtegrad.optimize(scenario))
