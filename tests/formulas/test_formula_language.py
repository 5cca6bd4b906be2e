import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import erf

from rtegrad._errors import InputError, SettingError
from rtegrad._formulas.fields import FormulaField
from rtegrad._formulas.parse import parse_formula

pytestmark = pytest.mark.filterwarnings("error")
seeded = settings(derandomize=True, deadline=None, database=None, max_examples=200)

POINTS = np.random.default_rng(0).uniform(-1, 1, (2, 50))
POINTS.flags.writeable = False
x, y = POINTS


def field(text, signed=True):
    return FormulaField(parse_formula(text), "weight", signed)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x", x),
        ("2^3^2", 512),
        ("-x^2", -(x**2)),
        ("2*x^2 + 1", 2 * x**2 + 1),
        ("x**7 - y^-3 + 1/2", x**7 - y**-3.0 + 0.5),
        ("abs(x)^0.5 + abs(y)^1.5 + e^x", abs(x) ** 0.5 + abs(y) ** 1.5 + np.exp(x)),
        ("-0.5 < x <= y", (x > -0.5) & (x <= y)),
        ("(x > 0) + (y > 0) - (x != x)", 1.0 * (x > 0) + (y > 0)),
        ("min(x, y, 0) * max(x, y)", np.minimum(np.minimum(x, y), 0) * np.maximum(x, y)),
        ("where(x > 0, sqrt(x), log(-x))", np.where(x > 0, abs(x) ** 0.5, np.log(abs(x)))),
        ("erf(x) + tanh(y) + erf(1)", erf(x) + np.tanh(y) + math.erf(1)),
        ("sin(x)/cos(x) - tan(x) + (x + y)*(x + y)", (x + y) ** 2),
        ("\u22124 \u00d7 π * np.exp(\u2212x²)", -4 * np.pi * np.exp(-(x**2))),
        ("Math.SQRT(1_000) *\n numpy.maximum(X, 1E-2)", 1000**0.5 * np.maximum(x, 0.01)),
        ("+".join(["x"] * 2000), 2000 * x),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_values(text, expected):
    values = field(text)(POINTS)
    np.testing.assert_allclose(values, expected, rtol=1e-12, atol=1e-14)
    assert (values.shape, values.dtype) == ((50,), np.float64)
    assert values.flags.writeable
    assert not np.shares_memory(values, POINTS)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("expp(x)", "Did you mean 'exp'"),
        ("__import__('os')", "unknown name"),
        ("x.real", "unknown name 'real'"),
        ("x if y else 1", "unknown name"),
        ("[x][0]", "not allowed"),
        ("x // 2", "not allowed"),
        ("x << 2", "not allowed"),
        ("exp(*x)", "not allowed"),
        ("exp(x=1)", "not allowed"),
        ("(x > 0) & (y > 0)", "Multiply"),
        ("2x", "no operator"),
        ("x(1)", "no operator"),
        ("exp", "is a function"),
        ("exp(x, y)", "takes 1 argument"),
        ("min(x)", "2 or more"),
        ("0,5", "decimal point"),
        ("(x", "brackets"),
        ("x +", "not valid"),
        ("", "empty"),
        ("(" * 500 + "x" + ")" * 500, "too deeply"),
        ("-" * 19_000 + "x", "too deeply"),
        ("x" * 30_000, "limit of 20,000"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals(text, cause):
    with pytest.raises(InputError, match=cause):
        parse_formula(text)


@pytest.mark.parametrize(
    ("text", "fault"),
    [("9^9^9^9", "infinite"), ("9" * 400, "infinite"), ("sqrt(x)", "NaN"), ("x", "negative")],
    ids=range(4),
)
def test_bad_values_name_the_key_and_the_point(text, fault):
    with pytest.raises(SettingError, match=f"weight: the value at x = .*, y = .* is {fault}"):
        field(text, signed=False)(POINTS)


def test_fields_are_equal_by_content_and_pickle():
    first = field("vx * x")
    copy = pickle.loads(pickle.dumps(first))
    assert copy == first == field("vx * x") != field("vx * y")
    assert hash(copy) == hash(first)
    assert copy.uses_velocity
    assert not field("x").uses_velocity
    np.testing.assert_array_equal(copy(POINTS, POINTS[::-1]), x * y)


def test_threads_and_blocks_give_the_same_bits():
    points = np.random.default_rng(1).random((2, 70_001))
    formula = field("(x + 1)*(y + 2) - (x - y)^2")
    a, b = points
    with ThreadPoolExecutor(2) as pool:
        for values in pool.map(formula, [points] * 4):
            np.testing.assert_array_equal(values, (a + 1) * (b + 2) - (a - b) ** 2)


def test_repeats_and_constants_are_computed_once():
    program = parse_formula("exp(x - 1) * exp(x - 1) * (2*pi + sqrt(2))").program
    assert (len(program.steps), program.buffers) == (4, 1)


def combined(parts):
    operations = {
        "({} + {})": np.add,
        "({} - {})": np.subtract,
        "({} * {})": np.multiply,
        "max({}, {})": np.maximum,
        "({} < {})": lambda a, b: 1.0 * (a < b),
        "where({0} > 0, {1}, {0})": lambda a, b: np.where(a > 0, b, a),
        "({}^2 - {}^1)": lambda a, b: a * a - b,
    }
    return st.builds(
        lambda form, a, b: (form.format(a[0], b[0]), operations[form](a[1], b[1])),
        st.sampled_from(list(operations)),
        parts,
        parts,
    )


@seeded
@given(st.recursive(st.sampled_from([("x", x), ("y", y), ("0.5", 0.5)]), combined, max_leaves=12))
def test_buffer_reuse_agrees_with_plain_numpy(case):
    text, expected = case
    for form in (field(text), field(text).for_sampling()):
        np.testing.assert_array_equal(form(POINTS), expected)


PIECES = [*"xy()+-*/^<>=!,._ 019e", "**", "pi", "exp(", "min(", "where(", "np.", "if", "²", "1e999"]


@seeded
@given(st.text(max_size=20) | st.lists(st.sampled_from(PIECES), max_size=10).map("".join))
def test_any_text_gives_finite_values_or_an_input_error(text):
    try:
        values = field(text)(POINTS[[0, 1, 0]], POINTS[[1, 0, 1]])
    except InputError:
        return
    assert np.isfinite(values).all()
