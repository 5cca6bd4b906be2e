"""What every optimizer's run shares: its checkpoint, its time limit, and its result."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from rtegrad._errors import ClusterError
from rtegrad._inverse import brightness
from rtegrad._inverse.problem import InverseProblem, State
from rtegrad._methods.estimate import Estimate, Progress, Request, Solution
from rtegrad._model.arrays import Array, norm
from rtegrad._model.instrument_misfits import InstrumentMisfit
from rtegrad._model.measurement import ALONG_PATHS
from rtegrad._model.problem import Problem
from rtegrad._model.statistics import Measured
from rtegrad._results import result as results
from rtegrad._results.result import Interrupted, Result, Stopwatch
from rtegrad._scenario.scenario import Scenario
from rtegrad._studies.simulated import forward_model, simulated_data


class _TimeUp(Exception):
    pass


def inverse_problem(scenario: Scenario, state: State) -> InverseProblem:
    """With as much of its data and its origin as the state holds."""
    targets = {int(number): target for number, target in part(state, "data").items()}
    model = forward_model(scenario, targets).using(max_seconds=None)
    return InverseProblem(model, scenario._search, state.get("origin/fields"))


class Search(ABC):
    """Its state is a checkpoint's, and each part is absent until it has been worked out.

    The parts are `optimizer`, `data/N` and `data_stderr/N` for targets that take a run, `notes`
    and `warnings`, `origin/NAME` where the start's brightness had to be matched, and the
    optimizer's own `search/NAME`.
    """

    def __init__(
        self, scenario: Scenario, request: Request, state: State, store: Callable[[State], None]
    ) -> None:
        self._scenario = scenario
        self._state = state
        self._store = store
        self._stopwatch = Stopwatch(request)
        self._deadline = time.monotonic() + (scenario._solver.max_seconds or math.inf)
        self._show = request.report
        self._request = replace(request, report=self._report)
        self._quiet = replace(request, report=self._check_time)
        self._inverse = inverse_problem(scenario, state)

    def run(self) -> Result:
        try:
            return self._completed()
        except _TimeUp:
            return self._partial(
                f"max_seconds = {self._scenario._solver.max_seconds:g} ran out",
                " Raise solver.max_seconds to go further.",
            )
        except KeyboardInterrupt:
            raise self.interruption() from None
        except ClusterError as error:
            if part(self._state, "search"):
                error.result = self._partial("the cluster failed")
            raise

    def interruption(self) -> Interrupted:
        """What to raise for Ctrl-C: it holds the result so far, which may be only the start."""
        return Interrupted(self._partial("it was interrupted"))

    @abstractmethod
    def _completed(self) -> Result: ...

    @abstractmethod
    def _partial(self, reason: str, remedy: str = "") -> Result: ...

    def _report(self, progress: Progress) -> None:
        self._show(progress)
        self._check_time(progress)

    def _check_time(self, _: Progress) -> None:
        if time.monotonic() > self._deadline:
            raise _TimeUp

    def _add(self, entries: State) -> None:
        state = self._state | entries
        self._store(state)
        self._state, self._inverse = state, inverse_problem(self._scenario, state)

    def _simulate_data(self) -> None:
        if "notes" not in self._state:
            data = simulated_data(self._scenario, self._request)
            entries = {f"data/{number}": target for number, target in data.targets.items()}
            entries |= {f"data_stderr/{number}": one for number, one in data.errors.items()}
            self._add(entries | {"notes": np.array(data.notes, dtype=str)})

    def _match_brightness(self) -> None:
        if self._inverse.is_plain and not (
            part(self._state, "search") or part(self._state, "origin")
        ):
            asked = self._request.labelled("matching brightness")
            if origin := brightness.matched(self._inverse, asked):
                self._add(with_part({}, "origin", origin))

    def _assembled(
        self,
        fields: dict[str, Array],
        arrays: dict[str, Array],
        summary: dict[str, Any],
        errors: dict[str, Array] | None = None,
    ) -> Result:
        """`errors` are the tissues' standard errors, where they are known."""
        scenario, state, tissues = self._scenario, self._state, self._inverse.tissues
        medium, unknowns = (
            scenario._problem.medium.with_coefficients(fields),
            scenario._search.unknowns,
        )
        if summary["partial"]:
            arrays = _unevaluated_arrays(self._inverse.problem) | arrays
        # Matching the brightness is a part of the first iteration.
        history = arrays["objective_history"]
        arrays["objective_history"] = np.append(
            state.get("origin/start_total", history[0]), history[1:]
        )
        notes = [*state.get("notes", ()), *summary.get("notes", ())]
        summary = summary | {
            "optimizer": str(state["optimizer"]),
            "goal": scenario._search.goal,
            "unknowns": unknowns,
            "iterations": len(arrays["objective_history"]) - 1,
            "notes": notes,
            "warnings": [*summary["warnings"], *state.get("warnings", ())],
        }
        if tissues is not None:
            unknown = dict.fromkeys(unknowns, np.full(len(tissues.names), np.nan))
            summary["fitted"] = tissues.summary(medium, errors or unknown)
            if not errors and str(state["optimizer"]) != "gauss_newton":
                notes.append("Only gauss_newton gives the tissues' standard errors.")
        for name in unknowns:
            start = scenario._problem.medium.coefficients[name]
            arrays = arrays | {name: medium.coefficients[name], f"{name}_start": start.copy()}
        for name, true in (scenario._truth.medium.coefficients if scenario._truth else {}).items():
            arrays[f"{name}_true"] = true.copy()
            if name in unknowns and (distance := norm(arrays[f"{name}_start"] - true)):
                summary[f"{name}_error"] = norm(arrays[name] - true) / distance
        return results.assemble("optimize", scenario, arrays, summary | self._stopwatch.read())


def part(state: State, prefix: str) -> State:
    named = ((*name.partition("/"), values) for name, values in state.items())
    return {name: values for own, _, name, values in named if own == prefix}


def with_part(state: State, prefix: str, entries: State) -> State:
    kept = {name: values for name, values in state.items() if not name.startswith(f"{prefix}/")}
    return kept | {f"{prefix}/{name}": values for name, values in entries.items()}


def _unevaluated_arrays(problem: Problem) -> dict[str, Array]:
    """The arrays of the light and of its targets, with NaN for all that takes a run to know."""
    solutions, targets, cells = [], [], problem.grid.cells
    columns = (len(problem.frequencies), 2) if problem.frequencies else ()
    for experiment in problem.experiments:
        measurement = experiment.measurement
        unknown = _unknown(measurement.shape)
        fields = {} if problem.is_steady else {"density": _unknown(cells)}
        if measurement.needs == ALONG_PATHS:
            fields["fluence"] = _unknown(cells + columns)
        solutions.append(Solution(fields, unknown, np.zeros(0)))
        targets.append(measurement.target_arrays(unknown.value) if experiment.comparison else {})
    arrays = results.solution_arrays(problem, Estimate(tuple(solutions), None, None))
    known = data_arrays(problem, [solution.measurement.value for solution in solutions])
    return arrays | results.by_experiment(problem, targets) | known


def _unknown(shape: tuple[int, ...]) -> Measured:
    return Measured(np.full(shape, np.nan), np.full(shape, np.nan))


def data_arrays(problem: Problem, measurements: list[Array]) -> dict[str, Array]:
    """The targets as a result holds them. A free gain is fitted to the given measurements."""
    each: list[dict[str, Array]] = []
    for experiment, values in zip(problem.experiments, measurements, strict=True):
        if (data := experiment.data) is None:
            each.append({})
            continue
        target, arrays = data.target.copy(), {}
        if experiment.comparison and experiment.measurement.detectors:
            target[~np.broadcast_to(experiment.comparison.present, target.shape)] = np.nan
            if experiment.has_baseline:  # which gives no target where the model reads nothing
                target[np.broadcast_to(data.scale == 0, target.shape)] = np.nan
        if isinstance(data, InstrumentMisfit) and data.free_gain:
            gains = data.gains(values)
            arrays["gains"] = np.where(gains != 0, gains, np.nan)
        each.append(experiment.measurement.target_arrays(target) | arrays)
    return results.by_experiment(problem, each)
