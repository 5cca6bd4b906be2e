"""Refraction, labels, mirrors, and steady and modulated light, against independent answers."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rtegrad
from benchmarks import tissue_answers as answers
from tests.support import assert_balanced, assert_field_agrees, assert_same_bits, slow


def fresnel(n1, n2, angle):
    """The textbook form, in angles. Returns the reflectance and the refracted angle."""
    if n1 * math.sin(angle) >= n2:
        return 1.0, math.nan
    after = math.asin(n1 * math.sin(angle) / n2)
    if angle == 0:
        return ((n1 - n2) / (n1 + n2)) ** 2, 0.0
    across = math.sin(angle - after) / math.sin(angle + after)
    return (across**2 + (math.tan(angle - after) / math.tan(angle + after)) ** 2) / 2, after


def box(dimension, changes):
    return rtegrad.load(
        {
            "domain": {"bounds": [[0, 2]] * dimension, "cells": 4, "boundary": "vacuum"},
            "time": "steady",
            "medium": {"sigma": 2, "absorption": 0.3, "index": 1.4},
            "initial": {"kind": "beam", "position": [0, 1.1, 0.9][:dimension]},
            "solver": {"particles": 1e5},
        },
        changes,
    )


@pytest.mark.parametrize(
    ("case", "effort"),
    [
        (answers.half_space, 0.2),
        (answers.refracting_slab, 0.3),
        (answers.three_layers, 0.1),
        slow(answers.fourier_transform, 0.5),
        (answers.mean_path, 0.2),
        slow(answers.infinite_medium, 0.4),
    ],
)
def test_published_and_closed_form_answers(case, effort):
    for check in case(effort):
        assert check.stderr < 0.0125 * abs(check.answer), check
        assert abs(check.value - check.answer) < 4 * check.stderr, check


@pytest.mark.slow
def test_the_cubes_absorb_what_mcx_expects():
    for check in answers.cubes(0.1):
        assert abs(check.value - check.answer) < 0.004 + 2 * check.stderr, check


@pytest.mark.parametrize("dimension", [1, 2, slow(3)])
@pytest.mark.parametrize("angle", [0, 0.6, 1.3])
def test_a_ray_through_two_clear_layers(dimension, angle):
    """Sums of all reflections. The first gate holds the direct light, and so tests the time."""
    direction = [math.cos(angle), math.sin(angle) * 0.6, math.sin(angle) * 0.8][:dimension]
    if dimension == 2:
        direction[1] = math.sin(angle)
    (first, inner), (_, deep) = fresnel(1.1, 1.5, angle), fresnel(1.1, 2.4, angle)
    second, third = fresnel(1.5, 2.4, inner)[0], fresnel(2.4, 1.1, deep)[0]
    arrival = (0.5 * 1.1 / math.cos(angle) + 1.5 / math.cos(inner) + 2.4 / math.cos(deep)) / 3
    changes = {
        "domain.boundary": ["vacuum", "periodic", "periodic"][:dimension],
        "time": {"final": 100},
        "medium": {"sigma": 0, "index": "where(x < 1, 1.5, 2.4)", "outside_index": 1.1, "speed": 3},
        "initial": {"kind": "beam", "position": [-0.5, 1, 1][:dimension], "direction": direction},
        "objective": {
            "kind": "detectors",
            "detectors": [{"position": [2, 1, 1][:dimension], "radius": 1.5}],
            "gates": [arrival * 0.9999, arrival * 1.0001, 100],
        },
    }
    result = rtegrad.simulate(box(dimension, changes))
    direct = (1 - first) * (1 - second) * (1 - third)
    whole = 1 / (1 + sum(one / (1 - one) for one in (first, second, third)))  # Stokes
    assert result.balance["specular"] == pytest.approx(first)
    expected = np.array([[direct, whole - direct]])
    assert (abs(result.readings - expected) < 4 * result.readings_stderr).all()
    assert result.readings_stderr.max() < 0.002
    assert_balanced(result.balance)


@pytest.mark.parametrize("dimension", [slow(1), 2, slow(3)])
def test_the_fluence_of_a_ray_is_exact_at_any_frequency(dimension):
    absorption = "where(x < 1, 0.01, 3)"
    changes = {"medium": {"sigma": 0, "absorption": absorption, "index": 1.5, "outside_index": 1.5}}
    result = rtegrad.simulate(box(dimension, changes | {"time": {"frequencies": [0, 1e-7, 0.4]}}))
    rates = np.array([0.01, 0.01, 3, 3]) + 2j * np.pi * 1.5 * result.frequencies[:, None]
    entering = np.exp(-0.5 * (np.cumsum(rates, axis=1) - rates))
    exact = entering * -np.expm1(-0.5 * rates) / rates / 0.5**dimension
    np.testing.assert_allclose(result.fluence.reshape(3, 4, -1).sum(axis=2), exact, rtol=1e-9)


def test_a_mirror_is_half_of_a_symmetric_box():
    beam = {"kind": "beam", "position": [0, 1, 1], "direction": [1, 0, 0], "width": 0.8}
    whole = rtegrad.simulate(box(3, {"initial": beam}), particles=4e5)
    domain = {"bounds": [[0, 2], [1, 2], [0, 2]], "cells": [4, 2, 4]}
    domain["boundary"] = ["vacuum", ["mirror", "vacuum"], "vacuum"]
    half = rtegrad.simulate(box(3, {"initial": beam | {"mass": 0.5}, "domain": domain}), seed=1)
    stderr = np.hypot(half.fluence_stderr, whole.fluence_stderr[:, 2:])
    assert_field_agrees(half.fluence, stderr, whole.fluence[:, 2:], slack=0)
    assert half.balance["escaped"]["y_low"] == 0


@pytest.mark.parametrize("dimension", [slow(2), 3])
def test_a_box_of_labels_in_air_is_the_box(dimension):
    axes = "xyz"[:dimension]
    detectors = [{"position": [2, 1, 1][:dimension], "radius": 0.8, "aperture": 0.7}]
    measured = {"objective": {"kind": "detectors", "detectors": detectors}}
    measured["initial.direction"] = [1, 0.3, -0.2][:dimension]
    in_air = {
        "domain": {"bounds": [[-3, 5]] * dimension, "cells": 16},
        "medium.labels": " * ".join(f"(0 < {axis} < 2)" for axis in axes),
    }
    plain, labelled = (rtegrad.simulate(box(dimension, measured | one)) for one in ({}, in_air))
    np.testing.assert_allclose(labelled.fluence[(slice(6, 10),) * dimension], plain.fluence, 1e-6)
    escaped = sum(plain.balance["escaped"].values())
    assert labelled.balance["escaped"]["outside"] == pytest.approx(escaped)
    np.testing.assert_allclose(labelled.readings, plain.readings, rtol=1e-6)


def test_the_roulette_keeps_deep_light_without_bias():
    """In an endless medium, a path's surviving mass flies 1 / a."""
    changes = {"domain.boundary": "periodic", "medium.absorption": 2, "initial.direction": 1}
    steady = rtegrad.simulate(box(1, changes), particles=1e6)
    assert steady.fluence.sum() * 0.5 == pytest.approx(0.5, rel=2e-4)
    assert steady.balance["absorbed"] == pytest.approx(1) and not steady.warnings
    detector = {"kind": "detectors", "detectors": [{"position": 2, "radius": 0.1}]}
    thick = box(1, {"medium.absorption": 6, "medium.sigma": 1, "objective": detector})
    pulse = rtegrad.simulate(rtegrad.load(thick, {"time": {"final": 50}}), particles=2e6, seed=1)
    steady = rtegrad.simulate(thick, particles=2e6)
    stderr = math.hypot(pulse.objective_stderr, steady.objective_stderr)
    assert pulse.objective < 1e-5 and stderr < 0.01 * pulse.objective
    assert abs(steady.objective - pulse.objective) < 4 * stderr


LAYERED = {
    "sigma": "where(0.5 < x < 1, 0, 3)",
    "absorption": "0.2 + 0.1*(x > 1)",
    "anisotropy": "where(x > 1.5, 0.7, -0.2)",
    "index": "where(x < 1, 1.5, 1.2)",
}
OBJECTIVES = {
    "detectors": {"kind": "detectors"},
    "misfit": {"kind": "detectors", "target": 0.02},
    "fluence": {"kind": "fluence", "target": "x/4"},
    "absorbed": {"kind": "absorbed", "target": 0},
    "linear": {"kind": "linear", "weight": "x^2 * (1 + vx)"},
    "density": {"kind": "density", "target": 0},
}
TIMES = {"steady": "steady", "modulated": {"frequencies": [0.03, 0.08]}, "pulse": {"final": 3}}


@pytest.mark.parametrize(
    ("dimension", "time", "objective"),
    [
        (1, "steady", "absorbed"),
        slow(1, "modulated", "misfit"),
        *[slow(1, "steady", name) for name in ("detectors", "fluence", "linear")],
        *[slow(1, "pulse", name) for name in ("linear", "fluence", "density")],
        slow(1, "modulated", "fluence"),
        slow(2, "steady", "fluence"),
        slow(2, "modulated", "detectors"),
        slow(3, "steady", "detectors"),
        slow(3, "steady", "absorbed"),
        slow(3, "modulated", "misfit"),
    ],
)
def test_gradients_match_finite_differences(dimension, time, objective):
    """Across changes of index and of g, and in a clear layer, where only ghosts see sigma."""
    objective = dict(OBJECTIVES[objective])
    if objective["kind"] == "detectors":
        objective["detectors"] = [{"position": [2, 1, 1][:dimension], "radius": 1}]
    scenario = box(dimension, {"medium": LAYERED, "time": TIMES[time], "objective": objective})
    result = rtegrad.gradient(scenario, particles=4e5 * dimension)
    clear = scenario.sigma == 0
    for name, direction, step in (
        ("sigma", 1.0 * ~clear, 0.4),
        ("sigma", 1.0 * clear, 0.4),
        ("absorption", 1.0 + clear, 0.02),
    ):
        start = getattr(scenario, name)
        # Sigma cannot fall below 0, so that difference is one-sided, and of second order too.
        terms = (
            {0: -1.5, 1: 2, 2: -0.5} if (start - direction * step).min() < 0 else {-1: -0.5, 1: 0.5}
        )
        runs = [
            rtegrad.simulate(
                scenario, **{name: start + n * step * direction}, particles=6e5 * dimension
            )
            for n in terms
        ]
        factors = np.array(list(terms.values())) / step
        difference = factors @ [run.objective for run in runs]
        noise = np.linalg.norm(factors * [run.objective_stderr for run in runs])
        if name == "absorption":  # its runs share their paths, and so most of their noise
            noise = 3 * abs(difference) * runs[0].objective_stderr / abs(runs[0].objective)
        key = "gradient" if name == "sigma" else "gradient_absorption"
        slope = np.sum(result.arrays[key] * direction) * 0.5**dimension
        own = np.sum(result.arrays[f"{key}_stderr"] * direction) * 0.5**dimension
        assert abs(slope - difference) < 4 * math.hypot(noise, own) + 0.01 * abs(slope), name


@pytest.mark.slow
def test_the_gradient_of_absorbed_mass_is_minus_that_of_the_escaping_mass():
    """Two estimators that share no scoring: one along the paths, and one at their ends."""
    detectors = [{"position": 1, "radius": 2}]
    escaping, absorbed = (
        rtegrad.gradient(box(1, {"medium": LAYERED, "objective": objective}), particles=1e6)
        for objective in (
            {"kind": "detectors", "detectors": detectors},
            {"kind": "linear", "weight": LAYERED["absorption"]},
        )
    )
    stderr = np.hypot(escaping.gradient_stderr, absorbed.gradient_stderr)
    assert_field_agrees(absorbed.gradient, stderr, -escaping.gradient, slack=0, noise=0.025)
    fluence = rtegrad.simulate(box(1, {"medium": LAYERED}), particles=1e6).fluence
    stderr = np.hypot(escaping.gradient_absorption_stderr, absorbed.gradient_absorption_stderr)
    exact = -escaping.gradient_absorption
    assert_field_agrees(absorbed.gradient_absorption + fluence, stderr, exact, slack=0.003)


@pytest.mark.slow
@pytest.mark.parametrize("large", [False, True])
def test_the_fluences_error_bars_are_its_spread(large, monkeypatch):
    if large:  # its replicates are then folded in as they come
        monkeypatch.setattr("rtegrad._methods.particles.sampler.LARGE_GRID", 10)
    monkeypatch.setattr("rtegrad._methods.particles.rounds._FIRST_ROUND_SECONDS", 0.001)
    scenario = box(3, {"time": {"frequencies": [0.1]}})
    results = [rtegrad.simulate(scenario, particles=1e4, seed=seed) for seed in range(30)]
    spread = np.std([one.fluence for one in results], axis=0, ddof=1)
    reported = np.sqrt(np.mean([one.fluence_stderr**2 for one in results], axis=0))
    assert 0.9 < np.mean(spread / reported) < 1.1


def test_threads_do_not_change_the_bits():
    scenario = box(1, {"medium": LAYERED, "objective": OBJECTIVES["fluence"]})
    for job in (rtegrad.simulate, rtegrad.gradient):
        assert_same_bits(job(scenario, threads=1), job(scenario, threads=2))


def test_trapped_light_is_announced():
    changes = {
        "medium": {"sigma": 0, "index": 2},
        "initial": {"kind": "point", "position": [1] * 3},
    }
    result = rtegrad.simulate(box(3, changes), particles=300)
    assert result.balance["remaining"] == pytest.approx(3 * math.sqrt(0.75) - 2, abs=0.06)
    assert "trapped" in result.warnings[0]


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(
    st.lists(st.sampled_from(["vacuum", "periodic", "mirror"]), min_size=3, max_size=3),
    st.lists(st.sampled_from([0, 0.5, 1, 2]), min_size=3, max_size=3),
    st.lists(st.sampled_from([-1, 0, 1]), min_size=3, max_size=3).filter(any),
    st.sampled_from([0, 1.5]),
    st.integers(0, 100),
)
def test_rays_through_edges_and_corners_end_and_keep_their_mass(
    boundary, position, direction, sigma, seed
):
    labels = np.random.default_rng(seed).choice(4, (4, 4, 4), p=[0.1, 0.3, 0.3, 0.3])
    tissues = {
        n: {"sigma": sigma, "absorption": 0.2 * n, "index": 0.9 + 0.4 * n} for n in (1, 2, 3)
    }
    changes = {
        "domain.boundary": boundary,
        "time": {"final": 30},
        "medium": {"labels": labels, "tissues": tissues},
        "initial": {"kind": "beam", "position": position, "direction": direction},
    }
    try:
        scenario = box(3, changes)
    except rtegrad.InputError as error:
        assert "misses it" in str(error)
        return
    result = rtegrad.simulate(scenario, particles=200, fluence=True, threads=1)
    assert_balanced(result.balance)
    absorbed = np.sum(result.fluence * result.absorption) * 0.5**3
    assert absorbed == pytest.approx(result.balance["absorbed"], rel=1e-9, abs=1e-12)
    assert not result.fluence[labels == 0].any()
    for axis, side in zip("xyz", boundary, strict=True):
        escaped = result.balance["escaped"]
        assert side == "vacuum" or escaped[f"{axis}_low"] == escaped[f"{axis}_high"] == 0
