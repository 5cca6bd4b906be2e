"""Data that take a run to know: those of `target: simulated`, and those with a baseline.

Simulated data come from samples of their own, in continuous time, so no method meets its own
errors. They depend on `truth` and the experiments alone: every method and seed sees the same data.
"""

import hashlib
import inspect
from collections.abc import Hashable
from dataclasses import dataclass, field, replace

import numpy as np

from rtegrad._inverse.anchoring import anchored
from rtegrad._methods.estimate import Request, percent
from rtegrad._methods.forward_model import ForwardModel
from rtegrad._methods.particles.estimator import modelled_path_seconds
from rtegrad._model.arrays import Array
from rtegrad._model.medium import Medium
from rtegrad._model.statistics import Measured, as_complex
from rtegrad._sampling import purposes
from rtegrad._scenario.scenario import Scenario

_MOST_PATHS = 20_000_000
_MOST_COUNTS = 1e15
_BASELINE_PATHS = 4  # for each of solver.particles, so that they add little noise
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
    targets: dict[int, Array]  # by experiment; with a baseline, the model's readings of its medium
    notes: tuple[str, ...] = ()
    errors: dict[int, Array] = field(default_factory=dict)  # the targets' own, from sampling


# A user's optimizer asks for the same data at each step.
_latest: dict[Hashable, tuple[Data, Scenario]] = {}
_latest_baseline: dict[Hashable, tuple[Data, Scenario]] = {}


def with_data(scenario: Scenario, request: Request) -> tuple[ForwardModel, tuple[str, ...]]:
    """The model with the targets filled in that take a run to know, and notes on them."""
    data, calibration = simulated_data(scenario, request), baseline_readings(scenario, request)
    model = forward_model(scenario, data.targets | calibration.targets)
    model = anchored(model, request) if request.gradient else model
    return model, data.notes + calibration.notes


def forward_model(scenario: Scenario, targets: dict[int, Array] | None = None) -> ForwardModel:
    """The scenario's model, with those of its awaited targets that are given."""
    problem, truth = scenario._problem, scenario._truth
    misfits = [one.misfit for one in problem.experiments]
    for number, values in (targets or {}).items():
        comparison = problem.experiments[number].comparison
        assert comparison is not None
        if comparison.baseline is None:
            misfits[number] = comparison.against(values, truth.noise if truth else None)
        else:
            misfits[number] = comparison.calibrated(values)
    return ForwardModel(problem.with_misfits(misfits), scenario._solver)


def simulated_data(scenario: Scenario, request: Request) -> Data:
    truth, problem = scenario._truth, scenario._problem
    numbers = [n for n, one in enumerate(problem.experiments) if one.simulates_data]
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
        measured, comparison = solution.measurement, experiment.comparison
        assert comparison is not None
        if comparison.kind == "poisson":
            targets[number] = _counts(targets[number].clip(0), random)
        if comparison.scale is None or comparison.kind == "log":
            measured = as_complex(measured) if comparison.paired else measured
            if (detectors := experiment.measurement.detectors) is not None:
                measured = measured[detectors.in_use]
            seen = measured.value != 0
            unseen += int(np.count_nonzero(~seen))
            sizes = np.where(seen, np.abs(measured.value), 1)
            measured = Measured(1.0 * seen, measured.stderr / sizes)
        if measured.value.size:
            errors.append(measured.relative_error)
    notes = [
        f"The data were simulated from {paths:.3g} paths an experiment, with a sampling error of "
        f"up to {percent(max(errors))}, and given {percent(truth.noise)} of noise."
    ]
    if any(one.comparison and one.comparison.kind == "poisson" for one in experiments):
        notes[0] = notes[0].removesuffix(".") + " besides that of counting."
    if unseen:
        notes.append(f"{unseen} simulated readings are zero, and left out of the relative misfit.")
    own = {n: one.measurement.stderr for n, one in zip(numbers, solutions, strict=True)}
    data = Data(targets, tuple(notes), own)
    _latest.clear()
    _latest[key] = data, scenario  # while its functions live, no others can take their ids
    return data


def _counts(means: Array, random: np.random.Generator) -> Array:
    many = means > _MOST_COUNTS  # NumPy draws no larger Poisson numbers
    normal = means + np.sqrt(means) * random.standard_normal(means.shape)
    return np.where(many, normal, random.poisson(np.where(many, 0, means)))


def baseline_readings(scenario: Scenario, request: Request) -> Data:
    """The model's readings of the medium that the baselines were read in, by its own method."""
    problem, solver = scenario._problem, scenario._solver
    numbers = [n for n, one in enumerate(problem.experiments) if one.has_baseline]
    if not numbers:
        return Data({})
    medium = problem.baseline_medium or problem.medium
    key = (*_identity(scenario, medium), replace(solver, seed=0))
    if (known := _latest_baseline.get(key)) is not None:
        return known[0]
    experiments = tuple(problem.experiments[number] for number in numbers)
    model = ForwardModel(replace(problem, medium=medium, experiments=experiments), solver)
    model = model.using(particles=_BASELINE_PATHS * solver.particles, seed=0, max_seconds=None)
    asked = replace(request, smooth=True, stream=(purposes.DATA, 1))
    solutions = model.predict(asked.labelled("reading the baseline").whole()).solutions
    found = {n: one.measurement for n, one in zip(numbers, solutions, strict=True)}
    errors = np.concatenate(
        [one.stderr[one.value != 0] / one.value[one.value != 0] for one in found.values()]
    )
    note = "The data are target / baseline times the model's readings of the baseline's medium"
    if errors.any():
        typical = percent(float(np.median(np.abs(errors))))
        note += f", whose sampling error of about {typical} is not in the error bars"
    data = Data({n: one.value for n, one in found.items()}, (f"{note}.",))
    _latest_baseline.clear()
    _latest_baseline[key] = data, scenario
    return data


def _identity(scenario: Scenario, true: Medium) -> tuple[Hashable, ...]:
    """What decides the data. A function must be the same object, and give the same values."""
    fields = b"".join(values.tobytes() for values in true.coefficients.values())
    functions = (field.function for field in scenario._functions)
    # A bound method is a new object each time that it is named, but equal to the last.
    objects = tuple(one if inspect.ismethod(one) else id(one) for one in functions)
    return scenario._fingerprint(_NOT_ABOUT_DATA), hashlib.sha256(fields).digest(), objects
