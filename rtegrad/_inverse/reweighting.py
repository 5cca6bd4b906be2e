"""Weights that make a misfit of readings steer like a misfit of their logarithms.

A reading that is q times its target pulls in proportion to q (q - 1). So the bright ones drown the
dark ones, which sink onto the plateau and stay there. With these weights each pulls as log q.
"""

from dataclasses import replace

import numpy as np

from rtegrad._methods.estimate import Estimate
from rtegrad._model.arrays import Array, dot, norm
from rtegrad._model.misfits import Misfit
from rtegrad._model.problem import Problem
from rtegrad._model.statistics import Measured

_FARTHEST = 30.0  # of log q


def log_ratios(problem: Problem, found: Estimate) -> Array:
    """Each reading's log q as far as it is clear of noise, flat. It is 0 where there is none."""
    ratios = [np.zeros(0)]
    for experiment, solution in zip(problem.experiments, found.solutions, strict=True):
        if experiment.measurement.falls_exponentially and (data := experiment.data):
            value, doubt = solution.measurement.value, 2 * solution.measurement.stderr
            known = (value > 0) & (data.target > 0)
            nearest = np.clip(data.target, value - doubt, value + doubt)
            logs = np.log(np.where(known, [nearest, data.target], 1))
            ratios.append((logs[0] - logs[1]).ravel())
    return np.concatenate(ratios).clip(-_FARTHEST, _FARTHEST)


def misfits(problem: Problem, ratios: Array) -> list[Misfit | None]:
    pulls = np.exp(ratios) * np.expm1(ratios)
    factors = np.divide(pulls, ratios, out=np.ones_like(ratios), where=ratios != 0) ** 0.5
    weighted = [one.misfit for one in problem.experiments]
    for number, experiment in enumerate(problem.experiments):
        if experiment.measurement.falls_exponentially and (data := experiment.data):
            own, factors = np.split(factors, [data.target.size])
            weighted[number] = replace(data, scale=data.scale * own.reshape(data.target.shape))
    return weighted


def log_misfit(problem: Problem, ratios: Array) -> float:
    """The misfit that the weights steer by."""
    data = (one.data for one in problem.experiments if one.measurement.falls_exponentially)
    sizes = [(one.weights * one.target**2).ravel() for one in data if one]
    return dot(np.concatenate(sizes), ratios**2) / 2


def plain_objective(problem: Problem, found: Estimate) -> Measured:
    """The problem's own misfit, from measurements whose errors are taken to be independent."""
    terms = []
    for experiment, solution in zip(problem.experiments, found.solutions, strict=True):
        misfit, measured = experiment.data, solution.measurement
        assert misfit is not None
        bias = misfit.weights * measured.stderr**2 / 2
        linear = misfit.derivative(measured.value) * measured.stderr
        value = np.asarray(misfit.value(measured.value) - bias.sum())
        terms.append(Measured(value, np.hypot(norm(linear), 2**0.5 * norm(bias))))
    return Measured.sum_of(terms, [1.0] * len(terms))
