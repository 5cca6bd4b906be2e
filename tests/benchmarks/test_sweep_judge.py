"""The sweep's judge fails what it should, and its stored answers are the solver's."""

import math

import numpy as np
import pytest

import rtegrad
from benchmarks.slab import QUANTITIES, Estimate, answer
from benchmarks.slab.refinement import relative_errors
from benchmarks.sweep.answers import stored_answer
from benchmarks.sweep.boxes import scenario
from benchmarks.sweep.judge import Verdict, compare, faults
from benchmarks.sweep.printout import details
from benchmarks.sweep.scenarios import COUNT, random_slab

MODULATED = 6


def verdict(quantity: str, factor: complex, error: float, *warnings: str) -> Verdict:
    """On the right answer, but for one entry of one quantity."""
    right = stored_answer(random_slab(MODULATED))
    value = right[quantity].value.copy()
    errors = error * abs(value)
    value[-1, -1] *= factor
    comparisons = compare(right | {quantity: Estimate(value, errors)}, right)
    return Verdict(MODULATED, "any", comparisons, list(warnings), 0)


@pytest.mark.parametrize("quantity", QUANTITIES)
@pytest.mark.parametrize(
    ("factor", "error", "fails"),
    [
        (1.025, 0, False),
        (1.1, 0.03, False),
        (1.035, 0, True),
        (0.9, 0.02, True),
        (1 + 0.05j, 0, True),
        (math.nan, 0.01, True),
        (1, math.nan, True),
        (2, math.inf, True),
    ],
)
def test_a_miss_fails_beyond_both_limits(
    quantity: str, factor: complex, error: float, fails: bool
) -> None:
    found = verdict(quantity, factor, error)
    assert bool(faults([found])) == fails
    assert ("!" in details(found)) == fails


def test_a_warning_excuses_a_miss_in_one_scenario_of_ten() -> None:
    right, warned = verdict("sigma", 1, 0), verdict("sigma", 2, 0, "It may be biased.")
    assert faults([warned, *9 * [right]]) == []
    assert faults([warned, *8 * [right]]) == ["1 of 9 scenarios warn"]


def test_every_scenario_has_a_precise_answer() -> None:
    slabs = [random_slab(number) for number in range(COUNT)]
    errors = np.concatenate([relative_errors(one, stored_answer(one)).ravel() for one in slabs])
    assert np.mean(errors <= 0.01) > 0.98


@pytest.mark.parametrize("number", [0, MODULATED])
def test_a_stored_answer_is_what_the_solver_gives(number: int) -> None:
    slab = random_slab(number)
    stored, fresh = stored_answer(slab), answer(slab)
    for name in QUANTITIES:
        np.testing.assert_allclose(stored[name].value, fresh[name].value, rtol=1e-3)


def test_the_scenarios_are_valid() -> None:
    for number in range(0, COUNT, 10):
        rtegrad.load(scenario(number))
