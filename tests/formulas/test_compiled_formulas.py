"""The kernel for formulas, against NumPy."""

import dataclasses
import itertools
import pickle

import numpy as np
import pytest

from rtegrad._errors import SettingError
from rtegrad._formulas.fields import FormulaField
from rtegrad._formulas.parse import parse_formula

SPECIAL = [0.0, -0.0, 1.0, -1.0, 1e-300, 709.7, 710, -720, -745, -800, np.inf, -np.inf, np.nan]
POINTS = np.hstack(
    [
        np.transpose(list(itertools.product(SPECIAL, repeat=2))),
        np.random.default_rng(0).normal(size=(2, 1500)) * np.geomspace(1e-12, 300, 1500),
    ]
)
FORMULAS = [
    *(f"x {sign} y" for sign in ("+", "-", "*", "/", "<", "<=", ">", ">=", "==", "!=")),
    *(f"{name}(x)" for name in ("-", "abs", "sqrt", "exp", "tanh")),
    *("min(x, y)", "max(x, y)", "where(x, y, 2)", "x", "3", "vy^3 / (vx - 2 * y) + (x < vy)"),
]


def field(text, signed=True):
    return FormulaField(parse_formula(text), "weight", signed)


def refused(*_):
    return None


@pytest.mark.parametrize("text", FORMULAS)
def test_the_kernel_gives_numpys_values_and_refuses_the_same_points(text):
    plain, velocities = field(text), POINTS[::-1]
    kernel = dataclasses.replace(plain.for_sampling(), plain=refused)
    inputs = dict(zip(("x", "y", "vx", "vy"), [*POINTS, *velocities], strict=True))
    expected = plain.formula.program.run(inputs, POINTS.shape[1])
    valid = np.abs(expected) <= 1e100
    found = kernel(POINTS[:, valid], velocities[:, valid])
    np.testing.assert_allclose(found, expected[valid], rtol=1e-15, atol=1e-323)
    for index in np.flatnonzero(~valid):
        among_valid = [*np.flatnonzero(valid)[:300], index]
        assert kernel(POINTS[:, among_valid], velocities[:, among_valid]) is None


def test_a_refused_value_names_the_key_and_the_point():
    with pytest.raises(SettingError, match=r"weight: the value at x = -2 is negative"):
        field("x", signed=False).for_sampling()(np.array([[1.0, -2.0, 3.0]]))


@pytest.mark.parametrize("text", ["exp(-x^2)", "sin(x) + abs(x)^1.5"])
def test_fields_for_sampling_pickle(text):
    points = np.linspace(-2, 2, 9)[None]
    copy = pickle.loads(pickle.dumps(field(text).for_sampling()))
    np.testing.assert_allclose(copy(points), field(text)(points), rtol=1e-15)
