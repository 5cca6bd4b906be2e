"""The library's functions. The commands are a thin layer over them."""

import inspect
import math
import os
import tempfile
import textwrap
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar, Unpack

from rtegrad._errors import InputError
from rtegrad._export import formats
from rtegrad._input.limits import PARTICLES
from rtegrad._input.spelling import keyword, shown
from rtegrad._inverse.registry import GAUSS_NEWTON
from rtegrad._jobs import Options, ScenarioLike, carry_out, located, with_options
from rtegrad._methods.estimate import Request
from rtegrad._methods.registry import METHOD_NAMES
from rtegrad._report.drawing import draw
from rtegrad._results import checkpoint
from rtegrad._results.folder import as_path, made_folder, read_result, unwritable, write_scenario
from rtegrad._results.result import Result
from rtegrad._sampling.machine import available_cores
from rtegrad._scenario.loading import load
from rtegrad._scenario.scenario import Scenario
from rtegrad._studies import single
from rtegrad._studies.simulated import forward_model

_DEFAULT_COUNTS = (1000, 3162, 10_000, 31_623, 100_000, 316_228, 1_000_000)
_Function = TypeVar("_Function", bound=Callable[..., Any])
_OPTIONS_HELP = """
    Options:
        None leaves the scenario's value, or the default. Lengths and times are in the scenario's
        units.

        sigma, absorption: The scattering and absorption coefficients, per unit of length, in place
            of the medium's. Each is a number, a formula, a function of the coordinates,
            {"file": path}, or an array shaped like the cells and indexed [ix, iy, iz].
        method: The name of the method, such as "coupled", "reciprocal" or "fvm"; or "auto".
        particles: The number of samples in a run, for each source.
        runs: The number of independent runs to average.
        seed: A whole number, 0 or more, that decides all random numbers.
        tolerance: The relative error to reach: the standard error, or fvm's discretization error.
        max_seconds: Stop after this many seconds, and return the partial result.
        threads: How many threads to use; by default, one for each core.
        workers: In place of threads, start a Dask cluster of this many workers on this machine.
        scheduler: In place of threads, join the Dask cluster at this address.
        client: In place of threads, use this dask.distributed.Client.
        wait_for_workers: The seconds for which a cluster may have no workers; 15 by default.
        out: Write a result folder under this folder. By default nothing is written.
        plots: With `out`, whether to draw figures; True by default.
        progress: Show a progress bar on standard error, if that is a terminal.
    """


def _with_options_help(function: _Function) -> _Function:
    function.__doc__ = f"{inspect.getdoc(function)}\n\n{textwrap.dedent(_OPTIONS_HELP).strip()}"
    return function


@_with_options_help
def gradient(scenario: ScenarioLike, **options: Unpack[Options]) -> Result:
    """The objective J and its L2 gradient, with their standard errors.

    Args:
        scenario: A YAML file, a result folder, a bundled scenario's name, a dict or a Scenario.
            It needs an objective.
        **options: See below.

    Returns:
        A Result with `objective` and `gradient`, each with its `_stderr`. The gradient is shaped
        like the cells. It is the derivative of J in a cell's sigma over the cell's volume, in J's
        unit over length^(dimension - 1). If the medium has an absorption, `gradient_absorption` is
        the same for that.
    """
    loaded = with_options(scenario, options)
    return carry_out(loaded, options, lambda request, _: single.run(loaded, request))


@_with_options_help
def simulate(
    scenario: ScenarioLike, *, fluence: bool = False, **options: Unpack[Options]
) -> Result:
    """The forward problem: where the light goes.

    Args:
        scenario: A YAML file, a result folder, a bundled scenario's name, a dict or a Scenario.
        fluence: Whether to tally the fluence of a pulse. Steady and modulated light always give it.
        **options: See below.

    Returns:
        A Result with the mass `balance`, and those of these arrays that apply, each with its
        `_stderr`. If the scenario lists sources or experiments, each has a first axis for them.
        `density`, shaped like the cells, is the mean of f over directions at the final time.
        `fluence`, shaped like the cells, is in mass over length^(dimension - 1). `readings`, shaped
        (detectors, gates), are the detected mass. Modulated light is complex: its fluence is shaped
        (frequencies, *cells), and its readings (detectors, frequencies).
    """
    loaded = with_options(scenario, options)
    return carry_out(
        loaded,
        options,
        lambda request, _: single.run(loaded, replace(request, gradient=False), fluence),
    )


@_with_options_help
def vjp(scenario: ScenarioLike, weights: Any, **options: Unpack[Options]) -> Result:
    """The L2 gradient of J = sum(weights * measurement), which is a vector-Jacobian product.

    The measurement is the `readings` where there are detectors, or else the `fluence` in steady or
    modulated light, or else the final `density`, as `simulate` returns it. If it is complex, J is
    the real part of the sum, and the weights are not conjugated. The random numbers are independent
    of those of `simulate`, even with the same seed.

    Args:
        scenario: A YAML file, a result folder, a bundled scenario's name, a dict or a Scenario.
            It needs no objective, and its data are not used.
        weights: An array shaped like the measurement, or one number for all entries. Where the
            measurement is NaN, as for a pair that is no channel, the weights are ignored.
        **options: See below.

    Returns:
        A Result as from `gradient`, with the `weights` too. Multiply its `gradient` by a cell's
        volume for the derivative in that cell's value.
    """
    from rtegrad._studies import vjp as study

    loaded = with_options(scenario, options)
    observable = study.Observable(loaded._problem)
    checked = observable.checked(weights)
    return carry_out(loaded, options, lambda job, _: study.vjp(loaded, observable, checked, job))


@_with_options_help
def jacobian(scenario: ScenarioLike, **options: Unpack[Options]) -> Result:
    """The derivative of each channel's readings in each cell's sigma and absorption.

    Unless the scenario or `method` names another, the method is reciprocal where that applies.

    Args:
        scenario: A YAML file, a result folder, a bundled scenario's name, a dict or a Scenario.
            It needs detectors.
        **options: See below.

    Returns:
        A Result with the `readings`, and `channels` shaped (channels, 2), whose rows are a source
        and a detector. `jacobian_absorption` and `jacobian_sigma` are shaped (channels, gates or
        frequencies, *cells), in the reading's unit times length, and are not divided by the cell's
        volume. With labels, `path_lengths` is shaped (channels, tissues). Each has its `_stderr`.
    """
    from rtegrad._studies import jacobian as study

    loaded = _for_jacobian(with_options(scenario, options))
    return carry_out(loaded, options, lambda request, _: study.jacobian(loaded, request))


@_with_options_help
def compare(
    scenario: ScenarioLike, methods: Iterable[str] | None = None, **options: Unpack[Options]
) -> Result:
    """Each method's gradient against a reference, with its error, its noise and its time.

    Args:
        scenario: A YAML file, a result folder, a bundled scenario's name, a dict or a Scenario.
        methods: The methods' names. By default, all that can do the job.
        **options: See below.

    Returns:
        A Result with `reference` and each `gradient_<method>`, shaped like the cells. Its `methods`
        maps each name to the relative `error` and `noise`, and to the `seconds` that it took.
    """
    from rtegrad._studies.compare import compare as study

    loaded, names = with_options(scenario, options), _method_names(methods, options)
    return carry_out(loaded, options, lambda request, _: study(loaded, names, request))


@_with_options_help
def convergence(
    scenario: ScenarioLike,
    methods: Iterable[str] | None = None,
    *,
    counts: Iterable[float] | float | None = None,
    steps: Iterable[float] | float | None = None,
    **options: Unpack[Options],
) -> Result:
    """The gradient's error against the particle count, or the forward error against the time step.

    Args:
        scenario: A YAML file, a result folder, a bundled scenario's name, a dict or a Scenario.
        methods: The names of the methods to study.
        counts: Numbers of particles. By default they run from 1e3 to 1e6 in half decades.
        steps: Lengths of the time step, in the scenario's unit of time, in place of `counts`.
        **options: See below.

    Returns:
        A Result with `particles` or `steps`, the relative `error_<method>` and `noise_<method>` at
        each of them, and each method's slope on logarithmic axes in `slopes`.
    """
    from rtegrad._studies.convergence import against_particles, against_step

    loaded, names = with_options(scenario, options), _method_names(methods, options)
    if steps is None:
        sizes = _sizes("--N (counts)", _DEFAULT_COUNTS if counts is None else counts, 1, PARTICLES)
        whole = sorted({round(size) for size in sizes})
        return carry_out(
            loaded, options, lambda job, _: against_particles(loaded, names, whole, job)
        )
    if counts is not None:
        raise InputError("--N (counts), --dt (steps): a study varies one of them. Give only one.")
    lengths = _sizes("--dt (steps)", steps, math.ulp(0), loaded._problem.final_time)
    return carry_out(loaded, options, lambda job, _: against_step(loaded, names, lengths, job))


@_with_options_help
def optimize(
    scenario: ScenarioLike | None = None,
    *,
    resume: str | os.PathLike[str] | None = None,
    **options: Unpack[Options],
) -> Result:
    """Find the medium that fits the data, or that is best, as the scenario's `optimize` part asks.

    Args:
        scenario: A YAML file, a result folder, a bundled scenario's name, a dict or a Scenario.
        resume: The folder of an earlier call, to continue in. Its scenario is then the default, and
            only `optimize.iterations` and `solver.max_seconds` may differ from it.
        **options: See below. With `out`, each iteration leaves a checkpoint.

    Returns:
        A Result with `sigma` and any `absorption` as found, per unit of length and shaped like the
        cells, and `objective_history`, which has an entry for the start and for each iteration.
    """
    from rtegrad._inverse.problem import State
    from rtegrad._studies import optimize as study

    resumed = None if resume is None else as_path("resume", resume).absolute()
    source = resumed if scenario is None else scenario
    if source is None:
        raise InputError("optimize needs a SCENARIO, or --resume FOLDER.")
    stored_mark, state = ("", None) if resumed is None else checkpoint.read_checkpoint(resumed)
    loaded = with_options(source, options)
    with located(loaded):
        loaded = study.with_defaults(loaded, state)
    mark = checkpoint.problem_mark(loaded)
    if resumed is not None and state is not None:
        state = checkpoint.state_to_resume(resumed, stored_mark, state, loaded)

    def job(request: Request, folder: Path | None) -> Result:
        def store(latest: State) -> None:
            if folder is not None:
                checkpoint.write_checkpoint(folder, mark, latest)

        study.check_optimizer(loaded, state, request.executor.width)
        if folder is not None:
            write_scenario(folder, loaded)
        return study.optimize(loaded, state, request, store)

    return carry_out(loaded, options, job, resumed)


@_with_options_help
def check(scenario: ScenarioLike, *, jacobian: bool = False, **options: Unpack[Options]) -> int:
    """Refuse what a run would refuse, by raising InputError, without running.

    Args:
        scenario: A YAML file, a result folder, a bundled scenario's name, a dict or a Scenario.
        jacobian: Whether to check it for `jacobian`, in place of the other jobs.
        **options: See below.

    Returns:
        The memory that the job needs, in bytes.
    """
    from rtegrad._studies import optimize as study

    loaded = with_options(scenario, options)
    wants_gradient = any(one.has_objective for one in loaded._problem.experiments)
    threads = options.get("threads") or available_cores()
    with located(loaded):
        if jacobian:
            return forward_model(_for_jacobian(loaded)).check_jacobian(threads)
        if study.optimizer_of(loaded, None) == GAUSS_NEWTON and "optimize" in loaded._document.tree:
            return study.check_optimizer(study.with_defaults(loaded, None), None, threads)
        model = forward_model(loaded)
        model.check(wants_gradient, threads)
    return model.memory(wants_gradient, threads)


def read(folder: str | os.PathLike[str]) -> Result:
    """The result that is stored in a folder. `load` reads the folder's scenario.

    Args:
        folder: A folder that a command wrote, or a function that was given `out`.
    """
    return read_result(folder)


def plot(
    folder: Result | str | os.PathLike[str], *, out: str | os.PathLike[str] | None = None
) -> list[Path]:
    """Draw a result's figures as PNG files.

    Args:
        folder: A result folder, or a Result.
        out: The folder to write to. By default it is the result's own, or else a new temporary one.

    Returns:
        A list of the files, which a notebook shows as pictures.
    """
    from rtegrad._report.notebook import Pictures

    result = folder if isinstance(folder, Result) else read_result(folder)
    return Pictures(
        draw(result, _destination(result, out) or Path(tempfile.mkdtemp("", "rtegrad-")))
    )


def export(
    result: Result | str | os.PathLike[str],
    format: str = "csv",
    *,
    out: str | os.PathLike[str] | None = None,
) -> list[Path]:
    """Write a result's arrays for other programs. docs/export.md describes the files.

    Args:
        result: A result folder, or a Result.
        format: "csv" for tables, "nifti" for the fields as volumes that lie over the scenario's
            NIfTI file, or "mat" for one MATLAB file. Values stay in the scenario's units.
        out: The folder to write to. By default it is the result's own.

    Returns:
        The files that it wrote. They replace those of an earlier export.
    """
    try:
        name = keyword(formats.OTHER_NAMES.get(str(format).lower(), format), formats.FORMATS)
    except InputError as error:
        raise InputError(f"--format (format): {error}") from None
    result = result if isinstance(result, Result) else read_result(result)
    if (folder := _destination(result, out)) is None:
        raise InputError("out: this result is not stored in a folder. Name one to write to.")
    try:
        return formats.writer(name)(result, folder)
    except PermissionError as error:
        raise unwritable(folder, error) from None


def _destination(result: Result, out: str | os.PathLike[str] | None) -> Path | None:
    if out is not None:
        return made_folder(out)
    return result.folder if result.folder is not None and result.folder.is_dir() else None


def _for_jacobian(scenario: Scenario) -> Scenario:
    if scenario._names_method or forward_model(scenario).using(method="reciprocal").refusal(False):
        return scenario
    return load(scenario, {"solver.method": "reciprocal"})


def _method_names(methods: Iterable[str] | None, options: Options) -> list[str] | None:
    methods = options.get("method") if methods is None else methods
    if methods is None:
        return None
    words = methods.split(",") if isinstance(methods, str) else _listed(methods)
    try:
        return list(dict.fromkeys(keyword(word, METHOD_NAMES) for word in words))
    except InputError as error:
        raise InputError(f"methods: {error}") from None


def _listed(values: Any) -> list[Any]:
    """A lone value stands for a list of one."""
    try:
        return [values] if isinstance(values, str | bytes) else list(values)
    except TypeError:
        return [values]


def _sizes(name: str, values: Iterable[float] | float, low: float, high: float) -> list[float]:
    sizes = []
    for value in _listed(values):
        try:
            sizes.append(float(value))
        except (TypeError, ValueError, OverflowError):
            raise InputError(f"{name}: {shown(value)} is not a number. List numbers.") from None
    if not sizes or not all(low <= size <= high for size in sizes):
        least = "above 0" if low < 1 else f"at least {low:g}"
        raise InputError(f"{name}: give one or more values, each {least} and at most {high:g}.")
    return sizes
