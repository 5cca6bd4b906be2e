"""Chunks on a Dask cluster."""

import asyncio
import concurrent.futures
import contextlib
import importlib
import logging
import pickle
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from rtegrad._errors import ClusterError, InputError
from rtegrad._sampling.chunks import Sums, absorb
from rtegrad._sampling.executor import POLL_SECONDS, keep_batches_on_the_heap

PATIENCE_SECONDS = 15.0  # for a scheduler to answer, or for a worker to turn up
_CHECK_SECONDS = 2.0  # between looks at the cluster's health
_SECONDS = "processor_seconds"


def _distributed() -> Any:
    try:
        return importlib.import_module("distributed")
    except ImportError:
        raise InputError(
            "workers, scheduler: these need Dask, which is not installed. Install the extra "
            "rtegrad[dask], as in: pip install '.[dask]'. Or leave them out, to use threads."
        ) from None


@contextlib.contextmanager
def _quiet_dask() -> Iterator[None]:
    """Dask logs tracebacks for faults that reach the user as our own errors."""
    loggers = [logging.getLogger(name) for name in ("distributed", "asyncio", "tornado")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


@contextlib.contextmanager
def own_client(workers: int | None, scheduler: str | None) -> Iterator[Any]:
    """A client of a new cluster on loopback, or of the scheduler at an address."""
    distributed = _distributed()
    with contextlib.ExitStack() as stack:
        stack.enter_context(_quiet_dask())
        address: Any = scheduler
        if workers is not None:
            address = distributed.LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                worker_dashboard_address="127.0.0.1:0",
                memory_limit=0,
                silence_logs=logging.CRITICAL + 1,
            )
            stack.callback(_close, address)
        try:
            client = _connect(distributed, address)
        except (ValueError, TypeError) as error:
            raise InputError(
                f"scheduler: {scheduler!r} is not an address ({error}). Give one such as "
                "tcp://host:8786."
            ) from None
        except OSError:
            raise ClusterError(
                f"The scheduler at {scheduler} did not answer within {PATIENCE_SECONDS:g} s. Check "
                "the address, and that 'dask scheduler' is running there."
            ) from None
        stack.callback(_close, client)
        yield client


def _connect(distributed: Any, address: Any) -> Any:
    """Dask's own timeout does not cover a port that accepts the connection and stays silent."""
    connecting: concurrent.futures.Future[Any] = concurrent.futures.Future()

    def connect() -> None:
        try:
            client = distributed.Client(address, timeout=PATIENCE_SECONDS, set_as_default=False)
            connecting.set_result(client)
        except Exception as error:
            connecting.set_exception(error)

    threading.Thread(target=connect, daemon=True).start()
    return connecting.result(PATIENCE_SECONDS + 1)


def _close(closable: Any) -> None:
    with contextlib.suppress(Exception):  # the other side may be gone
        closable.close(timeout=5)


class Cluster:
    """Sums stay on the workers, and are added there. Only each replicate's total comes back."""

    remote = True

    def __init__(self, client: Any) -> None:
        self._distributed = _distributed()
        self._client = client
        self._version = _installed_version()
        self.width = 0
        self.remote_seconds = 0.0
        self._last_check = self._last_seen_workers = time.monotonic()
        while not self._check_health():
            time.sleep(POLL_SECONDS)
        self._check_versions()

    def share(self, value: Any) -> Any:
        import cloudpickle

        # As a task's result, and not scattered, it can be made again when a worker is lost.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._submit(pickle.loads, cloudpickle.dumps(value), priority=2)

    def submit(self, function: Callable[..., Sums], *arguments: Any) -> Any:
        return self._submit(_run_chunk, self._version, function, *arguments)

    def wait(self, handle: Any) -> Any | None:
        if time.monotonic() - self._last_check > _CHECK_SECONDS:
            self._check_health()
        with self._scheduler_needed():
            if not handle.done():
                with contextlib.suppress(TimeoutError):
                    handle.exception(timeout=POLL_SECONDS)  # waits, and fetches no sums
            if handle.status in ("error", "cancelled"):
                handle.result(timeout=PATIENCE_SECONDS)
        return handle if handle.status == "finished" else None

    def add(self, left: Any, right: Any) -> Any:
        return self._submit(_added, left, right, priority=1)

    def fetch(self, nodes: list[Any]) -> list[Sums]:
        for node in nodes:
            while self.wait(node) is None:
                pass
        with self._scheduler_needed():
            # In the background, because it would wait for ever for sums that a dead cluster held.
            loop = self._client.loop.asyncio_loop
            gathering = asyncio.run_coroutine_threadsafe(self._gather(nodes), loop)
            while not concurrent.futures.wait([gathering], _CHECK_SECONDS).done:
                self._check_health()
            results = [absorb({}, sums) for sums in gathering.result()]  # writable copies
        self.remote_seconds += sum(float(sums.pop(_SECONDS)[0]) for sums in results)
        return results

    async def _gather(self, nodes: list[Any]) -> list[Sums]:
        return await self._client.gather(nodes, asynchronous=True)

    def cancel(self, handles: list[Any]) -> None:
        for handle in handles:
            handle.release()

    def close(self) -> None:
        """The client belongs to whoever made it."""

    def _submit(self, function: Callable[..., Any], *arguments: Any, priority: int = 0) -> Any:
        with self._scheduler_needed():
            return self._client.submit(function, *arguments, pure=False, priority=priority)

    @contextlib.contextmanager
    def _scheduler_needed(self) -> Iterator[None]:
        try:
            yield
        except (InputError, ClusterError):
            raise
        except self._distributed.KilledWorker:
            raise ClusterError(
                "Workers died again and again on the same chunk. Give them more memory, and see "
                "their logs."
            ) from None
        except (Exception, concurrent.futures.CancelledError) as error:
            lost = isinstance(error, OSError | concurrent.futures.CancelledError)
            if not lost and self._client.status == "running":
                raise
            raise ClusterError(
                "The scheduler stopped answering. Start it again and repeat the command; an "
                "optimization goes on with --resume FOLDER."
            ) from None

    def _check_health(self) -> bool:
        """Whether the cluster has workers. Raises if it has long had none, or does not answer."""
        with self._scheduler_needed():
            threads = self._client.sync(
                self._client.scheduler.ncores, callback_timeout=PATIENCE_SECONDS
            )
        self._last_check = time.monotonic()
        self.width = max(sum(threads.values()), 1)
        if threads:
            self._last_seen_workers = self._last_check
        elif self._last_check - self._last_seen_workers > PATIENCE_SECONDS:
            raise ClusterError(
                f"The cluster has had no workers for {PATIENCE_SECONDS:g} s. Start some with "
                "'dask worker ADDRESS', or wait for them with client.wait_for_workers."
            )
        return bool(threads)

    def _check_versions(self) -> None:
        def version() -> str:  # local, so that it travels as code and needs no rtegrad
            import importlib

            try:
                return f"rtegrad {importlib.import_module('rtegrad').__version__}"
            except ImportError:
                return "no rtegrad"

        with self._scheduler_needed():
            versions = self._client.run(
                version, callback_timeout=4 * PATIENCE_SECONDS, on_error="ignore"
            )
        for worker, found in versions.items():
            if found != f"rtegrad {self._version}":
                raise _mismatch(f"The worker at {worker}", found, self._version)


def _installed_version() -> str:
    return importlib.import_module("rtegrad").__version__


def _mismatch(worker: str, found: str, wanted: str) -> ClusterError:
    return ClusterError(
        f"{worker} has {found}, and this is version {wanted}. Install the same version of rtegrad "
        "on every worker."
    )


def _run_chunk(version: str, function: Callable[..., Sums], *arguments: Any) -> Sums:
    if _installed_version() != version:  # a worker that joined late
        raise _mismatch("A worker", f"rtegrad {_installed_version()}", version)
    keep_batches_on_the_heap()
    began = time.thread_time()
    return function(*arguments) | {_SECONDS: np.array([time.thread_time() - began])}


def _added(left: Sums, right: Sums) -> Sums:
    return absorb(absorb({}, left), right)
