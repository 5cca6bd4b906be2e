"""Beams, points, walls and detectors: known answers, and the faults that transport codes have."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rtegrad
from benchmarks import answers
from tests.support import assert_field_agrees, assert_number_agrees, slow, small


def beamed(dimension, changes=None):
    beam = {
        "kind": "beam",
        "position": [-1, 0, 0][:dimension],
        "direction": [1, 0.2, 0.1][:dimension],
    }
    detector = {"position": [1, 0, 0][:dimension], "radius": 0.6}
    base = {
        "domain.boundary": "vacuum",
        "time": {"final": 4, "step": 0.02},
        "medium.absorption": 0.2,
        "initial": beam | {"width": 0.2 * (dimension > 1)},
        "objective": {"kind": "detectors", "detectors": [detector]},
        "solver.particles": 2e4,
    }
    return rtegrad.load(small(dimension, base), changes)


def assert_balanced(balance):
    ended = balance["remaining"] + balance["absorbed"] + sum(balance["escaped"].values())
    assert ended == pytest.approx(balance["initial"], rel=1e-11)


@pytest.mark.parametrize("case", answers.CASES)
def test_published_and_closed_form_answers(case):
    for check in case(0.25):
        assert_number_agrees(check.value, check.stderr, check.answer)


def test_cube60_absorbs_what_mcx_expects():
    absorbed, stderr = answers.cube60_absorbed(0.25)
    assert 0.17 + 4 * stderr < absorbed < 0.18 - 4 * stderr


@pytest.mark.parametrize("dimension", [slow(1), 2, 3])
def test_pdto_matches_the_closed_form(dimension):
    medium = (dimension, 3.0, 0.9 * (dimension > 1), 0.2, 1.0)
    scenario = answers.displacement_scenario(*medium)
    result = rtegrad.gradient(scenario, method="pdto", particles=1.5e7)
    names = ("objective", "gradient_integral", "gradient_absorption_integral")
    for name, answer in zip(names, answers.displacement(*medium), strict=True):
        stderr = result.summary[f"{name}_stderr"]
        assert_number_agrees(result.summary[name], stderr, answer, slack=0.02)


@pytest.mark.parametrize("dimension", [slow(1), slow(2), 3])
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


@pytest.mark.parametrize("method", ["coupled", "pdto"])
@pytest.mark.parametrize("sigma", [0, "1 + x^2", "8 + x^2"])
@pytest.mark.parametrize(
    ("position", "direction"),
    [
        ([0, 0], [1, 1]),
        ([-1, 0.5], [1, 0]),
        ([-1, 1], [1, 0]),
        ([1, -1], [-1, 0]),
        ([1, 1], [-1, -1]),
        ([0.5, -1], [1e-17, 1]),
        ([1, 0], [1, 0]),
    ],
)
def test_a_beam_on_corners_and_faces_ends_and_keeps_its_mass(method, sigma, position, direction):
    changes = {
        "domain": {"bounds": [[-1, 1]] * 2, "cells": 4, "boundary": "vacuum"},
        "medium.sigma": sigma,
        "initial": {"kind": "beam", "position": position, "direction": direction},
        "objective.detectors": [{"position": [0, 0], "radius": 5}],
    }
    scenario = beamed(2, changes)
    balance = rtegrad.simulate(scenario, method=method, particles=500).balance
    assert_balanced(balance)
    result = rtegrad.gradient(scenario, method=method, particles=500)
    assert np.isfinite(result.gradient).all()
    if sigma == 0:
        chord = min((np.sign(v) - x) / v for x, v in zip(position, direction, strict=True) if v)
        length = chord * np.hypot(*direction)
        assert balance["absorbed"] == pytest.approx(-np.expm1(-0.2 * length), abs=0.005)
        slope = result.gradient_absorption_integral
        assert slope == pytest.approx(-length * np.exp(-0.2 * length), abs=0.02)


@pytest.mark.parametrize("direction", [[1, 0], [-1, 0], [0.6, 0.8], [0, -1]])
@pytest.mark.parametrize("step", [0.04, 0.2, 0.3])
def test_pdto_counts_every_step_of_a_beam_that_lands_on_faces(direction, step):
    """A cell is 0.2 wide. The oracle is the forward solver's own absorption."""
    changes = {
        "domain": {"bounds": [[-1, 1]] * 2, "cells": 10},
        "time": {"final": 3, "step": step},
        "medium": {"sigma": 0, "absorption": 0},
        "initial": {"kind": "beam", "position": [0.2, 0], "direction": direction},
        "objective": {"kind": "linear", "weight": 1},
    }
    scenario = small(2, changes | {"solver": {"method": "pdto", "particles": 100}})
    lengths = -rtegrad.gradient(scenario).gradient_absorption * 0.2**2
    absorption = np.random.default_rng(0).random((10, 10))
    kept = rtegrad.simulate(scenario, absorption=absorption).objective
    assert np.sum(lengths * absorption) == pytest.approx(-np.log(kept), rel=1e-10)


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_detector_narrower_than_a_cell_reads(dimension):
    changes = {
        "initial": 1,
        "objective.detectors.0.radius": 0.06,
        "time.final": 0.1,
        "medium.sigma": 1,
    }
    scenario = beamed(dimension, changes | {"medium.absorption": 0, "time.step": 0.002})
    # Until the wall's shadow is scattered back, the uniform f = 1 flows out unchanged.
    exact = 0.1 * (0.12 * 2 if dimension == 2 else np.pi * 0.06**2 * np.pi)
    for method in ("coupled", "pdto", "fvm"):
        result = rtegrad.simulate(scenario, method=method, particles=2e7 / (4 - dimension) ** 3)
        assert abs(result.objective - exact) < 4 * result.objective_stderr + 0.03 * exact


@pytest.mark.parametrize("method", ["coupled", "pdto"])
def test_two_detectors_gradients_sum_to_that_of_both(method):
    first, second = {"position": [1, 0], "radius": 0.6}, {"position": [0.5, 0.7], "radius": 0.9}
    one, other, both = (
        rtegrad.gradient(beamed(2, {"objective.detectors": chosen}), method=method)
        for chosen in ([first], [second], [first, second])
    )
    np.testing.assert_allclose(one.gradient + other.gradient, both.gradient, atol=1e-11)
    assert one.gradient.any() and other.gradient.any()


@pytest.mark.parametrize("method", ["coupled", "pdto", "fvm"])
def test_halving_a_source_halves_the_density(method):
    whole, half = (
        rtegrad.simulate(small(2, {"initial": f"{scale}*exp(-x^2)"}), method=method, particles=1e4)
        for scale in (1, 0.5)
    )
    np.testing.assert_allclose(half.density, whole.density / 2, rtol=1e-12)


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


def test_leaping_over_uniform_regions_changes_nothing():
    sigma = np.full((60, 60), 2.0)
    sigma[25:28, 30:40] = 30
    scenario = small(
        2, {"domain.cells": 60, "medium.sigma": sigma, "domain.boundary": ["vacuum", "periodic"]}
    )
    rough = sigma * (1 + 1e-13 * np.random.default_rng(0).random(sigma.shape))
    leaping, crossing = (rtegrad.simulate(scenario, sigma=s, particles=2e4) for s in (sigma, rough))
    assert leaping.objective == pytest.approx(crossing.objective, rel=1e-6)


@pytest.mark.parametrize("changes", [{}, {"objective": {"kind": "linear", "weight": "x"}}])
def test_pausing_at_faces_changes_nothing(changes, monkeypatch):
    scenario = beamed(2, changes | {"domain.boundary": ["vacuum", "periodic"]})
    plain = rtegrad.gradient(scenario)
    monkeypatch.setattr("rtegrad._kernels.world._DENSE_CELL", 0)
    for name, values in rtegrad.gradient(scenario).arrays.items():
        np.testing.assert_allclose(values, plain.arrays[name], atol=1e-9, err_msg=name)


def test_a_detector_that_sees_nothing_is_announced():
    assert "No path reached" in rtegrad.gradient(beamed(2, {"time.final": 1})).warnings[0]


def test_a_beams_spot_is_uniform_and_as_wide_as_asked():
    changes = {"medium.sigma": 0, "initial.direction": [1, 0, 0], "initial.width": 0.8}
    detectors = [{"position": [1, 0, 0], "radius": radius} for radius in (0.2, 0.4001)]
    result = rtegrad.simulate(
        beamed(3, changes | {"objective.detectors": detectors}), particles=2e5
    )
    exact = np.exp(-0.4) * np.array([[0.25], [1]])
    assert_field_agrees(result.readings, 2 * result.readings_stderr, exact, slack=0)


@pytest.mark.parametrize(
    ("method", "changes", "key"),
    [
        ("fvm", {}, "initial"),
        ("potd", {"objective": {"kind": "linear", "weight": 1}}, "initial"),
        ("potd", {"initial": 1}, "objective"),
        ("potd", {"medium.anisotropy": 0.5}, "medium.anisotropy"),
    ],
)
def test_a_refusal_names_a_method_that_can(method, changes, key):
    with pytest.raises(rtegrad.InputError, match=f"{key}: {method}.*coupled"):
        rtegrad.gradient(beamed(2, changes), method=method)


def test_compare_falls_back_on_a_tight_coupled_run():
    result = rtegrad.compare(beamed(1, {"solver.particles": 1e5}))
    assert list(result.methods) == ["pdto", "coupled"] and result.reference_method == "coupled"
    assert "tight coupled run" in " ".join(result.notes)
    assert result.methods["coupled"]["error"] < 2.5 * result.methods["coupled"]["noise"]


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
