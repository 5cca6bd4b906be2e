"""`jacobian`: the derivative of each channel's readings in each cell's coefficients."""

import math
from dataclasses import replace

import numpy as np

from rtegrad._methods.estimate import Estimate, PartialEstimate, Request
from rtegrad._model.arrays import Array, sparse_zeros
from rtegrad._model.grid import AXES
from rtegrad._model.problem import Problem
from rtegrad._results import result as results
from rtegrad._results.result import Result, Stopwatch
from rtegrad._scenario.scenario import Scenario
from rtegrad._studies.simulated import forward_model


def jacobian(scenario: Scenario, request: Request) -> Result:
    stopwatch, model = Stopwatch(request), forward_model(scenario)
    try:
        found = model.estimate(replace(request, gradient=False, jacobian=True))
    except PartialEstimate as partial:
        raise results.stopped(
            partial.stop, _result(scenario, partial.estimate, stopwatch)
        ) from None
    return _result(scenario, found, stopwatch)


def _result(scenario: Scenario, found: Estimate, stopwatch: Stopwatch) -> Result:
    problem, coarsen = scenario._problem, scenario._solver.coarsen or 1
    arrays = results.solution_arrays(problem, found)
    arrays["channels"] = np.array([(one.source, one.detector) for one in found.jacobian])
    for row, coefficient in enumerate(("sigma", "absorption")):
        name = f"jacobian_{coefficient}"
        arrays[name], arrays[f"{name}_stderr"] = _dense(problem, found, coefficient, coarsen)
        errors = np.array([one.sums.stderr[:, row] for one in found.jacobian])
        if problem.frequencies:
            errors = np.hypot(errors[:, ::2], errors[:, 1::2])
        arrays[f"{name}_sum_stderr"] = errors
    if problem.medium.labels is not None:
        arrays["path_lengths"] = np.array([one.path_lengths.value for one in found.jacobian])
        arrays["path_lengths_stderr"] = np.array(
            [one.path_lengths.stderr for one in found.jacobian]
        )
    if coarsen > 1:
        for axis, centres in zip(AXES, problem.grid.centres, strict=False):
            blocks = np.arange(len(centres)) // coarsen
            arrays[f"jacobian_{axis}"] = np.bincount(blocks, centres) / np.bincount(blocks)
    summary = {
        "channel_count": len(found.jacobian),
        "coarsen": coarsen,
        "relative_stderr": found.judged[0].relative_error,
        "relative_stderr_sigma": float(
            np.median([one.sigma.relative_error for one in found.jacobian])
        ),
        "samples": found.samples,
        "converged": found.converged,
        "partial": found.partial,
        "notes": found.notes,
        "warnings": found.warnings,
    }
    return results.assemble(
        "jacobian", scenario, arrays, summary | found.provenance | stopwatch.read()
    )


def _dense(
    problem: Problem, found: Estimate, coefficient: str, coarsen: int
) -> tuple[Array, Array]:
    cells, paired = problem.grid.coarse_cells(coarsen), bool(problem.frequencies)
    columns = problem.experiments[0].measurement.shape[1]
    shape = (len(found.jacobian), columns, math.prod(cells))
    values, errors = sparse_zeros(shape, complex if paired else float), sparse_zeros(shape, float)
    for row, channel in enumerate(found.jacobian):
        value, stderr = getattr(channel, coefficient).value, getattr(channel, coefficient).stderr
        if paired:
            value, stderr = value[::2] + 1j * value[1::2], np.hypot(stderr[::2], stderr[1::2])
        values[row][:, channel.cells], errors[row][:, channel.cells] = value, stderr
    return values.reshape(*shape[:2], *cells), errors.reshape(*shape[:2], *cells)
