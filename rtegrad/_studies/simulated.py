"""Data for `target: simulated`.

They come from samples of their own, in continuous time, so no method meets its own errors.
They depend on `truth` and the experiments alone: every method and seed sees the same data.
"""

import hashlib
import inspect
from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np

from rtegrad._methods.estimate import Request, percent
from rtegrad._methods.forward_model import ForwardModel
from rtegrad._methods.particles.estimator import modelled_path_seconds
from rtegrad._model.arrays import Array
from rtegrad._model.medium import Medium
from rtegrad._model.statistics import Measured, as_complex
from rtegrad._sampling import purposes
from rtegrad._scenario.scenario import Scenario

_MOST_PATHS = 20_000_000
_MODELLED_SECONDS = 15.0  # for each experiment
_NOT_ABOUT_DATA = (
    "name",
    "solver",
    "optimize",
    "medium.sigma",
    "medium.reduced_sigma",
    "medium.absorption",
)


@dataclass(frozen=True)
class Data:
    targets: dict[int, Array]  # by experiment
    notes: tuple[str, ...] = ()


# A user's optimizer asks for the same data at each step.
_latest: dict[Hashable, tuple[Data, Scenario]] = {}


def with_data(scenario: Scenario, request: Request) -> tuple[ForwardModel, tuple[str, ...]]:
    """The model with its simulated targets filled in, and notes on them."""
    data = simulated_data(scenario, request)
    return forward_model(scenario, data.targets), data.notes


def forward_model(scenario: Scenario, targets: dict[int, Array] | None = None) -> ForwardModel:
    """The scenario's model, with those of its simulated targets that are given."""
    problem, truth = scenario._problem, scenario._truth
    misfits = [
        one.awaited.against(targets[n], truth.noise)
        if truth and one.awaited and targets and n in targets
        else one.misfit
        for n, one in enumerate(problem.experiments)
    ]
    return ForwardModel(problem.with_misfits(misfits), scenario._solver)


def simulated_data(scenario: Scenario, request: Request) -> Data:
    truth, problem = scenario._truth, scenario._problem
    numbers = [n for n, one in enumerate(problem.experiments) if one.awaited]
    if truth is None or not numbers:
        return Data({})
    key = _identity(scenario, truth.medium)
    if (known := _latest.get(key)) is not None:
        return known[0]

    experiments = tuple(problem.experiments[number] for number in numbers)
    true = replace(problem, medium=truth.medium, experiments=experiments)
    affordable = max(int(_MODELLED_SECONDS / modelled_path_seconds(true)), 1000)
    paths = truth.particles or min(_MOST_PATHS, affordable)
    model = ForwardModel(true, scenario._solver).using(method="coupled", particles=paths)
    model = model.using(seed=truth.seed, runs=1, tolerance=None, max_seconds=None)
    asked = replace(request, smooth=True, rough=True, stream=(purposes.DATA, 0))
    solutions = model.predict(asked.labelled("simulating data").whole()).solutions

    targets, unseen, errors = {}, 0, []
    for number, experiment, solution in zip(numbers, experiments, solutions, strict=True):
        clean = solution.measurement.value
        random = np.random.default_rng([truth.seed, purposes.NOISE, number])
        targets[number] = clean * (1 + truth.noise * random.standard_normal(clean.shape))
        measured = solution.measurement
        if experiment.awaited and experiment.awaited.scale is None:
            measured = as_complex(measured) if experiment.awaited.paired else measured
            seen = measured.value != 0
            unseen += int(np.count_nonzero(~seen))
            sizes = np.where(seen, np.abs(measured.value), 1)
            measured = Measured(1.0 * seen, measured.stderr / sizes)
        errors.append(measured.relative_error)
    notes = [
        f"The data were simulated from {paths:.3g} paths an experiment, with a sampling error of "
        f"up to {percent(max(errors))}, and given {percent(truth.noise)} of noise."
    ]
    if unseen:
        notes.append(f"{unseen} simulated readings are zero, and left out of the relative misfit.")
    data = Data(targets, tuple(notes))
    _latest.clear()
    _latest[key] = data, scenario  # while its functions live, no others can take their ids
    return data


def _identity(scenario: Scenario, true: Medium) -> Hashable:
    """What decides the data. A function must be the same object, and give the same values."""
    fields = b"".join(values.tobytes() for values in true.coefficients.values())
    functions = (field.function for field in scenario._functions)
    # A bound method is a new object each time that it is named, but equal to the last.
    objects = tuple(one if inspect.ismethod(one) else id(one) for one in functions)
    return scenario._fingerprint(_NOT_ABOUT_DATA), hashlib.sha256(fields).digest(), objects
