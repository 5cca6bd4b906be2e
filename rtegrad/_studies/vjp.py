"""`vjp`: a scenario's measurement as results shape it, and the gradient of a weighted sum of it."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np

from rtegrad._errors import InputError
from rtegrad._input.value_checks import check_values
from rtegrad._measurements.density import Density
from rtegrad._measurements.fluence import Fluence, as_shown
from rtegrad._methods.estimate import Estimate, Request
from rtegrad._model.arrays import Array
from rtegrad._model.misfits import Total
from rtegrad._model.problem import Problem
from rtegrad._results.result import Result, by_experiment
from rtegrad._sampling import purposes
from rtegrad._scenario.scenario import Scenario
from rtegrad._studies import single

# Not the stream of `simulate`, so that weights made from its result are independent of the paths.
STREAM = (purposes.RUN, 1)


class Observable:
    """The readings where there are detectors, or else the steady fluence, or else the density.

    Its `problem` measures that, and has no objective.
    """

    def __init__(self, problem: Problem) -> None:
        grid, steady = problem.grid, problem.is_steady
        field = Fluence(grid, problem.wavenumbers) if steady else Density(grid)
        each = [
            field if one.measurement.detectors is None else one.measurement
            for one in problem.experiments
        ]
        experiments = tuple(
            replace(one, measurement=measurement, misfit=None, comparison=None)
            for one, measurement in zip(problem.experiments, each, strict=True)
        )
        self.problem = replace(problem, experiments=experiments)
        self.is_complex = bool(problem.frequencies)
        self._reads = any(one is not field for one in each)
        if self._reads:
            self.name, axes = "readings", ["detector", "frequency" if self.is_complex else "gate"]
            shapes = [one.shape[:2] for one in each if one is not field]
            measured = np.zeros((len(each), *np.max(shapes, axis=0)), bool)
            for row, one in zip(measured, each, strict=True):
                if one.detectors is not None:
                    row[: one.shape[0], : one.shape[1]] = one.detectors.in_use[:, None]
        else:
            self.name = "fluence" if steady else "density"
            axes = ["frequency"] * self.is_complex + ["ix", "iy", "iz"][: grid.dimension]
            shape = (len(each), *[len(problem.frequencies)] * self.is_complex, *grid.cells)
            measured = np.broadcast_to(True, shape)
        self.measured = measured if problem.listed else measured[0]  # a result has NaN elsewhere
        self.shape: tuple[int, ...] = self.measured.shape
        self._axes = ", ".join(["source"] * problem.listed + axes)

    def values(self, found: Estimate) -> Array:
        """With 0 for what is not measured."""
        each = [
            one.measurement.arrays(solution.measurement)
            if self._reads
            else {self.name: as_shown(solution.measurement, self.problem.grid).value}
            for one, solution in zip(self.problem.experiments, found.solutions, strict=True)
        ]
        return np.where(self.measured, by_experiment(self.problem, each)[self.name], 0)

    def checked(self, weights: Any, name: str = "weights") -> Array:
        """In the measurement's shape, with 0 for what is not measured."""
        expected = f"Give one number, or shape {self.shape} like the {self.name}: [{self._axes}]."
        values = as_numbers(weights, name, expected)
        if values.dtype.kind == "c" and not self.is_complex:
            raise InputError(f"{name}: they are complex, but only modulated light is. {expected}")
        if values.ndim and values.squeeze().shape != self.measured.squeeze().shape:
            raise InputError(f"{name}: the shape is {values.shape}. {expected}")
        values = values.astype(complex if self.is_complex else float)
        values = np.where(self.measured, values.reshape(self.shape) if values.ndim else values, 0)
        for part in (values.real, values.imag)[: 1 + self.is_complex]:
            check_cells(part, name, signed=True)
        return values

    def misfits(self, weights: Array) -> list[Total]:
        """Each experiment's share of the real part of sum(weights * measurement)."""
        totals = []
        rows = weights if self.problem.listed else weights[None]
        for one, row in zip(self.problem.experiments, rows, strict=True):
            if self._reads and one.measurement.detectors is None:
                totals.append(Total(0.0))
                continue
            if self._reads:
                row = row[tuple(map(slice, one.measurement.shape[:2]))]
            elif self.is_complex:
                row = np.moveaxis(row, 0, -1)
            totals.append(Total(np.stack([row.real, -row.imag], -1) if self.is_complex else row))
        return totals


def as_numbers(given: Any, name: str, remedy: str) -> Array:
    try:
        values = np.asarray(given)
    except (TypeError, ValueError, RuntimeError):  # the last for a tensor that tracks gradients
        values = np.asarray(None)
    if values.dtype.kind not in "biufc":
        raise InputError(f"{name}: this is not a plain array of numbers. {remedy}")
    return values


def check_cells(values: Array, name: str, signed: bool, advice: str = "") -> None:
    def place(index: int) -> str:
        return f"at {[int(n) for n in np.unravel_index(index, values.shape)]}"

    try:
        check_values(values, name, signed, place, advice)
    except InputError as error:  # it is an argument, and has no line in the scenario's file
        raise InputError(str(error)) from None


def vjp(scenario: Scenario, observable: Observable, weights: Array, request: Request) -> Result:
    weighted = copy.copy(scenario)
    weighted._problem = observable.problem.with_misfits(observable.misfits(weights))
    result = single.run(weighted, replace(request, stream=STREAM))
    result.summary["command"] = "vjp"
    result.arrays["weights"] = weights
    return result
