"""What must hold in any medium: mass, linearity, units, and limits of the coefficients."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rtegrad
from tests.support import (
    assert_balanced,
    assert_number_agrees,
    beamed,
    small,
)


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(
    st.lists(
        st.tuples(st.integers(1, 6), st.sampled_from(["vacuum", "periodic"])),
        min_size=1,
        max_size=3,
    ),
    st.sampled_from(["coupled", "pdto", "fvm"]),
    st.floats(0, 20),
    st.floats(0, 5),
    st.floats(-0.99, 0.99),
    st.floats(0.01, 5),
    st.integers(1, 5),
)
def test_mass_is_conserved_to_rounding(axes, method, sigma, absorption, anisotropy, final, order):
    cells, boundary = zip(*axes, strict=True)
    changes = {
        "domain.cells": cells,
        "domain.boundary": boundary,
        "time": {"final": final},
        "medium": {"sigma": f"{sigma}*(1 + x)", "absorption": absorption, "anisotropy": anisotropy},
        "solver.fvm.order": order,
    }
    scenario = small(len(axes), changes)
    result = rtegrad.simulate(scenario, method=method, particles=1001)
    assert_balanced(result.balance)
    mass = (
        result.density.sum()
        * scenario._problem.grid.cell_volume
        * (2, 2 * np.pi, 4 * np.pi)[len(axes) - 1]
    )
    assert mass == pytest.approx(result.balance["remaining"], rel=1e-11, abs=1e-14)
    if "vacuum" not in boundary:
        assert not any(result.balance["escaped"].values())


@pytest.mark.parametrize("method", ["coupled", "pdto", "fvm"])
def test_halving_a_source_halves_the_density(method):
    whole, half = (
        rtegrad.simulate(small(2, {"initial": f"{scale}*exp(-x^2)"}), method=method, particles=1e4)
        for scale in (1, 0.5)
    )
    np.testing.assert_allclose(half.density, whole.density / 2, rtol=1e-12)


@pytest.mark.parametrize("method", ["coupled", "pdto"])
def test_two_detectors_gradients_sum_to_that_of_both(method):
    first, second = {"position": [1, 0], "radius": 0.6}, {"position": [0.5, 0.7], "radius": 0.9}
    one, other, both = (
        rtegrad.gradient(beamed(2, {"objective.detectors": chosen}), method=method)
        for chosen in ([first], [second], [first, second])
    )
    np.testing.assert_allclose(one.gradient + other.gradient, both.gradient, atol=1e-11)
    assert one.gradient.any() and other.gradient.any()


def test_the_gradients_integral_does_not_depend_on_the_cells():
    coarse, fine = (
        rtegrad.gradient(small(1, {"domain.cells": cells, "medium.sigma": 2}), particles=2e6)
        for cells in (4, 64)
    )
    stderr = np.hypot(coarse.gradient_integral_stderr, fine.gradient_integral_stderr)
    assert_number_agrees(coarse.gradient.sum() / 2, stderr, fine.gradient.sum() / 32)


@pytest.mark.parametrize("method", ["coupled", "pdto"])
def test_units_change_only_the_units(method):
    def in_units(length, time):
        scenario = {
            "domain": {
                "bounds": [[0, 2 * length], [0, length]],
                "cells": [4, 3],
                "boundary": "vacuum",
            },
            "time": {"final": 2 * time, "step": 0.01 * time},
            "medium": {"sigma": f"(2 + x/{length})/{length}", "speed": 3 * length / time},
            "initial": {"kind": "beam", "position": [0, 0.4 * length], "direction": [1, 0.1]},
            "objective": {
                "kind": "detectors",
                "detectors": [{"position": [length, 0], "radius": 0.7 * length}],
                "gates": 2,
            },
        }
        return rtegrad.gradient(scenario, method=method, absorption=0.1 / length, particles=2e4)

    plain, scaled = in_units(1, 1), in_units(1e-3, 1e-9)
    np.testing.assert_allclose(scaled.readings, plain.readings, rtol=1e-9)
    np.testing.assert_allclose(scaled.gradient * 1e-3, plain.gradient, rtol=1e-6)
    np.testing.assert_allclose(
        scaled.gradient_absorption * 1e-3, plain.gradient_absorption, rtol=1e-6
    )


@pytest.mark.parametrize("build", [beamed, small])
def test_tiny_coefficients_are_continuous_with_zero(build):
    zero, tiny = (
        rtegrad.gradient(build(2), sigma=sigma, absorption=absorption, particles=2e4)
        for sigma, absorption in ((0, 0), (1e-11, 1e-15))
    )
    assert zero.gradient.any()
    for name in ("gradient", "gradient_absorption", "objective"):
        np.testing.assert_allclose(tiny.arrays[name], zero.arrays[name], rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("method", ["coupled", "potd", "pdto", "fvm"])
@pytest.mark.parametrize("name", ["sigma", "absorption"])
def test_an_optical_depth_of_1000_gives_no_nan(method, name):
    scenarios = [small(2), beamed(2)][: 2 if method in ("coupled", "pdto") else 1]
    for scenario in scenarios:
        result = rtegrad.gradient(scenario, method=method, particles=2000, **{name: 1000 / 0.6})
        assert all(np.isfinite(values).all() for values in result.arrays.values())
