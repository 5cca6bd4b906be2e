"""`optimize`: from a scenario and a checkpoint's state to a result."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from rtegrad._methods.dispatch import ensure_feasible, estimate
from rtegrad._methods.estimate import Estimate, Progress, Request, ignore_progress, percent
from rtegrad._model.arrays import Array, norm
from rtegrad._model.objectives import Detectors, PhaseSpace, misfit_of
from rtegrad._model.problem import Problem
from rtegrad._scenario.scenario import Scenario
from rtegrad._studies.optimize import quasi_newton, stochastic
from rtegrad._studies.optimize.landscape import Evaluation, Landscape, State, check_start
from rtegrad._studies.result import (
    Interrupted,
    Result,
    Stopwatch,
    assemble,
    by_experiment,
    objective_entries,
    solution_arrays,
)
from rtegrad._studies.simulated import filled_in, simulated_data

_FINAL_PATHS = 16  # for each of solver.particles: they cost far less than a gradient's samples
_POOR_FIT = 0.3  # of the data's size


class _TimeUp(Exception):
    pass


def ensure_ready(scenario: Scenario, request: Request) -> None:
    check_start(scenario._problem, scenario._search)
    ensure_feasible(scenario._problem, scenario._solver, request)


class Optimization:
    """Its state is a checkpoint's: `data/N` for simulated targets, `search/NAME`, and `notes`."""

    def __init__(
        self, scenario: Scenario, request: Request, state: State, store: Callable[[State], None]
    ) -> None:
        self._scenario = scenario
        self._request = request
        self._state = state
        self._store = store
        self._stopwatch = Stopwatch(request)
        self._latest: Estimate | None = None
        if "notes" not in state:
            data = simulated_data(scenario, request)
            self._state = {f"data/{number}": target for number, target in data.targets.items()}
            self._state["notes"] = np.array(data.notes, dtype=str)
        targets = {int(number): target for number, target in self._part("data").items()}
        self._landscape = Landscape(filled_in(scenario._problem, targets), scenario._search)
        self._deadline = time.monotonic() + (scenario._solver.max_seconds or math.inf)

    def run(self) -> Result:
        solver = replace(self._scenario._solver, max_seconds=None)
        quiet = replace(self._request, report=ignore_progress)
        arguments = (self._landscape, solver, quiet, self._part("search"), self._finished)
        try:
            if solver.method == "fvm":
                reason = quasi_newton.descend(*arguments, self._noise_level())
            else:
                reason = stochastic.descend(*arguments)
            search = self._part("search")
            request = replace(self._request, gradient=False, smooth=True).labelled("final fit")
            problem = self._landscape.problem_at(search["next"])
            sized = replace(solver, particles=_FINAL_PATHS * solver.particles, tolerance=None)
            final = estimate(problem, sized, request.whole())
        except _TimeUp:
            return self._partial(f"max_seconds = {self._scenario._solver.max_seconds:g} ran out")
        except KeyboardInterrupt:
            if not self._part("search"):
                raise
            raise Interrupted(self._partial("it was interrupted")) from None
        history = search["history"]
        if not np.array_equal(search["next"], search["variables"]):
            assert final.objective is not None
            cost = self._landscape.sign * self._landscape.penalty(search["next"])[0]
            history = np.append(history, final.objective.value + cost)
        return self._result(search["next"], history, final, reason, partial=False)

    def _part(self, prefix: str) -> State:
        named = ((*name.partition("/"), values) for name, values in self._state.items())
        return {name: values for part, _, name, values in named if part == prefix}

    def _finished(self, search: State, evaluation: Evaluation) -> None:
        found = evaluation.estimate
        assert found.objective is not None
        kept = {name: values for name, values in self._state.items() if "search/" not in name}
        search = search | {
            "objective": np.array([found.objective.value, found.objective.stderr]),
            "warnings": np.array(found.warnings, dtype=str),
        }
        state = kept | {f"search/{name}": values for name, values in search.items()}
        self._store(state)
        self._state, self._latest = state, found
        detail = f"objective {evaluation.total:.6g}"
        if found.samples:
            detail += f", {found.samples:.3g} samples"
        done, total = len(search["history"]), self._scenario._search.iterations
        self._request.report(Progress("optimize", min(done, total), total, detail))
        if time.monotonic() > self._deadline:
            raise _TimeUp

    def _noise_level(self) -> float:
        """The J that the truth itself has, on average, against data with a known noise."""
        truth, problem = self._scenario._truth, self._landscape.problem
        misfits = [misfit_of(one.objective, problem.grid) for one in problem.experiments]
        if truth is None or len(self._part("data")) < len(misfits) or self._landscape.sign < 0:
            return -math.inf
        return sum(one.value(one.target * (1 + truth.noise)) for one in misfits if one)

    def _partial(self, reason: str) -> Result:
        search = self._part("search")
        return self._result(search["variables"], search["history"], self._latest, reason, True)

    def _result(
        self, variables: Array, history: Array, fit: Estimate | None, reason: str, partial: bool
    ) -> Result:
        scenario, landscape, search = self._scenario, self._landscape, self._part("search")
        arrays = {"objective_history": history}
        summary: dict[str, Any] = {
            "goal": scenario._search.goal,
            "unknowns": scenario._search.unknowns,
            "iterations": len(history) - 1,
            "stop_reason": reason,
            "partial": partial,
            "penalty": landscape.penalty(variables)[0],
            "notes": self._state["notes"].tolist(),
            "warnings": search["warnings"].tolist(),
        }
        summary["objective"], summary["objective_stderr"] = search["objective"]
        if partial:
            summary["warnings"].append(f"A partial result that did not converge: {reason}.")
        for name, found in landscape.fields(variables).items():
            start = scenario._problem.medium.coefficients[name]
            arrays |= {name: found, f"{name}_start": start.copy()}
        for name, true in (scenario._truth.medium.coefficients if scenario._truth else {}).items():
            arrays[f"{name}_true"] = true.copy()
            if name in scenario._search.unknowns and (
                distance := norm(arrays[f"{name}_start"] - true)
            ):
                summary[f"{name}_error"] = norm(arrays[name] - true) / distance
        if fit is not None:
            arrays |= solution_arrays(landscape.problem, fit) | _data_arrays(landscape.problem)
            summary |= objective_entries(fit.objective)
        if not partial:
            summary["warnings"] += _poor_fit(landscape, summary["objective"])
        summary["notes"] += _without_data(landscape)
        return assemble("optimize", scenario, arrays, summary | self._stopwatch.read())


def _poor_fit(landscape: Landscape, objective: float) -> list[str]:
    problem = landscape.problem
    misfits = [misfit_of(one.objective, problem.grid) for one in problem.experiments]
    in_the_dark = sum(one.value(0 * one.target) for one in misfits if one)
    if landscape.sign < 0 or not all(misfits) or not objective > _POOR_FIT**2 * in_the_dark > 0:
        return []
    return [
        f"The fit is still {percent(math.sqrt(objective / in_the_dark))} away from the data, so "
        "this medium does not explain them. Check their units: a density is the mean of f over "
        "directions, and scales with the source. Then check the bounds and the iterations."
    ]


def _without_data(landscape: Landscape) -> list[str]:
    objectives = [one.objective for one in landscape.problem.experiments]
    if not any(isinstance(one, Detectors) and one.target is None for one in objectives):
        return []
    goal = landscape.search.goal
    return [f"Detectors with no target fit no data: the goal was to {goal} their readings."]


def _data_arrays(problem: Problem) -> dict[str, Array]:
    """The targets, as densities and as readings."""
    found: dict[str, list[Array | None]] = {}
    for number, experiment in enumerate(problem.experiments):
        misfit = misfit_of(experiment.objective, problem.grid)
        if misfit is not None:
            name = "readings" if isinstance(experiment.objective, Detectors) else "density"
            binned = isinstance(experiment.objective, PhaseSpace)
            each = found.setdefault(f"{name}_target", [None] * len(problem.experiments))
            each[number] = misfit.target.mean(axis=-1) if binned else misfit.target
    return {name: by_experiment(problem, each) for name, each in found.items()}
