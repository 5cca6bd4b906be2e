"""A run of an optimizer that follows J's gradient."""

import math
import re
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from rtegrad._inverse import best, diagnosis
from rtegrad._inverse.best import Record
from rtegrad._inverse.problem import Evaluation, InverseProblem, Optimizer, State
from rtegrad._methods.estimate import Estimate, Progress
from rtegrad._model.arrays import Array
from rtegrad._results import result as results
from rtegrad._results.result import Result
from rtegrad._studies.search import Search, data_arrays, part, with_part
from rtegrad._studies.simulated import baseline_readings

_FINAL_PATHS = 16  # for each of solver.particles: they cost far less than a gradient's samples
_Outcome = tuple[Array, Record | None, Estimate | None]  # a medium, and what is known of it


class Descent(Search):
    def __init__(self, optimizer: Optimizer, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._optimizer = optimizer
        self._fits: dict[bytes, Estimate] = {}  # of the latest and the best variables

    def _completed(self) -> Result:
        self._prepare()
        descend = self._optimizer.descend
        return self._concluded(descend(self._inverse, self._quiet, self._search(), self._keep))

    def _search(self) -> State:
        return best.with_defaults(self._inverse, part(self._state, "search"))

    def _prepare(self) -> None:
        """Make the data, and find where to descend from."""
        self._simulate_data()
        if any(one.has_baseline and not one.data for one in self._inverse.problem.experiments):
            found = baseline_readings(self._scenario, self._request)
            targets = {f"data/{number}": values for number, values in found.targets.items()}
            self._add(targets | {"notes": np.append(self._state["notes"], found.notes)})
        if best.is_lost(self._inverse, part(self._state, "search")):
            note = "The checkpoint had overshot to where no light arrives, so the run began again."
            self._state = with_part(self._state, "search", {})
            self._add({"notes": np.append(self._state["notes"], note)})
        self._match_brightness()

    def _keep(self, search: State, evaluation: Evaluation) -> State:
        found, variables = evaluation.estimate, search["variables"]
        search = search | best.entries(self._inverse, self._search(), variables, found)
        search |= {"slope": evaluation.slope, "warnings": np.array(found.warnings, dtype=str)}
        state = with_part(self._state, "search", search)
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
        if origin := part(self._state, "origin"):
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
        stepped = self._optimizer.ends_with_step or moved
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
        inverse, (variables, record, fit) = self._inverse, outcome
        arrays = {"objective_history": history}
        summary: dict[str, Any] = {
            "stop_reason": reason,
            "partial": partial,
            "penalty": inverse.penalty(variables)[0],
            "notes": _without_data(inverse),
            "warnings": warnings,
        }
        if record is not None:
            summary |= {"objective": record.objective, "objective_stderr": record.stderr}
        if fit is not None:
            arrays |= results.solution_arrays(inverse.problem, fit)
            arrays |= data_arrays(inverse.problem, [one.measurement.value for one in fit.solutions])
        return self._assembled(inverse.fields(variables), arrays, summary)


def _distinct(warnings: Iterable[str]) -> list[str]:
    """The last of each set of warnings that differ only in their numbers."""
    return list({re.sub(r"\d[\d.e+-]*", "", text): text for text in warnings}.values())


def _without_data(inverse: InverseProblem) -> list[str]:
    detecting = [one for one in inverse.problem.experiments if one.measurement.detectors]
    if all(one.comparison for one in detecting):
        return []
    goal = inverse.search.goal
    return [f"Detectors with no target fit no data: the goal was to {goal} their readings."]
