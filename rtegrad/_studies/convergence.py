"""`convergence`: the error against the number of particles, or against the time step."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from rtegrad._errors import InputError
from rtegrad._methods.estimate import STOPS, Estimate, Request, stop_words
from rtegrad._methods.forward_model import ForwardModel
from rtegrad._methods.registry import AUTO, method_named
from rtegrad._model.arrays import Array
from rtegrad._results.result import Result, Stopwatch, assemble, stopped
from rtegrad._sampling import purposes
from rtegrad._scenario.scenario import Scenario
from rtegrad._studies.reference import Reference, compared_field, find_reference
from rtegrad._studies.simulated import forward_model, with_data

_DEFAULT_REPEATS = 6
_RESOLVED = 3.0  # an error stands out of the noise at this many standard errors
_NO_STOP = {"tolerance": None, "max_seconds": None}

Point = dict[str, float]  # one entry of each of a method's arrays


def against_particles(
    scenario: Scenario, methods: Sequence[str] | None, counts: Sequence[int], request: Request
) -> Result:
    """The gradient's error, as a root mean square over independent runs."""
    study = _Study(scenario, methods or [scenario._solver.method], request)
    for name in (name for name in study.methods if not method_named(name).has_noise):
        raise InputError(f"methods: {name} has no particles. Use --dt with it, or another method.")
    repeats = scenario._solver.runs if scenario._solver.runs > 1 else _DEFAULT_REPEATS
    study.begin("particles", np.array(counts), max(counts), work=sum(counts) * repeats)
    study.notes.append(f"Each error is the root mean square of {repeats} runs.")

    def points(model: ForwardModel) -> Iterator[Point]:
        for count in counts:
            squares = np.zeros(2)
            for _ in range(repeats):
                found = study.estimate(model.using(particles=count, runs=1), work=count)
                squares += np.square(study.reference.error_and_noise(found))
            error, noise = np.sqrt(squares / repeats)
            yield {"error": error, "noise": noise, "resolved": error > 2 * study.reference.error}
        where = f"{model.solver.method} at N = {count:.3g}"
        study.warnings += [f"{where}: {text}" for text in found.warnings]

    return study.collect(points)


def against_step(
    scenario: Scenario, methods: Sequence[str] | None, steps: Sequence[float], request: Request
) -> Result:
    """The errors of the forward solver's J and density."""
    own = scenario._solver.method
    study = _Study(scenario, methods or [own], replace(request, gradient=False))
    if study.methods == ["coupled"] and (not methods or AUTO in methods):
        study.methods = ["pdto"]
        study.notes.append("coupled has no time step, so this is the stepped solver of pdto.")
    final = scenario._problem.final_time
    if scenario._problem.is_steady:
        raise InputError("--dt (steps): only a pulse has a time step. Use --N.")
    counts = list(dict.fromkeys(max(math.ceil(final / step - 1e-9), 1) for step in steps))
    if max(counts) > 10**8:
        raise InputError(f"dt: {min(steps):g} needs more than 1e8 steps. Use a longer step.")
    sizes = final / np.array(counts)
    if len(sizes) != len(steps) or not np.allclose(sizes, steps, rtol=1e-9, atol=0):
        study.notes.append("Steps that do not divide the final time were shortened.")
    study.begin("steps", sizes, scenario._solver.particles, work=len(counts))

    def points(model: ForwardModel) -> Iterator[Point]:
        for count in counts:
            stepped = replace(model, problem=replace(model.problem, steps=count))
            yield _step_errors(study.estimate(stepped, work=1), study.reference)

    return study.collect(points)


def _step_errors(found: Estimate, reference: Reference) -> Point:
    error, noise = reference.error_and_noise(found)
    noise = math.hypot(noise, reference.error)
    # Over many cells, the norm of the noise is steady: half as much again is not chance.
    point = {"error": error, "noise": noise, "resolved": error > 1.5 * noise}
    of_density = {f"{name}_density": value for name, value in point.items()}
    if found.objective is None or reference.estimate.objective is None:
        return of_density | point
    size = abs(float(reference.estimate.objective.value)) or math.nan
    error = abs(float(found.objective.value - reference.estimate.objective.value)) / size
    noise = math.hypot(float(found.objective.stderr), reference.objective_error) / size
    return of_density | {"error": error, "noise": noise, "resolved": error > _RESOLVED * noise}


def fitted_slope(sizes: Array, errors: Array, resolved: Array) -> float:
    """The slope on log-log axes through the resolved points; NaN without two of them."""
    usable = resolved & (errors > 0)
    if np.unique(sizes[usable]).size < 2:
        return math.nan
    return float(np.polyfit(np.log(sizes[usable]), np.log(errors[usable]), 1)[0])


class _Study:
    """What the two studies share: the reference, the progress, and the arrays of the points."""

    reference: Reference

    def __init__(self, scenario: Scenario, methods: Sequence[str], request: Request) -> None:
        self.methods = list(methods)
        self.notes: list[str] = []
        if AUTO in methods:
            self.methods = list(dict.fromkeys("coupled" if m == AUTO else m for m in methods))
            self.notes.append("auto sets its own sizes, so coupled stands in for it.")
        self.warnings: list[str] = []
        self._scenario = scenario
        self._request = request
        self._stopwatch = Stopwatch(request)
        self._done = self._estimates = 0

    def begin(self, axis: str, sizes: Array, samples: int, work: int) -> None:
        scenario = self._scenario
        self._axis, self._sizes, self._work = axis, sizes, work * len(self.methods)
        for method in self.methods:
            largest = forward_model(scenario).using(method=method, particles=samples, **_NO_STOP)
            largest.check(self._request.gradient, self._request.executor.width)
        if scenario._solver.tolerance or scenario._solver.max_seconds:
            self.notes.append("convergence sets its own sizes, not tolerance or max_seconds.")
        if len(scenario._problem.experiments) > 1 and axis == "steps":
            self.notes.append("The density is that of the first experiment.")
        self._model, notes = with_data(scenario, self._request)
        self.reference = find_reference(self._model, self._request, samples)
        self.notes += [*notes, self.reference.note]

    def estimate(self, model: ForwardModel, work: int) -> Estimate:
        self._estimates += 1
        part = self._request.as_part("convergence", self._done, work, self._work)
        self._done += work
        asked = replace(part, stream=(purposes.CONVERGENCE, self._estimates))
        return model.estimate(asked.whole())

    def collect(self, points: Callable[[ForwardModel], Iterator[Point]]) -> Result:
        found: dict[str, list[Point]] = {}
        try:
            for method in self.methods:
                for point in points(self._model.using(method=method, **_NO_STOP)):
                    found.setdefault(method, []).append(point)
        except STOPS as stop:
            if not found:
                raise
            self.warnings.append(f"{stop_words(stop)}: a partial result. Missing points are NaN.")
            raise stopped(stop, self._result(found, partial=True)) from None
        return self._result(found, partial=False)

    def _result(self, found: dict[str, list[Point]], partial: bool) -> Result:
        exact = compared_field(self.reference.estimate)
        arrays = {self._axis: self._sizes, "reference": exact.value}
        summary: dict[str, Any] = {"method": ",".join(found), "partial": partial}
        for method, points in found.items():
            missing = [math.nan] * (len(self._sizes) - len(points))
            for name in points[0]:
                values = np.array([point[name] for point in points] + missing)
                arrays[f"{name}_{method}"] = values == 1 if "resolved" in name else values
            for kind in ("", "_density") if self._axis == "steps" else ("",):
                name = f"{kind}_{method}"
                slope = fitted_slope(self._sizes, arrays[f"error{name}"], arrays[f"resolved{name}"])
                summary.setdefault(f"slope{kind}", slope)
                summary.setdefault(f"slopes{kind}", {})[method] = slope
            if math.isnan(summary["slopes"][method]):
                self.warnings.append(
                    f"{method}: fewer than two points stand out of the noise, so there is no slope."
                )
        summary |= self.reference.summary | {"notes": self.notes, "warnings": self.warnings}
        return assemble("convergence", self._scenario, arrays, summary | self._stopwatch.read())
