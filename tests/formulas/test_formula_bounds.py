"""Interval bounds on formulas, against the formulas' values."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from rtegrad._formulas import bounds as formula_bounds
from rtegrad._formulas import parse as formula
from rtegrad._formulas.bounds import bound
from rtegrad._model import velocity
from rtegrad._model.fields.ranges import Range

UNARY = [name + "({})" for name, (_, count) in formula.FUNCTIONS.items() if count == 1]
UNARY += ["-({})", *(f"({{}})^{power}" for power in (2, 3, -1, -2, 1.5, 17, 18, -17))]
BINARY = [f"(({{}}) {sign} ({{}}))" for sign in ("+", "-", "*", "/", "<", "<=", ">", ">=")]
BINARY += ["min({}, {})", "max({}, {})", "(({}) == ({}))", "(({}) != ({}))", "abs({})^({})"]
FORMULAS = st.recursive(
    st.sampled_from(["x", "y", "vx", "vy", "vz", "0", "0.3", "2", "7"]),
    lambda part: st.one_of(
        st.builds(str.format, st.sampled_from(UNARY), part),
        st.builds(str.format, st.sampled_from(BINARY), part, part),
        st.builds("where({}, {}, {})".format, part, part, part),
    ),
    max_leaves=5,
)
RANDOM = np.random.default_rng(0)
SIZE = 0.5 * RANDOM.random((4, 200)) ** 3
LOW = RANDOM.random((4, 200)) * (1 - SIZE)
INSIDE = (LOW[:, None] + SIZE[:, None] * RANDOM.random((4, 30, 200))).reshape(4, -1)
NAMES = ("x", "y", "vx", "vy", "vz")


def bounds_of(program):
    points = [Range(6 * LOW[axis] - 3, 6 * (LOW + SIZE)[axis] - 3) for axis in (0, 1)]
    directions = velocity.direction_ranges(3, LOW[2:], (LOW + SIZE)[2:])
    return bound(program, dict(zip(NAMES, points + directions, strict=True)))


def assert_encloses(text):
    program = formula.parse_formula(text).program
    rows = [*(6 * INSIDE[:2] - 3), *velocity.directions_at(3, INSIDE[2:])]
    values = program.run(dict(zip(NAMES, rows, strict=True)), INSIDE.shape[1])
    numbers = np.isfinite(values)
    # A comparison or a choice can turn a part that is not a number into one.
    for steps in range(1, len(program.steps)):
        last = program.steps[steps - 1].output
        part = type(program)(**vars(program) | {"steps": program.steps[:steps], "result": last})
        numbers &= np.isfinite(part.run(dict(zip(NAMES, rows, strict=True)), INSIDE.shape[1]))
    values, found = np.where(numbers, values, np.nan).reshape(30, 200), bounds_of(program)
    rounding = 1e-9 * (1 + np.abs(values))
    assert not ((values + rounding < found.low) | (values - rounding > found.high)).any()


@settings(max_examples=300, derandomize=True, deadline=None, database=None)
@given(FORMULAS)
@example("2*vx - vy/3 + 0.5*vz - 1")
def test_bounds_enclose_the_values(text):
    assert_encloses(text)


def test_each_operation_has_bounds_that_enclose_it():
    known = {operation for operation, _ in formula.FUNCTIONS.values()}
    assert known | set(formula._OPERATORS.values()) <= set(formula_bounds._RULES)
    for template in UNARY + BINARY:
        assert_encloses(template.format("x", "y"))


@pytest.mark.parametrize("text", ["x*(1 - x) + x*y", "sin(x/9)^2 + cos(x/9)^2", "vx*vy - x*vx"])
def test_the_slack_of_a_smooth_formula_is_not_taken_for_a_feature(text):
    found = bounds_of(formula.parse_formula(text).program)
    assert found.width.max() > 0.1 and not np.any(found.sharp)
