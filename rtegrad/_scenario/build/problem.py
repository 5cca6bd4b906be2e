"""Builds the problem and its settings from a scenario's valid keys."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np

from rtegrad._errors import InputError
from rtegrad._input.value_checks import check_values
from rtegrad._model.arrays import Array
from rtegrad._model.problem import Experiment, Problem
from rtegrad._model.settings import Scheme, Search, Solver, Truth
from rtegrad._scenario.build.channels import with_channels
from rtegrad._scenario.build.context import Context
from rtegrad._scenario.build.fields import build_centre_values
from rtegrad._scenario.build.grid import build_grid, count_steps
from rtegrad._scenario.build.medium import (
    build_baseline_medium,
    build_medium,
    build_surface,
    build_true_medium,
)
from rtegrad._scenario.build.objectives import build_objective, unmeasured_objective
from rtegrad._scenario.build.plausibility import check_physics
from rtegrad._scenario.build.recording import with_recording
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
    context.valid_surface = report.attempt("medium.labels", build_surface, context)
    start = context.valid_medium = report.attempt("medium", build_medium, context)
    true = report.attempt("truth", build_true_medium, context, start)
    before = report.attempt("baseline_medium", build_baseline_medium, context, start)
    recorded = report.attempt("recording", with_recording, context)
    root = context.root = recorded or root
    experiments = report.attempt("experiments", _experiments, context) if recorded else None
    search = report.attempt("optimize.unknowns", _search, context)
    check_physics(context, start, true)
    report.raise_faults()

    medium = available(start)
    if "absorption" in available(search).unknowns and medium.absorption is None:
        none = {"absorption": np.zeros(context.grid.cells)}
        medium, true = (
            medium.with_coefficients(none),
            true and true.with_coefficients(none | true.coefficients),
        )
        context.resolved["medium.absorption"] = 0.0
    problem = Problem(
        grid=context.grid,
        medium=medium,
        final_time=context.final_time,
        steps=available(steps),
        experiments=available(experiments),
        listed=root.experiments is not None or root.sources is not None,
        lists_sources=root.sources is not None,
        frequencies=context.frequencies,
        baseline_medium=before,
    )
    problem = report.attempt("objective", with_channels, context, problem) or problem
    report.raise_faults()
    given = root.truth
    truth = Truth(true, given.noise, given.particles, given.seed) if true and given else None
    return problem, build_solver(root), truth, available(search)


def build_solver(root: keys.Root) -> Solver:
    settings: dict[str, Any] = dict(root.solver, fvm=Scheme(**dict(root.solver.fvm)))
    return Solver(**settings)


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
    experiments = [
        (report.attempt(key, build_source, context, key, given), shared_objective)
        for key, given in ((f"sources.{n}", one) for n, one in enumerate(root.sources or ()))
    ]
    if experiments and (root.initial is not None or root.experiments is not None):
        report.add("sources", "it stands for initial and experiments. Keep one or the other.")
    for index, item in enumerate([] if experiments else root.experiments or [None]):
        key = "" if item is None else f"experiments.{index}"
        source = item and own(item, key, "initial", build_source)
        objective = item and own(item, key, "objective", build_objective)
        with contextlib.suppress(Unavailable):
            if (item is None or item.initial is None) and root.initial is None:
                report.add(child_key(key, "initial"), _MISSING_INITIAL)
        experiments.append((source or shared_source, objective or shared_objective))
    unmeasured = unmeasured_objective(context)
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
        per_tissue=given.per == "tissue",
        where=context.report.attempt("optimize.where", _where, context),
    )


def _where(context: Context) -> Array | None:
    if (given := context.root.optimize.where) is None:
        return None
    values = build_centre_values(context, "optimize.where", given)
    check_values(values.astype(float), "optimize.where", True, lambda _: "in a cell")
    if not context.surface.medium.inside(values != 0).any():
        raise InputError("it is 0 in all of the body, so nothing could change. Check its units.")
    return np.asarray(values != 0)
