"""The library's functions. The commands are a thin layer over them."""

import math
import os
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any, Unpack

from rtegrad._errors import InputError
from rtegrad._input.limits import PARTICLES
from rtegrad._input.spelling import keyword, shown
from rtegrad._inverse.registry import optimizer_for
from rtegrad._jobs import Options, ScenarioLike, carry_out, located, with_options
from rtegrad._methods.estimate import Request
from rtegrad._methods.registry import METHODS
from rtegrad._report.drawing import draw
from rtegrad._results import checkpoint
from rtegrad._results.folder import as_path, read_result, write_scenario
from rtegrad._results.result import Result
from rtegrad._sampling.machine import available_cores
from rtegrad._scenario.loading import load
from rtegrad._scenario.scenario import Scenario
from rtegrad._studies import single
from rtegrad._studies.simulated import forward_model

_DEFAULT_COUNTS = (1000, 3162, 10_000, 31_623, 100_000, 316_228, 1_000_000)


def gradient(scenario: ScenarioLike, **options: Unpack[Options]) -> Result:
    """The objective and its L2 gradient, with their standard errors."""
    loaded = with_options(scenario, options)
    return carry_out(loaded, options, lambda request, _: single.run(loaded, request))


def simulate(
    scenario: ScenarioLike, *, fluence: bool = False, **options: Unpack[Options]
) -> Result:
    """The forward problem: the final density, any readings, and the mass balance.

    Steady and modulated light give the fluence. A pulse gives it too if `fluence` is true.
    """
    loaded = with_options(scenario, options)
    return carry_out(
        loaded,
        options,
        lambda request, _: single.run(loaded, replace(request, gradient=False), fluence),
    )


def jacobian(scenario: ScenarioLike, **options: Unpack[Options]) -> Result:
    """The derivative of each channel's readings in each cell's sigma and absorption.

    Unless the scenario or `method` names another, the method is reciprocal where that applies.
    """
    from rtegrad._studies import jacobian as study

    loaded = _for_jacobian(with_options(scenario, options))
    return carry_out(loaded, options, lambda request, _: study.jacobian(loaded, request))


def compare(
    scenario: ScenarioLike, methods: Iterable[str] | None = None, **options: Unpack[Options]
) -> Result:
    """The methods' gradients against a reference. By default, all methods that can do the job."""
    from rtegrad._studies.compare import compare as study

    loaded, names = with_options(scenario, options), _method_names(methods, options)
    return carry_out(loaded, options, lambda request, _: study(loaded, names, request))


def convergence(
    scenario: ScenarioLike,
    methods: Iterable[str] | None = None,
    *,
    counts: Iterable[float] | float | None = None,
    steps: Iterable[float] | float | None = None,
    **options: Unpack[Options],
) -> Result:
    """The gradient's error at particle `counts`, or the forward solver's at time `steps`."""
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


def optimize(
    scenario: ScenarioLike | None = None,
    *,
    resume: str | os.PathLike[str] | None = None,
    **options: Unpack[Options],
) -> Result:
    """Find the medium. With `out`, each iteration leaves a checkpoint.

    `resume` continues in the folder of an earlier call. Its scenario is then the default, and
    only `optimize.iterations` and `solver.max_seconds` may differ from it.
    """
    from rtegrad._inverse.problem import State
    from rtegrad._studies.optimize import Optimization, inverse_problem

    resumed = None if resume is None else as_path("resume", resume).absolute()
    source = resumed if scenario is None else scenario
    if source is None:
        raise InputError("optimize needs a SCENARIO, or --resume FOLDER.")
    stored_mark, state = ("", {}) if resumed is None else checkpoint.read_checkpoint(resumed)
    loaded = with_options(source, options)
    mark = checkpoint.problem_mark(loaded)
    if resumed is not None:
        state = checkpoint.state_to_resume(resumed, stored_mark, state, loaded)

    def job(request: Request, folder: Path | None) -> Result:
        def store(latest: State) -> None:
            if folder is not None:
                checkpoint.write_checkpoint(folder, mark, latest)

        inverse = inverse_problem(loaded, {})
        inverse.model.check(True, request.executor.width)
        optimizer_for(inverse)
        if folder is not None:
            write_scenario(folder, loaded)
        store(state)
        return Optimization(loaded, request, state, store).run()

    return carry_out(loaded, options, job, resumed)


def check(scenario: ScenarioLike, *, jacobian: bool = False, **options: Unpack[Options]) -> int:
    """Refuse what a run would refuse, without running. Returns the memory it needs, in bytes.

    With `jacobian`, it checks that job instead.
    """
    from rtegrad._studies.optimize import inverse_problem

    loaded = with_options(scenario, options)
    wants_gradient = any(one.has_objective for one in loaded._problem.experiments)
    threads = options.get("threads") or available_cores()
    with located(loaded):
        if jacobian:
            return forward_model(_for_jacobian(loaded)).check_jacobian(threads)
        inverse = inverse_problem(loaded, {})
        inverse.model.check(wants_gradient, threads)
        if inverse.search.method:
            optimizer_for(inverse)
    return inverse.model.memory(wants_gradient, threads)


def read(folder: str | os.PathLike[str]) -> Result:
    """The result stored in a folder. `load` reads the folder's scenario."""
    return read_result(folder)


def plot(folder: str | os.PathLike[str]) -> list[Path]:
    """Draw a stored result's figures again, and return their files."""
    result = read_result(folder)
    return draw(result, Path(result.summary["folder"]))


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
        return list(dict.fromkeys(keyword(word, METHODS) for word in words))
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
