"""Chunks on a Dask cluster."""

import asyncio
import concurrent.futures
import contextlib
import logging
import pickle
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import rtegrad
from rtegrad._errors import ClusterError, InputError, SettingError
from rtegrad._sampling import task_graph, tree
from rtegrad._sampling.chunks import Sums
from rtegrad._sampling.dask_state import environment_kept, import_distributed, quiet_dask
from rtegrad._sampling.executor import POLL_SECONDS, Deliver, Group, Tick

PATIENCE_SECONDS = 15.0  # for a scheduler to answer, and by default for a worker to turn up
_CHECK_SECONDS = 1.0  # between looks at the cluster's health
_CANCEL_SECONDS = 0.5  # to wait for the workers to hear that a pass is given up
_FETCHED_AT_ONCE = 16  # replicates


def check_client(client: Any) -> None:
    if not isinstance(client, import_distributed().Client):
        raise InputError(
            f"client: a {type(client).__name__} is not a dask.distributed.Client. Give "
            "Client(cluster), or give an address as scheduler."
        )
    if client.asynchronous or client.status in ("closing", "closed"):
        fault = "asynchronous" if client.asynchronous else "closed"
        error = InputError if client.asynchronous else ClusterError
        raise error(f"client: it is {fault}. Give an open, blocking Client.")


@contextlib.contextmanager
def own_client(workers: int | None, scheduler: str | None) -> Iterator[Any]:
    """A client of a new cluster on loopback, or of the scheduler at an address."""
    distributed = import_distributed()
    with contextlib.ExitStack() as stack:
        stack.enter_context(quiet_dask())
        address: Any = scheduler
        if workers is not None:
            stack.enter_context(environment_kept())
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

    def __init__(
        self, client: Any, patience: float | None = None, fields: Mapping[str, Any] | None = None
    ) -> None:
        """`patience` is how long to wait for a worker. `fields`, by key, are named in errors."""
        self._distributed = import_distributed()
        self._client = client
        self._patience = PATIENCE_SECONDS if patience is None else patience
        self._fields = fields or {}
        self._versions_checked = False
        self._deserted_since: float | None = None
        self.remote_seconds = 0.0
        # There may be none yet: an adaptive cluster starts workers only once it has tasks.
        self._look_for_workers()

    def share(self, value: Any) -> Any:
        # As a task's result, and not scattered, it can be made again when a worker is lost.
        pickled = self._pickled(value)
        with self._sending():
            return self._client.submit(pickle.loads, pickled, pure=False, priority=2)

    def run_pass(
        self, function: Callable[..., Sums], groups: Sequence[Group], tick: Tick, deliver: Deliver
    ) -> None:
        self._check_health_at_times()
        graph = task_graph.TaskGraph(function, groups, self._threads)
        keys = list(dict.fromkeys([*graph.samples, *graph.totals]))
        with self._sending():
            found = self._client.get(graph.for_dask(), keys, sync=False)
        # A sum stays on its worker for as long as its future is held here.
        futures = dict(zip(keys, found, strict=True))
        del found
        sampling = {key: futures[key] for key in graph.samples}
        totals = [futures[key] for key in graph.totals]
        futures.clear()

        def watch() -> None:
            done = [key for key, future in sampling.items() if future.done()]
            tick(sum(graph.samples[key] for key in done if self._has_finished(sampling.pop(key))))

        try:
            for first in range(0, len(groups), _FETCHED_AT_ONCE):
                batch, totals = totals[:_FETCHED_AT_ONCE], totals[_FETCHED_AT_ONCE:]
                for future in reversed(batch):
                    while not self._has_finished(future):
                        watch()
                for group, sums in enumerate(self._fetch(batch), first):
                    deliver(group, sums)
            tick(sum(graph.samples[key] for key in sampling))
        except BaseException:
            self._cancel(graph.name, [*sampling.values(), *batch, *totals])
            raise

    def _has_finished(self, future: Any) -> bool:
        """After a short wait. Raises if it has failed."""
        self._check_health_at_times()
        with self._scheduler_needed():
            if not future.done():
                with contextlib.suppress(TimeoutError):
                    future.exception(timeout=POLL_SECONDS)  # waits, and fetches no sums
            if future.status == "error":
                self._raise_failure(future.exception(timeout=PATIENCE_SECONDS))
            if future.status == "cancelled":
                future.result(timeout=PATIENCE_SECONDS)
        if future.status != "finished":
            return False
        self._deserted_since = None
        return True

    def _fetch(self, futures: list[Any]) -> list[Sums]:
        with self._scheduler_needed():
            # In the background, because it would wait for ever for sums that a dead cluster held.
            gathering = self._in_background(lambda: self._client.gather(futures, asynchronous=True))
            try:
                while not concurrent.futures.wait([gathering], _CHECK_SECONDS).done:
                    self._check_health()
            finally:
                gathering.cancel()
            for future in futures:  # lost sums are made again, and that may have failed
                if future.status == "error":
                    self._has_finished(future)
            results = [tree.total(tree.joined([nodes])) for nodes in gathering.result()]
        self.remote_seconds += sum(float(sums.pop(task_graph.SECONDS)[0]) for sums in results)
        return results

    def _cancel(self, name: str, futures: list[Any]) -> None:
        with contextlib.suppress(Exception):  # the cluster may be gone
            for future in futures:
                future.release()
            telling = self._in_background(
                lambda: self._client.run(task_graph.cancel, name, on_error="ignore")
            )
            telling.result(_CANCEL_SECONDS)

    def _in_background(self, start: Callable[[], Any]) -> concurrent.futures.Future[Any]:
        """On the client's own loop, where its methods return what can be awaited."""

        async def call() -> Any:
            return await start()

        return asyncio.run_coroutine_threadsafe(call(), self._client.loop.asyncio_loop)

    def _pickled(self, value: Any) -> bytes:
        import cloudpickle

        try:
            return cloudpickle.dumps(value)
        except Exception:
            for key, field in self._fields.items():
                try:
                    cloudpickle.dumps(field)
                except Exception as error:
                    raise SettingError(
                        key,
                        f"the function cannot be sent to Dask's workers ({_described(error)}). "
                        "Keep locks, open files and the like out of it, or use threads.",
                    ) from error
            raise

    def _raise_failure(self, error: BaseException) -> None:
        """A task's error, which even as an OSError says nothing about the scheduler."""
        if isinstance(error, InputError | ClusterError):
            raise error
        if isinstance(error, self._distributed.KilledWorker):
            raise ClusterError(
                "Workers died again and again on the same chunk. Give them more memory, and see "
                "their logs."
            )
        self._look_for_workers()  # another version would be the likely cause
        raise ClusterError(
            f"A worker failed ({_described(error)}). Mend that where the workers run, or use "
            "threads."
        ) from error

    @contextlib.contextmanager
    def _sending(self) -> Iterator[None]:
        with self._scheduler_needed(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            yield

    @contextlib.contextmanager
    def _scheduler_needed(self) -> Iterator[None]:
        try:
            yield
        except (InputError, ClusterError):
            raise
        except (Exception, concurrent.futures.CancelledError) as error:
            lost = isinstance(error, OSError | concurrent.futures.CancelledError)
            if not lost and self._client.status == "running":
                raise
            raise ClusterError(
                "The scheduler stopped answering. Start it again and repeat the command; an "
                "optimization goes on with --resume FOLDER."
            ) from None

    def _look_for_workers(self) -> bool:
        with self._scheduler_needed():
            threads = self._client.sync(
                self._client.scheduler.ncores, callback_timeout=PATIENCE_SECONDS
            )
        self._threads = threads
        self.width = max(sum(threads.values()), 1)
        if threads and not self._versions_checked:
            self._check_versions()
            self._versions_checked = True
        self._last_check = time.monotonic()
        return bool(threads)

    def _check_health_at_times(self) -> None:
        if time.monotonic() - self._last_check > _CHECK_SECONDS:
            self._check_health()

    def _check_health(self) -> None:
        """Raises if the scheduler does not answer, or tasks have long waited for any worker."""
        if self._look_for_workers():
            self._deserted_since = None
        elif self._deserted_since is None:
            self._deserted_since = self._last_check
        elif self._last_check - self._deserted_since > self._patience:
            raise ClusterError(
                f"The cluster has had no workers for {self._patience:g} s. Start some with "
                "'dask worker ADDRESS', or wait longer with --wait-for-workers SECONDS "
                "(wait_for_workers)."
            )

    def _check_versions(self) -> None:
        def version() -> str:  # local, so that it travels as code and needs no rtegrad
            try:
                import rtegrad
            except ImportError:
                return "no rtegrad"
            return f"rtegrad {rtegrad.__version__}"

        with self._scheduler_needed():
            versions = self._client.run(
                version, callback_timeout=4 * PATIENCE_SECONDS, on_error="ignore"
            )
        for worker, found in versions.items():
            if found != f"rtegrad {rtegrad.__version__}":
                raise task_graph.mismatch(f"The worker at {worker}", found, rtegrad.__version__)


def _described(error: BaseException) -> str:
    return ": ".join(filter(None, (type(error).__name__, str(error))))
