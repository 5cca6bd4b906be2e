"""Published answers, closed forms and finite differences, for beams, points and detectors."""

import numpy as np
import pytest

import rtegrad
from benchmarks import answers
from tests.support import (
    assert_number_agrees,
    beamed,
    slow,
)


@pytest.mark.parametrize("case", answers.CASES)
def test_published_and_closed_form_answers(case):
    for check in case(0.25):
        assert_number_agrees(check.value, check.stderr, check.answer)


def test_cube60_absorbs_what_mcx_expects():
    absorbed, stderr = answers.cube60_absorbed(0.25)
    assert 0.17 + 4 * stderr < absorbed < 0.18 - 4 * stderr


@pytest.mark.parametrize("dimension", [slow(1), 2, slow(3)])
def test_pdto_matches_the_closed_form(dimension):
    medium = (dimension, 3.0, 0.9 * (dimension > 1), 0.2, 1.0)
    scenario = answers.displacement_scenario(*medium)
    result = rtegrad.gradient(scenario, method="pdto", particles=1.5e7)
    names = ("objective", "gradient_integral", "gradient_absorption_integral")
    for name, answer in zip(names, answers.displacement(*medium), strict=True):
        stderr = result.summary[f"{name}_stderr"]
        assert_number_agrees(result.summary[name], stderr, answer, slack=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_gradients_of_a_beam_match_finite_differences(dimension):
    scenario = beamed(dimension, {"medium.sigma": "6 + 2*x", "medium.anisotropy": 0.9})
    result = rtegrad.gradient(scenario, particles=4e6)
    direction = np.ones_like(result.sigma)
    direction[: len(direction) // 2] = 0.25
    # The absorption's runs share their paths. Sigma's cannot, and need many more.
    for name, change, particles, seeds in (
        ("sigma", 1.5, 1e7, (1, 2)),
        ("absorption", 0.075, 1e6, (1, 1)),
    ):
        media = ({name: getattr(scenario, name) + step * direction} for step in (change, -change))
        up, down = (
            rtegrad.simulate(scenario, particles=particles, seed=seed, **medium)
            for seed, medium in zip(seeds, media, strict=True)
        )
        difference = (up.objective - down.objective) / (2 * change)
        stderr = np.hypot(up.objective_stderr, down.objective_stderr) / (2 * change)
        if name == "absorption":  # the quotient is then a mean like J, with somewhat more noise
            stderr = 2 * abs(difference) * up.relative_stderr
        gradient = result.gradient if name == "sigma" else result.gradient_absorption
        slope = np.sum(gradient * direction) * scenario._problem.grid.cell_volume
        assert_number_agrees(difference, stderr, slope, slack=0.015)  # the quotient's own error
