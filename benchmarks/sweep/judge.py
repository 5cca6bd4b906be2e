"""Holds a scenario's readings and the sums of its maps against the stored answer."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

import rtegrad
from benchmarks.slab import QUANTITIES, Answer, Estimate
from benchmarks.sweep.answers import stored_answer
from benchmarks.sweep.boxes import scenario
from benchmarks.sweep.scenarios import random_slab

ALLOWED_MISS = 0.03
ALLOWED_ERRORS = 4
ALLOWED_WARNINGS = 0.1


class Comparison(NamedTuple):
    """One number. The miss and the error of both sides together are relative to the answer."""

    quantity: str
    detector: int
    column: int
    answer: complex
    miss: complex
    error: float

    @property
    def is_off(self) -> bool:
        # An error that is not finite must not excuse a miss, nor a NaN pass as a small one.
        allowed = max(ALLOWED_MISS, ALLOWED_ERRORS * self.error)
        return not (math.isfinite(self.error) and abs(self.miss) <= allowed)


@dataclass(frozen=True)
class Verdict:
    number: int
    method: str
    comparisons: list[Comparison]
    warnings: list[str]
    cpu_seconds: float

    @property
    def is_off(self) -> bool:
        return any(one.is_off for one in self.comparisons)

    @property
    def failed(self) -> bool:
        return self.is_off and not self.warnings


def judge(number: int, method: str | None = None, effort: float = 1) -> Verdict:
    result = rtegrad.jacobian(scenario(number, effort), method=method, threads=1)
    comparisons = compare(measured(result), stored_answer(random_slab(number)))
    return Verdict(number, result.method, comparisons, result.warnings, result.cpu_seconds)


def measured(result: rtegrad.Result) -> Answer:
    """A Jacobian of one source, in the form of an answer."""
    found = {"reading": Estimate(result.readings, result.readings_stderr)}
    for name in ("absorption", "sigma"):
        sums = result.arrays[f"jacobian_{name}"].sum(axis=(2, 3, 4))
        found[name] = Estimate(sums, result.arrays[f"jacobian_{name}_sum_stderr"])
    return found


def compare(found: Answer, right: Answer) -> list[Comparison]:
    comparisons = []
    for name in QUANTITIES:
        answers = right[name].value
        misses = found[name].value.reshape(answers.shape) / answers - 1
        errors = np.hypot(found[name].error, right[name].error) / abs(answers)
        comparisons += [
            Comparison(name, *place, answers[place], misses[place], errors[place])
            for place in np.ndindex(answers.shape)
        ]
    return comparisons


def faults(verdicts: list[Verdict]) -> list[str]:
    """Why the sweep fails, or nothing if it passes."""
    found = [f"scenario {one.number} is off without a warning" for one in verdicts if one.failed]
    warned = sum(bool(one.warnings) for one in verdicts)
    if warned > ALLOWED_WARNINGS * len(verdicts):
        found.append(f"{warned} of {len(verdicts)} scenarios warn")
    return found
