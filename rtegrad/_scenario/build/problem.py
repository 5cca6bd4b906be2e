"""Builds the problem and its settings from a scenario's valid keys."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np

from rtegrad._errors import InputError
from rtegrad._measurements.density import Density
from rtegrad._model.arrays import Array
from rtegrad._model.problem import Experiment, Medium, Problem
from rtegrad._model.settings import Scheme, Search, Solver, Truth
from rtegrad._scenario.build.context import Context
from rtegrad._scenario.build.fields import build_cell_values
from rtegrad._scenario.build.grid import build_grid, count_steps
from rtegrad._scenario.build.objectives import Objective, build_objective
from rtegrad._scenario.build.sources import build_source
from rtegrad._scenario.read.document import child_key
from rtegrad._scenario.read.report import Unavailable, available
from rtegrad._scenario.schema import keys

_MISSING_INITIAL = (
    "the key is missing. Add it: f_in, as a number, a formula, {file: PATH}, a point or a beam."
)

Built = tuple[Problem, Solver, Truth | None, Search]


def build(context: Context) -> Built:
    """Check all that can be checked, then raise one InputError if anything was wrong."""
    root, report = context.root, context.report
    context.valid_grid = report.attempt("domain", build_grid, context)
    steps = report.attempt("time.step", count_steps, context)
    start = _coefficients(context, "medium")
    true = report.attempt("truth", _true_coefficients, context)
    experiments = report.attempt("experiments", _experiments, context)
    search = report.attempt("optimize.unknowns", _search, context)
    report.raise_faults()

    if "absorption" in available(search).unknowns and "absorption" not in start:
        start["absorption"] = np.zeros(context.grid.cells)
        context.resolved["medium.absorption"] = 0.0

    def medium(fields: dict[str, Array]) -> Medium:
        anisotropy, speed = root.medium.anisotropy, root.medium.speed
        return Medium(fields["sigma"], fields.get("absorption"), anisotropy, speed)

    problem = Problem(
        grid=context.grid,
        medium=medium(start),
        final_time=root.time.final,
        steps=available(steps),
        experiments=available(experiments),
        listed=root.experiments is not None,
    )
    truth = None
    if (given := root.truth) is not None:
        truth = Truth(medium(start | available(true)), given.noise, given.particles, given.seed)
    settings: dict[str, Any] = dict(root.solver, fvm=Scheme(**dict(root.solver.fvm)))
    return problem, Solver(**settings), truth, available(search)


def _coefficients(context: Context, part: str) -> dict[str, Array]:
    fields = {}
    for name in keys.COEFFICIENTS:
        key = f"{part}.{name}"
        with context.report.checking(key):
            given = getattr(getattr(context.root, part), name)
            if given is not None:
                fields[name] = build_cell_values(context, key, given, signed=False)
    return fields


def _true_coefficients(context: Context) -> dict[str, Array]:
    truth = context.root.truth
    if truth is None:
        return {}
    fields = _coefficients(context, "truth")
    if truth.sigma is None and truth.absorption is None:
        raise InputError("it gives no medium. Add sigma, absorption or both.")
    return fields


def _experiments(context: Context) -> tuple[Experiment, ...]:
    root, report = context.root, context.report

    def own(part: Any, key: str, name: str, build_one: Callable[..., Any]) -> Any:
        """What the part gives under `name`, built; None if it gives none, or that is at fault."""
        with report.checking(child_key(key, name)):
            given = getattr(part, name)
            return None if given is None else build_one(context, child_key(key, name), given)
        return None

    shared_source = own(root, "", "initial", build_source)
    shared_objective = own(root, "", "objective", build_objective)
    experiments = []
    for index, item in enumerate(root.experiments or [None]):
        key = "" if item is None else f"experiments.{index}"
        source = item and own(item, key, "initial", build_source)
        objective = item and own(item, key, "objective", build_objective)
        with contextlib.suppress(Unavailable):
            if (item is None or item.initial is None) and root.initial is None:
                report.add(child_key(key, "initial"), _MISSING_INITIAL)
        experiments.append((source or shared_source, objective or shared_objective))
    unmeasured = Objective(Density(context.grid))
    return tuple(Experiment(available(one), *(other or unmeasured)) for one, other in experiments)


def _search(context: Context) -> Search:
    given = context.root.optimize
    unknowns = tuple(name for name in keys.COEFFICIENTS if name in given.unknowns)
    if len(unknowns) < len(given.unknowns):
        raise InputError(f"{unknowns[0]} is listed twice. List each unknown once.")
    bounds = given.bounds
    pairs = [bounds if isinstance(bounds, list) else getattr(bounds, name) for name in unknowns]
    if (smoothing := given.smoothing) is None:
        smoothing = context.resolved["optimize.smoothing"] = float(context.grid.extent.max()) / 12
    return Search(
        unknowns=unknowns,
        goal=given.goal,
        bounds=tuple((low, high) for low, high in pairs),
        iterations=given.iterations,
        smoothing=smoothing,
        regularization=given.regularization.kind,
        weight=given.regularization.weight,
        method=given.method,
    )
