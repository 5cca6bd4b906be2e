"""`optimize`: from a scenario and a checkpoint's state to a result."""

import math
import re
import time
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from rtegrad._errors import ClusterError
from rtegrad._inverse import best, brightness, diagnosis
from rtegrad._inverse.best import Record
from rtegrad._inverse.problem import Evaluation, InverseProblem, State
from rtegrad._inverse.registry import optimizer_for
from rtegrad._methods.estimate import Estimate, Progress, Request
from rtegrad._model.arrays import Array, norm
from rtegrad._model.problem import Problem
from rtegrad._results import result as results
from rtegrad._results.result import Interrupted, Result, Stopwatch
from rtegrad._scenario.scenario import Scenario
from rtegrad._studies.simulated import forward_model, simulated_data

_FINAL_PATHS = 16  # for each of solver.particles: they cost far less than a gradient's samples
_Outcome = tuple[Array, Record | None, Estimate | None]  # a medium, and what is known of it


class _TimeUp(Exception):
    pass


def inverse_problem(scenario: Scenario, state: State) -> InverseProblem:
    """With as much of its data and its origin as the state holds."""
    targets = {int(number): target for number, target in _part(state, "data").items()}
    model = forward_model(scenario, targets).using(max_seconds=None)
    return InverseProblem(model, scenario._search, state.get("origin/fields"))


class Optimization:
    """Its state is a checkpoint's, and each part is absent until it has been worked out.

    The parts are `data/N` for simulated targets, `notes` and `warnings`, `origin/NAME` where the
    start's brightness had to be matched, and the optimizer's `search/NAME`.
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
        self._fits: dict[bytes, Estimate] = {}  # of the latest and the best variables
        self._inverse = inverse_problem(scenario, state)

    def run(self) -> Result:
        try:
            self._prepare()
            descend = optimizer_for(self._inverse).descend
            return self._concluded(descend(self._inverse, self._quiet, self._search(), self._keep))
        except _TimeUp:
            return self._partial(
                f"max_seconds = {self._scenario._solver.max_seconds:g} ran out",
                " Raise solver.max_seconds to go further.",
            )
        except KeyboardInterrupt:
            if not self._search():
                raise
            raise Interrupted(self._partial("it was interrupted")) from None
        except ClusterError as error:
            if self._search():
                error.result = self._partial("the cluster failed")
            raise

    def _report(self, progress: Progress) -> None:
        self._show(progress)
        self._check_time(progress)

    def _check_time(self, _: Progress) -> None:
        if time.monotonic() > self._deadline:
            raise _TimeUp

    def _search(self) -> State:
        return best.with_defaults(self._inverse, _part(self._state, "search"))

    def _prepare(self) -> None:
        """Make the data, and find where to descend from."""

        def keep(entries: State) -> None:
            state = self._state | entries
            self._store(state)
            self._state, self._inverse = state, inverse_problem(self._scenario, state)

        if "notes" not in self._state:
            data = simulated_data(self._scenario, self._request)
            targets = {f"data/{number}": target for number, target in data.targets.items()}
            keep(targets | {"notes": np.array(data.notes, dtype=str)})
        if best.is_lost(self._inverse, _part(self._state, "search")):
            note = "The checkpoint had overshot to where no light arrives, so the run began again."
            self._state = _without(self._state, "search")
            keep({"notes": np.append(self._state["notes"], note)})
        if self._inverse.fits_data and not (self._search() or _part(self._state, "origin")):
            asked = self._request.labelled("matching brightness")
            if origin := brightness.matched(self._inverse, asked):
                keep({f"origin/{name}": values for name, values in origin.items()})

    def _keep(self, search: State, evaluation: Evaluation) -> State:
        found, variables = evaluation.estimate, search["variables"]
        search = search | best.entries(self._inverse, self._search(), variables, found)
        search |= {"slope": evaluation.slope, "warnings": np.array(found.warnings, dtype=str)}
        kept = _without(self._state, "search")
        state = kept | {f"search/{name}": values for name, values in search.items()}
        self._store(state)
        fits = {key: fit for key, fit in self._fits.items() if key == search["best"].tobytes()}
        self._state, self._fits = state, fits | {variables.tobytes(): found}
        detail = f"objective {evaluation.total:.6g}"
        if found.samples:
            detail += f", {found.samples:.3g} samples"
        done, total = len(search["history"]), self._scenario._search.iterations
        self._report(Progress("optimize", min(done, total), total, detail))
        return search

    def _final_fit(self, variables: Array) -> tuple[Record, Estimate]:
        model = self._inverse.model_at(variables)
        model = model.using(particles=_FINAL_PATHS * model.solver.particles, tolerance=None)
        fit = model.predict(replace(self._request, smooth=True).labelled("final fit").whole())
        return best.record_of(self._inverse, variables, fit, {}), fit

    def _best_seen(self) -> list[tuple[Array, Record]]:
        """The best of the descent and the best of the brightness scan, where there were such."""
        seen = []
        if search := self._search():
            seen.append((search["best"], Record(*search["best_record"])))
        if origin := _part(self._state, "origin"):
            seen.append((self._inverse.variables(origin["best"]), Record(*origin["best_record"])))
        return seen

    def _concluded(self, reason: str) -> Result:
        """The last medium, unless an earlier one proves better in a sample as large."""
        inverse, search = self._inverse, self._search()
        variables, history = search["next"], search["history"]
        record, fit = self._final_fit(variables)
        last, warnings = record, []
        for rival, seen in self._best_seen():
            if record.excess_over(seen) > 0 and not np.array_equal(rival, variables):
                checked, rival_fit = self._final_fit(rival)
                if checked.cost < record.cost:
                    variables, record, fit = rival, checked, rival_fit
        if variables is search["best"]:
            warnings += diagnosis.overshoot(inverse, last, record)
        # The last entry is the result's. A descent that ended before its first step has only one.
        moved = len(history) == 1 and inverse.moved
        stepped = optimizer_for(inverse).ends_with_step or moved
        if stepped or not np.array_equal(variables, search["variables"]):
            history = np.append(history, inverse.sign * record.cost)
        warnings += diagnosis.causes(inverse, search, fit, overshot=bool(warnings))
        warnings += _distinct([*search["warnings"].tolist(), *fit.warnings])
        return self._result((variables, record, fit), history, reason, warnings, False)

    def _partial(self, reason: str, remedy: str = "") -> Result:
        """The last medium that was evaluated, unless it is clearly worse than an earlier one."""
        search = self._search()
        variables = search.get("variables", self._inverse.start)
        record = Record(*search["record"]) if search else None
        for rival, seen in self._best_seen():
            if record is None or record.excess_over(seen) > 0:
                variables, record = rival, seen
        outcome = (variables, record, self._fits.get(variables.tobytes()))
        warning = f"A partial result that did not converge: {reason}.{remedy}"
        history = search.get("history", np.array([math.nan]))
        return self._result(outcome, history, reason, [*search.get("warnings", ()), warning], True)

    def _result(
        self, outcome: _Outcome, history: Array, reason: str, warnings: list[str], partial: bool
    ) -> Result:
        scenario, inverse, state = self._scenario, self._inverse, self._state
        variables, record, fit = outcome
        # Matching the brightness is a part of the first iteration.
        history = np.append(state.get("origin/start_total", history[0]), history[1:])
        arrays = {"objective_history": history}
        summary: dict[str, Any] = {
            "goal": scenario._search.goal,
            "unknowns": scenario._search.unknowns,
            "iterations": len(history) - 1,
            "stop_reason": reason,
            "partial": partial,
            "penalty": inverse.penalty(variables)[0],
            "notes": [*state.get("notes", ()), *_without_data(inverse)],
            "warnings": [*warnings, *state.get("warnings", ())],
        }
        if record is not None:
            summary |= {"objective": record.objective, "objective_stderr": record.stderr}
        for name in scenario._search.unknowns:
            found = inverse.model_at(variables).problem.medium.coefficients[name]
            start = scenario._problem.medium.coefficients[name]
            arrays |= {name: found, f"{name}_start": start.copy()}
        for name, true in (scenario._truth.medium.coefficients if scenario._truth else {}).items():
            arrays[f"{name}_true"] = true.copy()
            is_unknown = name in scenario._search.unknowns
            if is_unknown and (distance := norm(arrays[f"{name}_start"] - true)):
                summary[f"{name}_error"] = norm(arrays[name] - true) / distance
        if fit is not None:
            arrays |= results.solution_arrays(inverse.problem, fit) | _data_arrays(inverse.problem)
        return results.assemble("optimize", scenario, arrays, summary | self._stopwatch.read())


def _part(state: State, prefix: str) -> State:
    named = ((*name.partition("/"), values) for name, values in state.items())
    return {name: values for part, _, name, values in named if part == prefix}


def _without(state: State, prefix: str) -> State:
    return {name: values for name, values in state.items() if not name.startswith(f"{prefix}/")}


def _distinct(warnings: Iterable[str]) -> list[str]:
    """The last of each set of warnings that differ only in their numbers."""
    return list({re.sub(r"\d[\d.e+-]*", "", text): text for text in warnings}.values())


def _without_data(inverse: InverseProblem) -> list[str]:
    detecting = [one for one in inverse.problem.experiments if one.measurement.detectors]
    if all(one.data or one.awaited for one in detecting):
        return []
    goal = inverse.search.goal
    return [f"Detectors with no target fit no data: the goal was to {goal} their readings."]


def _data_arrays(problem: Problem) -> dict[str, Array]:
    each = [
        one.measurement.target_arrays(one.data.target.copy()) if one.data else {}
        for one in problem.experiments
    ]
    return results.by_experiment(problem, each)
