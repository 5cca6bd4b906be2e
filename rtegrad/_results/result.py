"""What a job returns, and what a result folder holds."""

import math
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from rtegrad._errors import ClusterError
from rtegrad._measurements.fluence import as_shown
from rtegrad._methods.estimate import Estimate, Request
from rtegrad._model.arrays import Array
from rtegrad._model.grid import AXES
from rtegrad._model.problem import Problem
from rtegrad._model.sources import FieldSource
from rtegrad._model.statistics import Measured
from rtegrad._results.placement import placement_of
from rtegrad._scenario.scenario import Scenario
from rtegrad._version import __version__

FORMAT_VERSION = 1


class Result:
    """The `arrays` of result.npz and the `summary` of summary.json.

    Each entry of either is also an attribute. Which ones exist depends on the job, and
    docs/results.md lists them all. Fields are indexed [ix, iy, iz] and readings [detector, gate],
    after an axis for the sources if the scenario lists `sources` or `experiments`. An entry whose
    name ends in `_stderr` is a standard error. Units are the scenario's. Read `warnings` before
    you trust a result. A notebook shows a result as the table that its command prints.
    """

    objective: float
    objective_stderr: float
    gradient: Array
    gradient_stderr: Array
    gradient_absorption: Array
    gradient_absorption_stderr: Array
    density: Array
    fluence: Array
    readings: Array
    sigma: Array
    absorption: Array
    objective_history: Array
    warnings: list[str]

    def __init__(self, arrays: Mapping[str, Array], summary: Mapping[str, Any]) -> None:
        self.arrays = dict(arrays)
        self.summary = dict(summary)

    @property
    def folder(self) -> Path | None:
        """Where the result is stored, if it is."""
        folder = self.summary.get("folder")
        return None if folder is None else Path(folder)

    def __getattr__(self, name: str) -> Any:
        arrays, summary = vars(self).get("arrays", {}), vars(self).get("summary", {})
        if name in arrays and (name not in summary or arrays[name].ndim):
            return arrays[name]
        if name in summary:
            return summary[name]
        known = ", ".join(sorted({*arrays, *summary}))
        raise AttributeError(f"This result has no {name!r}. It has: {known}.")

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *self.arrays, *self.summary})

    def __repr__(self) -> str:
        return f"<Result of {self.command} on {self.name!r}: {', '.join(self.arrays)}>"

    def _repr_html_(self) -> str:
        from rtegrad._report.notebook import result_html  # a notebook looks for it only here

        return result_html(self)


class Interrupted(KeyboardInterrupt):
    """Ctrl-C stopped a job. `result` holds what it had found, marked as partial."""

    def __init__(self, result: Result) -> None:
        super().__init__()
        self.result = result


def stopped(stop: BaseException, result: Result) -> BaseException:
    """What to raise for a stop that leaves a partial result."""
    if not isinstance(stop, ClusterError):
        return Interrupted(result)
    stop.result = result
    return stop


class Stopwatch:
    def __init__(self, request: Request) -> None:
        self._executor = request.executor
        self._start = self._now()

    def _now(self) -> tuple[float, float]:
        return time.perf_counter(), time.process_time() + self._executor.remote_seconds

    def read(self) -> dict[str, float]:
        seconds, cpu_seconds = np.subtract(self._now(), self._start).tolist()
        return {"seconds": seconds, "cpu_seconds": cpu_seconds}


def suffixed(stem: str, coefficient: str) -> str:
    """Sigma's arrays have the plain names."""
    return stem if coefficient == "sigma" else f"{stem}_{coefficient}"


def assemble(
    command: str, scenario: Scenario, arrays: Mapping[str, Array], summary: Mapping[str, Any]
) -> Result:
    """A result with the entries that every job has."""
    problem, solver, medium = scenario._problem, scenario._solver, scenario._problem.medium
    common_arrays = {
        "format_version": np.array(FORMAT_VERSION),
        **dict(zip(AXES, problem.grid.centres, strict=False)),
        "bounds": np.array(problem.grid.bounds, dtype=float),
        **{name: values.copy() for name, values in problem.medium.coefficients.items()},
    }
    optics: dict[str, Any] = {"labels": medium.labels, "frequencies": problem.frequencies or None}
    optics |= (
        {
            name: getattr(medium, name)
            for name in ("index", "anisotropy")
            if np.ndim(getattr(medium, name))
        }
        if medium.labels is None
        else {}
    )
    common_arrays |= {
        name: np.array(values) for name, values in optics.items() if values is not None
    }
    common: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "version": __version__,
        "command": command,
        "name": scenario.name,
        "folder": None,
        "method": solver.method,
        "seed": solver.seed,
        "objective": None,
        "objective_stderr": None,
        "relative_stderr": None,
        "partial": False,
    }
    if scenario._units:
        common["units"] = scenario._units
    if medium.tissues:
        common["tissues"] = {str(label): name for label, name in medium.tissues.items()}
    if placement := placement_of(scenario):
        common["nifti"] = placement
    remarks = {
        "notes": list(dict.fromkeys([*scenario.notes, *summary.get("notes", ())])),
        "warnings": list(dict.fromkeys([*scenario.warnings, *summary.get("warnings", ())])),
    }
    return Result(common_arrays | dict(arrays), _plain(common | dict(summary) | remarks))


def objective_entries(objective: Measured | None) -> dict[str, float]:
    if objective is None:
        return {}
    return {"objective": float(objective.value), "objective_stderr": float(objective.stderr)}


def solution_arrays(problem: Problem, estimate: Estimate) -> dict[str, Array]:
    each = []
    for experiment, found in zip(problem.experiments, estimate.solutions, strict=True):
        arrays: dict[str, Array] = {}
        for name, field in found.fields.items():
            shown = as_shown(field, problem.grid)
            arrays |= {name: shown.value, f"{name}_stderr": shown.stderr}
        if not isinstance(experiment.source, FieldSource):
            arrays["source_position"] = np.array(experiment.source.position)
        each.append(arrays | experiment.measurement.arrays(found.measurement))
    return by_experiment(problem, each)


def by_experiment(problem: Problem, each: list[dict[str, Array]]) -> dict[str, Array]:
    """The experiments' arrays along a leading axis, if there is one. NaN fills what they lack."""
    if not problem.listed:
        return each[0]
    stacked = {}
    for name in dict.fromkeys(name for arrays in each for name in arrays):
        shape = np.max([arrays[name].shape for arrays in each if name in arrays], axis=0)
        kind = np.result_type(*{arrays[name].dtype for arrays in each if name in arrays}, float)
        rows = np.full((len(each), *shape), np.nan, kind)
        for row, arrays in zip(rows, each, strict=True):
            if name in arrays:
                row[tuple(map(slice, arrays[name].shape))] = arrays[name]
        stacked[name] = rows
    return stacked


def _plain(value: Any) -> Any:
    """The value as JSON holds it, where a number that is not finite is null."""
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    return None if isinstance(value, float) and not math.isfinite(value) else value
