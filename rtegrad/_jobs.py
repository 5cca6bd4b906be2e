"""What surrounds every job of the library: its options, its executor, and its folder."""

import contextlib
import numbers
import operator
import os
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeAlias, TypedDict

import numpy as np

from rtegrad._errors import ClusterError, InputError, SettingError
from rtegrad._input.spelling import shown, suggestion
from rtegrad._methods.estimate import Request
from rtegrad._model.problem import Problem
from rtegrad._model.sources import FieldSource
from rtegrad._report.drawing import draw
from rtegrad._report.progress import progress_bar
from rtegrad._results import folder as folders
from rtegrad._results.result import Interrupted, Result
from rtegrad._sampling.executor import Executor, Threads
from rtegrad._scenario.loading import load
from rtegrad._scenario.scenario import Scenario

ScenarioLike: TypeAlias = str | os.PathLike[str] | Mapping[str, Any] | Scenario

_SOLVER_OPTIONS = ("method", "particles", "runs", "seed", "tolerance", "max_seconds")
_PLACES = ("threads", "workers", "scheduler", "client")
_MOST_THREADS = 4096


class Options(TypedDict, total=False):
    """Keyword arguments of every job. `_OPTIONS_HELP` in _api.py says what each means."""

    sigma: Any
    absorption: Any
    method: str | None
    particles: float | None
    runs: int | None
    seed: int | None
    tolerance: float | None
    max_seconds: float | None
    threads: int | None
    workers: int | None
    scheduler: str | None
    client: Any
    wait_for_workers: float | None
    out: str | os.PathLike[str] | None
    plots: bool
    progress: bool


def with_options(source: ScenarioLike, options: Options) -> Scenario:
    given: dict[str, Any] = {name: value for name, value in options.items() if value is not None}
    for name in options:
        if name not in Options.__annotations__:
            raise InputError(f"{name}: no such option. {suggestion(name, Options.__annotations__)}")
    _check_surroundings(given)
    scenario = load(source)
    overrides = {f"solver.{name}": given[name] for name in _SOLVER_OPTIONS if name in given}
    for name in ("sigma", "absorption"):
        if name in given:
            overrides[f"medium.{name}"] = given[name]
            # The truth follows the medium where it is silent, and must not follow a trial value.
            if scenario._truth is not None and name not in scenario._tree["truth"]:
                true = scenario._truth.medium.coefficients.get(name)
                overrides[f"truth.{name}"] = np.zeros_like(scenario.sigma) if true is None else true
            has_baseline = any(one.has_baseline for one in scenario._problem.experiments)
            if has_baseline and name not in scenario._tree.get(
                "baseline_medium", ()
            ):  # nor must it
                start = scenario._problem.medium.coefficients.get(name)
                overrides[f"baseline_medium.{name}"] = 0 if start is None else start
    return load(scenario, overrides)


@contextlib.contextmanager
def located(scenario: Scenario) -> Iterator[None]:
    """Give errors that know only their key the scenario's file and line."""
    try:
        yield
    except SettingError as error:
        raise scenario._error(error.key, error.message) from None


def _check_surroundings(given: Mapping[str, Any]) -> None:
    """Refuse faults in the options that are no part of the scenario."""
    places = [name for name in _PLACES if name in given]
    if len(places) > 1:
        raise InputError(f"{', '.join(places)}: each says where to run. Give only one.")
    for name in given.keys() & {"threads", "workers"}:
        _check_count(name, given[name])
    seconds = given.get("wait_for_workers", 1)
    if isinstance(seconds, bool) or not (isinstance(seconds, numbers.Real) and float(seconds) >= 0):
        raise InputError(
            f"--wait-for-workers (wait_for_workers): {shown(seconds)} is not a time. Give a number "
            "of seconds, 0 or more."
        )
    if "out" in given:
        folders.as_path("out", given["out"])
    if places and places != ["threads"]:
        from rtegrad._sampling import cluster

        cluster.import_distributed()
        if "client" in given:
            cluster.check_client(given["client"])


def _check_count(name: str, value: Any) -> None:
    with contextlib.suppress(TypeError):
        if 1 <= operator.index(value) <= _MOST_THREADS:
            return
    raise InputError(f"{name}: {value!r} is not a count. Give one from 1 to {_MOST_THREADS}.")


@contextlib.contextmanager
def executor_for(options: Options, problem: Problem) -> Iterator[Executor]:
    workers, scheduler = options.get("workers"), options.get("scheduler")
    client = options.get("client")
    if workers is None and scheduler is None and client is None:
        with contextlib.closing(Threads(options.get("threads"))) as executor:
            yield executor
        return
    from rtegrad._sampling.cluster import Cluster, own_client

    with contextlib.ExitStack() as stack:
        if client is None:
            client = stack.enter_context(own_client(workers, scheduler))
        yield Cluster(client, options.get("wait_for_workers"), dict(_sampled_fields(problem)))


def _sampled_fields(problem: Problem) -> Iterator[tuple[str, Any]]:
    """The fields that workers evaluate, with their keys."""
    for number, experiment in enumerate(problem.experiments):
        if isinstance(experiment.source, FieldSource):
            yield problem.key(number, "initial"), experiment.source.field
        if experiment.measurement.weight is not None:
            yield problem.key(number, "objective.weight"), experiment.measurement.weight


def carry_out(
    scenario: Scenario,
    options: Options,
    job: Callable[[Request, Path | None], Result],
    folder: Path | None = None,
) -> Result:
    """Run a job, and store its result in `folder`, or in a new one if `out` asks for that."""
    parent = options.get("out")
    if folder is None and parent is not None:
        folder = folders.new_folder(parent, scenario.name)

    def store(result: Result) -> None:
        if folder is not None:
            folders.write_scenario(folder, scenario)
            folders.write_result(folder, result)

    try:
        with (
            located(scenario),
            progress_bar(options.get("progress", False)) as report,
            executor_for(options, scenario._problem) as executor,
        ):
            try:
                result = job(Request(executor, report), folder)
            except (Interrupted, ClusterError) as stop:
                if stop.result is not None:
                    store(stop.result)
                raise
            try:
                store(result)
            except KeyboardInterrupt:  # too late to be worth losing the result for
                store(result)
                raise Interrupted(result) from None
    finally:
        if folder is not None:
            with contextlib.suppress(OSError):
                folder.rmdir()  # only if nothing was written
    if folder is not None and options.get("plots", True):
        _draw(result, folder)
    return result


def _draw(result: Result, folder: Path) -> None:
    try:
        draw(result, folder)
    except KeyboardInterrupt:
        raise Interrupted(result) from None
    except Exception as error:  # whatever went wrong, the numbers are safe
        result.warnings.append(
            f"The figures could not be drawn ({type(error).__name__}: {error}). The result is "
            "saved; try again with: rtegrad plot FOLDER"
        )
        folders.write_summary(folder, result)
