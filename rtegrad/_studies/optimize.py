"""`optimize`: which optimizer runs, and with what settings.

Each function's `resumed` is the state of the checkpoint to go on from, or None for a new run.
"""

import copy
from collections.abc import Callable

import numpy as np

from rtegrad._inverse.problem import Fitter, State
from rtegrad._inverse.registry import GAUSS_NEWTON, choose_optimizer, optimizer_named
from rtegrad._methods.estimate import Request
from rtegrad._results.result import Result
from rtegrad._scenario.loading import load
from rtegrad._scenario.scenario import Scenario
from rtegrad._studies.search import Search, inverse_problem

_UNSETTLED = "unsettled"  # marks a run that was stopped before it had chosen its method


def optimizer_of(scenario: Scenario, resumed: State | None) -> str:
    """A checkpoint keeps the optimizer that wrote it."""
    if resumed and "optimizer" in resumed:
        return str(resumed["optimizer"])
    # One that names none is from before there was gauss_newton, unless it says why.
    is_new = resumed is None or _UNSETTLED in resumed
    without = None if is_new or scenario._search.method else GAUSS_NEWTON
    return choose_optimizer(inverse_problem(scenario, {}), without)


def with_defaults(scenario: Scenario, resumed: State | None) -> Scenario:
    """With the method and the sample that suit the optimizer, where the scenario names none."""
    if optimizer_of(scenario, resumed) != GAUSS_NEWTON:
        return scenario
    from rtegrad._inverse.newton.applicability import default_settings

    is_auto = scenario._solver.method == "auto"
    named = scenario._solver_keys - {"method" if is_auto else ""}
    settings = default_settings(inverse_problem(scenario, {}), named)
    scenario = copy.copy(load(scenario, settings))
    if is_auto and "solver.method" in settings:
        from rtegrad._methods.auto.method import choice_note

        reason = "the light is diffuse, where it gives a fit its Jacobians soonest"
        scenario._notes += (choice_note(settings["solver.method"], reason),)
    return scenario


def check_optimizer(scenario: Scenario, resumed: State | None, threads: int) -> int:
    """Refuses what the run would refuse. Returns the memory that it needs."""
    inverse = inverse_problem(scenario, {})
    if optimizer_of(scenario, resumed) == GAUSS_NEWTON and scenario._solver.method != "auto":
        from rtegrad._studies.fitting import build_fit

        return build_fit(inverse, {}, 0.0).memory(threads)
    inverse.model.check(True, threads)
    return inverse.model.memory(True, threads)


def optimize(
    scenario: Scenario, resumed: State | None, request: Request, store: Callable[[State], None]
) -> Result:
    from rtegrad._studies.settled import checked, settle

    settled, state = scenario, resumed or {}
    try:
        settled, state = settle(scenario, request, state)
        store(state := state | {"optimizer": np.array(optimizer_of(settled, resumed))})
        search = _search(settled, request, state, store)
    except KeyboardInterrupt:
        # The optimizer depends on the method, so it is stored only once that is settled.
        if "optimizer" in state:
            store(state)
        elif resumed is None:
            store({_UNSETTLED: np.array(True)})
        named = {"optimizer": np.array(optimizer_of(settled, resumed))} | state
        raise _search(settled, request, named, store).interruption() from None
    return checked(search.run(), scenario, settled, state, request)


def _search(
    scenario: Scenario, request: Request, state: State, store: Callable[[State], None]
) -> Search:
    if isinstance(optimizer := optimizer_named(str(state["optimizer"])), Fitter):
        from rtegrad._studies.fitting import Fitting

        return Fitting(scenario, request, state, store)
    from rtegrad._studies.descent import Descent

    return Descent(optimizer, scenario, request, state, store)
