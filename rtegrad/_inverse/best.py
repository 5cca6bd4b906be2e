"""The best medium that a search has seen, judged with the noise of its objective."""

import math
from typing import NamedTuple

import numpy as np

from rtegrad._inverse.problem import InverseProblem, State
from rtegrad._methods.estimate import Estimate
from rtegrad._model.arrays import Array

_ERRORS = 2.0  # standard errors of doubt, on each side of a comparison
_MEMORY = 0.8  # of the doubt's square


class Record(NamedTuple):
    cost: float  # what is minimized, with its penalty
    doubt: float
    objective: float
    stderr: float

    @property
    def at_worst(self) -> float:
        return self.cost + self.doubt

    def excess_over(self, other: "Record") -> float:
        """How much worse this is beyond the noise of both, which is negative if it may not be."""
        return self.cost - self.doubt - other.at_worst


def record_of(inverse: InverseProblem, variables: Array, found: Estimate, state: State) -> Record:
    assert found.objective is not None
    objective, stderr = float(found.objective.value), float(found.objective.stderr)
    # An iteration's error is from few replicates, and the best of many would be a lucky one.
    doubt, usual = _ERRORS * stderr, float(state.get("usual_doubt", 0.0))
    if inverse.fits_data:
        noisy = inverse.misfit(found)
        doubt += max(noisy - objective, 0)
        usual = min(usual, 2 * noisy)  # a misfit's noise falls with it
    doubt = max(doubt, usual)
    cost = inverse.sign * objective + inverse.penalty(variables)[0]
    return Record(cost, doubt, objective, stderr)


def entries(inverse: InverseProblem, before: State, variables: Array, found: Estimate) -> State:
    """The state's entries on the latest and the best medium, after one more evaluation."""
    record = record_of(inverse, variables, found, before)
    own = record_of(inverse, variables, found, {}).doubt
    usual = math.sqrt(_MEMORY * before.get("usual_doubt", own) ** 2 + (1 - _MEMORY) * own**2)
    latest = {"record": np.array(record), "usual_doubt": np.array(usual)}
    # A second look at the best medium replaces the first, which was chosen for being low.
    is_new = "best" in before and not np.array_equal(before["best"], variables)
    if is_new and Record(*before["best_record"]).at_worst < record.at_worst:
        return latest | {name: before[name] for name in ("best", "best_record")}
    return latest | {"best": variables, "best_record": np.array(record)}


def is_lost(inverse: InverseProblem, state: State) -> bool:
    """Whether an older checkpoint has overshot into the dark, and kept no better medium."""
    if not state or "best" in state or not inverse.fits_data:
        return False
    last, dark = state["history"][-1], inverse.in_the_dark
    return bool(abs(last - dark) < 0.1 * dark and state["history"].min() < last / 2)


def with_defaults(inverse: InverseProblem, state: State) -> State:
    """An older checkpoint kept no best medium, but it knows the start and the latest."""
    if not state or "best" in state:
        return state
    objective, stderr = state["objective"]
    first, last = inverse.sign * state["history"][[0, -1]]
    latest = Record(last, _ERRORS * stderr, objective, stderr)
    at_start = inverse.sign * (first - inverse.penalty(inverse.start)[0])
    start = Record(first, latest.doubt, at_start, stderr)
    variables, record = (inverse.start, start) if first < last else (state["variables"], latest)
    return state | {"record": np.array(latest), "best": variables, "best_record": np.array(record)}
