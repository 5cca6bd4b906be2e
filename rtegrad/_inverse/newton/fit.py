"""What the fits by cell and by tissue share: their state, their samples and their noise."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace

import numpy as np

from rtegrad._inverse.newton.observations import Observations
from rtegrad._inverse.newton.residuals import Residuals
from rtegrad._inverse.problem import InverseProblem, State
from rtegrad._methods.estimate import Request, percent
from rtegrad._model.arrays import Array
from rtegrad._sampling import purposes

MOST_AT_ONE_SIZE = 8  # iterations
UNSETTLED: State = {"verdict": np.array("its steps did not settle")}
_FEWEST_PATHS = 2000
_GROWTH = 4
_STREAMS = 64  # of an iteration
_MOST_DARK_STEPS = 12
_POOR_FIT = 0.1  # of the data, as a root mean square
_MANY_UNUSED = 0.5


@dataclass(frozen=True)
class Findings:
    """What a fit adds to its result."""

    summary: dict[str, object] = field(default_factory=dict)
    errors: dict[str, Array] = field(default_factory=dict)  # of each unknown, by tissue
    warnings: list[str] = field(default_factory=list)
    fits: bool = False  # the data, more or less
    notes: list[str] = field(default_factory=list)


class Fit(ABC):
    """A state holds the medium after its last step, as `levels`, and what is known of it.

    That is its `entries` with their `stderr`, by the linearization that led there. `before` holds
    the entries of the baseline's medium, and `verdict` the reason to stop, once there is one.
    """

    first_share: float  # of solver.particles

    def __init__(self, inverse: InverseProblem, observations: Observations) -> None:
        self.inverse, self.observations = inverse, observations
        self.model = inverse.model.using(tolerance=None, runs=1)
        self.unknowns = inverse.search.unknowns
        self.most_paths = inverse.model.solver.particles * inverse.model.solver.runs
        self.has_baseline = bool(observations.baseline.any())

    @abstractmethod
    def first_levels(self) -> Array: ...

    @abstractmethod
    def fields(self, levels: Array) -> dict[str, Array]: ...

    @abstractmethod
    def iterate(self, state: State, request: Request) -> State:
        """The state after one more step. Its `visited` has the entries where the step began."""

    @abstractmethod
    def findings(self, state: State) -> Findings: ...

    @abstractmethod
    def memory(self, threads: int) -> int:
        """Refuses what would not fit."""

    def first_state(self) -> State:
        paths = max(self.most_paths * self.first_share, min(self.most_paths, _FEWEST_PATHS))
        return {
            "levels": self.first_levels(),
            "paths": np.array(round(paths)),
            "iteration": np.array(0),
            "tries": np.array(0),  # with this sample
            "dark_steps": np.array(0),
            "is_settled": np.array(False),
            "factor": np.array(float(self.observations.is_declared)),
            "verdict": np.array(""),
        }

    def stream(self, state: State, request: Request, number: int) -> Request:
        return replace(
            request, stream=(purposes.ITERATION, int(state["iteration"]) * _STREAMS + number)
        )

    def grown(self, state: State) -> State:
        paths = np.minimum(state["paths"] * _GROWTH, self.most_paths)
        return state | {"paths": paths, "tries": np.array(0)}

    def grown_if_due(self, state: State, settled: bool) -> State | None:
        is_due = settled or state["tries"] >= MOST_AT_ONE_SIZE // 2
        return self.grown(state) if is_due and state["paths"] < self.most_paths else None

    def in_the_dark(self, state: State, entries: Array, thinner: Array) -> State:
        """The state to go on from where too few readings are known to step by."""
        found = {"visited": entries.mean(axis=0), "dark_steps": state["dark_steps"] + 1}
        found |= {"entries": found["visited"], "stderr": standard_errors(entries)}
        gives_up = self.has_baseline and state["paths"] == self.most_paths
        if gives_up or found["dark_steps"] > _MOST_DARK_STEPS:
            verdict = np.array("too few paths reach the detectors")
            return (
                state
                | found
                | {"levels": state.get("lit_levels", self.first_levels()), "verdict": verdict}
            )
        levels = state["levels"] if self.has_baseline else thinner
        if "lit_levels" in state:
            levels = (state["levels"] + state["lit_levels"]) / 2
        return self.grown(state) | found | {"levels": levels}

    def noise_factor(self, rows: Residuals, left: Array, freedom: float) -> float:
        """The factor on the data's nominal noise at which the residuals `left` are as expected."""
        least = float(self.observations.is_declared)
        noisy = rows.nominal > 0
        if freedom <= 0 or not noisy.any() or np.sum((left * rows.weights(least)) ** 2) <= freedom:
            return least
        high = math.sqrt(float(np.sum(left[noisy] ** 2 / rows.nominal[noisy])) / freedom)
        low, high = max(least, 1e-9 * high), 10 * max(high, least)
        for _ in range(40):
            middle = math.sqrt(low * high)
            too_low = np.sum((left * rows.weights(middle)) ** 2) > freedom
            low, high = (middle, high) if too_low else (low, middle)
        return high

    def judged(self, rows: Residuals, left: Array, factor: float, freedom: float) -> State:
        """How well a step's linearization fits, with the residuals `left`."""
        weights = rows.weights(factor)
        declared = np.sum((left * rows.weights(1.0)) ** 2) / max(freedom, 1)
        beyond_the_model = np.sum((left**2 - rows.model) * weights**2) / np.sum(weights**2)
        distance = math.sqrt(max(beyond_the_model, 0))
        if not self.observations.logarithmic:
            distance /= math.sqrt(np.mean(self.observations.data**2)) or 1.0
        return {
            "factor": np.array(factor),
            "quality": np.array([declared, distance, len(rows.used)]),
            "used": rows.used,
        }

    def common_findings(self, state: State) -> Findings:
        if "quality" not in state or str(state["verdict"]).startswith("too few"):
            return Findings(
                warnings=[
                    "The medium was not found: no light arrives where it is measured, or too few "
                    "paths to steer by. Check time.final and medium.speed, start from a thinner "
                    "medium, or raise solver.particles."
                ]
            )
        (declared, distance, used), observations = state["quality"], self.observations
        summary: dict[str, object] = {
            "noise_factor": float(state["factor"]),
            "readings_used": int(used),
        }
        warnings = list(state.get("biases", np.zeros(0)).tolist())
        summary["chi_square"] = float(declared) if observations.is_declared else None
        is_beyond_noise = not observations.is_declared or declared > 4
        if is_poor := bool(distance > _POOR_FIT and is_beyond_noise):
            warnings.append(
                f"The fit is still {percent(distance)} away from the data. {self._remedy(state)}"
            )
        elif observations.is_declared and state["factor"] > 3:
            warnings.append(
                f"The fit misses the data by {float(state['factor']):.2g} times their stated "
                f"noise, and that larger noise was used. {self._remedy(state)}"
            )
        if used < _MANY_UNUSED * observations.row_count and observations.logarithmic:
            warnings.append(
                f"Only {int(used)} of {observations.row_count} readings were fitted, as the "
                "model's others are too faint or too noisy. Raise solver.particles to use more."
            )
        return Findings(summary, warnings=warnings, fits=not is_poor)

    def _remedy(self, state: State) -> str:
        fields, search = self.fields(state["levels"]), self.inverse.search
        free = self.inverse.problem.medium.inside(
            np.ones(self.inverse.problem.grid.cells, bool) if search.where is None else search.where
        )
        for name, bounds in zip(self.unknowns, search.bounds, strict=True):
            values = self.inverse.problem.medium.inside(fields[name])[free]
            for side, bound in zip(("lower", "upper"), bounds, strict=True):
                if bound > 0 and np.mean(np.isclose(values, bound, rtol=0.02, atol=0)) > 0.02:
                    return (
                        f"{name} is held at its {side} bound of {bound:g}. Widen optimize.bounds."
                    )
        return (
            "Check the data's units, the gates' times, the optodes, and the parts of the medium "
            "that are not in optimize.unknowns. An instrument's unknown gains need a baseline or "
            "gain: free."
        )


def standard_errors(replicates: Array) -> Array:
    """Of the mean along the first axis. A lone replicate has no noise."""
    return replicates.std(axis=0) / math.sqrt(max(len(replicates) - 1, 1))
