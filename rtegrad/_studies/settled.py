"""A method and a scheme that hold for a whole optimization.

`auto`, and `fvm` with a tolerance, would choose anew at each iteration, and so change the function
that is descended. They choose once, at the start, and the checkpoint keeps the choice.
"""

import copy
from dataclasses import astuple, replace

import numpy as np

from rtegrad._inverse.problem import State
from rtegrad._methods.auto.method import DEFAULT_TOLERANCE, can_refine, choice_note
from rtegrad._methods.estimate import Request, percent
from rtegrad._methods.forward_model import ForwardModel
from rtegrad._methods.fvm.changes import changes
from rtegrad._methods.fvm.refinement import Refinement, described
from rtegrad._methods.fvm.scheme import modelled_seconds
from rtegrad._model.settings import Scheme
from rtegrad._results.result import Result
from rtegrad._scenario.scenario import Scenario
from rtegrad._studies.simulated import forward_model

_FIT_SHARE = 0.25  # of the tolerance: a fit explains differences far smaller than the data
_EXACT_WORTH = 4.0  # noisy gradients that an exact one is worth to an optimizer
_CHECK_GRADIENTS, _CHECK_SECONDS = 20, 2.0  # the modelled cost that the last check may have


def settle(scenario: Scenario, request: Request, state: State) -> tuple[Scenario, State]:
    """The scenario with its choices made, and the state with those that it lacked."""
    solver = scenario._solver
    # A checkpoint of the first release may have a tolerance that fvm did not use.
    refines = solver.method == "fvm" and solver.tolerance and "search/history" not in state
    if "choice/method" not in state and (solver.method == "auto" or refines):
        state = state | _choose(scenario, request.whole())
    settled = copy.copy(scenario)
    if "choice/method" in state:
        solver = replace(solver, method=str(state["choice/method"]))
        settled._notes += tuple(state["choice/notes"].tolist())
        settled._warnings += tuple(state["choice/warnings"].tolist())
    if "choice/scheme" in state:
        steps, *scheme = state["choice/scheme"].tolist()
        solver = replace(solver, fvm=Scheme(*scheme))
        settled._problem = replace(scenario._problem, steps=steps)
    settled._solver = replace(solver, tolerance=None) if solver.method == "fvm" else solver
    return settled, state


def checked(
    result: Result, scenario: Scenario, settled: Scenario, state: State, request: Request
) -> Result:
    """With the error of a chosen scheme in the medium that was found, which may be rougher."""
    if "choice/scheme" not in state or result.partial:
        return result
    tolerance, model = scenario._solver.tolerance or DEFAULT_TOLERANCE, forward_model(settled)
    medium = model.problem.medium
    fields = {name: result.arrays[name] for name in scenario._search.unknowns}
    model = model.at(medium.with_coefficients(fields)).using(max_seconds=None)
    asked = replace(request, gradient=False).labelled("checking the scheme").whole()
    refinement = Refinement(model.problem, replace(model.solver, tolerance=tolerance / 2), asked)
    each = modelled_seconds(model.problem, model.solver.fvm, True)
    most = max(_CHECK_GRADIENTS * each, _CHECK_SECONDS)
    refinement.run_while(lambda to_come: not refinement.stage or refinement.spent + to_come < most)
    assert refinement.stage is not None
    apart = changes(model.predict(asked), refinement.stage.estimate, model.problem.grid)
    error = max(one.size for one in apart) + refinement.stage.error
    result.summary["discretization_error"] = error if np.isfinite(error) else None
    if not error <= tolerance:
        result.warnings.append(
            "In the medium that was found, the discretization error of what fvm measures is "
            f"{percent(error)}, against a tolerance of {percent(tolerance)}. Lower the tolerance, "
            "or use the method coupled."
        )
    return result


def _choose(scenario: Scenario, request: Request) -> State:
    solver, optimizer = scenario._solver, scenario._search.method
    tolerance = solver.tolerance or DEFAULT_TOLERANCE
    model = forward_model(scenario).using(tolerance=tolerance)
    if solver.method == "fvm":
        return _by_refinement(model, request, np.inf) or {}
    from rtegrad._methods.auto import particles

    why_not = ""
    if optimizer != "gauss_newton" and can_refine(model, request):
        most = np.inf
        if optimizer != "lbfgs":  # which takes no noise
            each = particles.sample_seconds(model.problem, solver, request)
            most = _EXACT_WORTH * solver.particles * each
        if choice := _by_refinement(model, request, most):
            note = choice_note("fvm", "exact gradients at its modelled cost end a descent soonest")
            return choice | {"choice/notes": np.append(note, choice["choice/notes"])}
        why_not = "no scheme of fvm reaches the tolerance at as low a modelled cost"
    method, reason = particles.sooner(model, request)
    reason = why_not if why_not and method == "coupled" else reason
    return _choice(method, choice_note(method, reason))


def _by_refinement(model: ForwardModel, request: Request, most_seconds: float) -> State | None:
    """A scheme whose gradient costs no more than `most_seconds`, if one converges."""
    problem, solver = model.problem, model.solver
    assert solver.tolerance is not None
    # The noise in data makes their gradient rough, so a fit is judged by its predictions.
    fits = any(one.comparison for one in problem.experiments)
    solver = replace(solver, tolerance=solver.tolerance * (_FIT_SHARE if fits else 1))
    refinement = Refinement(problem, solver, replace(request, gradient=not fits))
    found = refinement.run_while(
        lambda to_come: to_come <= _EXACT_WORTH * most_seconds, refinement.allowed_seconds
    )
    if found is None or (np.isfinite(most_seconds) and not found.converged):
        return None
    problem, scheme = refinement.plain_scheme()
    if modelled_seconds(problem, scheme, True) > most_seconds:
        return None
    note = f"fvm chose one scheme for all iterations: {described(problem, scheme)}."
    scheme_entry = {"choice/scheme": np.array([problem.steps, *astuple(scheme)])}
    return _choice("fvm", note, *found.warnings) | scheme_entry


def _choice(method: str, note: str, *warnings: str) -> State:
    return {
        "choice/method": np.array(method),
        "choice/notes": np.array([note]),
        "choice/warnings": np.array(warnings, dtype=str),
    }
