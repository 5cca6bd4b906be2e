"""The walk through tissue at the edges of what float32 can hold."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rtegrad
from rtegrad._methods.particles.walking import scene_of
from tests.support import assert_balanced, assert_field_agrees, slow


def cube(changes=None, corner=0.0):
    scenario = {
        "domain": {"bounds": [[corner, corner + 8]] * 3, "cells": 8, "boundary": "vacuum"},
        "time": "steady",
        "medium": {"sigma": 2.5, "anisotropy": 0.5, "absorption": 0.05, "index": 1.4},
        "initial": {"kind": "beam", "position": [corner + 4.25, corner + 3.5, corner]},
        "solver": {"particles": 1e5},
    }
    return rtegrad.load(scenario, changes)


def is_single(scenario):
    return scene_of(scenario._problem).table.dtype == np.float32


@pytest.mark.parametrize("time", ["steady", {"frequencies": [0.02]}, slow({"final": 12})])
def test_leaps_in_float32_agree_with_exact_tallies_in_float64(time, monkeypatch):
    changes = {"time": time, "medium.labels": "1 + (z > 3) * (x > 2)"}
    changes["medium.tissues"] = {1: {}, 2: {"sigma": 4, "absorption": 0.2, "index": 1.6}}
    assert is_single(cube(changes))
    quick = rtegrad.simulate(cube(changes), fluence=True)
    monkeypatch.setattr("rtegrad._kernels.tissue.scene._THICK_DEPTH", math.inf)
    exact = rtegrad.simulate(cube(changes), fluence=True, seed=1)
    stderr = np.hypot(quick.fluence_stderr, exact.fluence_stderr)
    assert_field_agrees(quick.fluence, stderr, exact.fluence, slack=0)
    assert quick.balance["absorbed"] == pytest.approx(exact.balance["absorbed"], rel=0.015)


@pytest.mark.parametrize(
    "changes",
    [
        {"medium.sigma": 5e3},
        {"medium.absorption": 10},
        {"medium.anisotropy": 0.9999},
        {"domain.cells": [5000, 1, 1]},
        {"domain.boundary": "periodic", "medium.absorption": 1e-6, "initial.direction": [0, 0, 1]},
    ],
)
def test_scales_that_float32_cannot_hold_get_float64(changes):
    assert is_single(cube()) and not is_single(cube(changes))


def test_a_box_far_from_the_origin_is_the_same_box():
    near, far = (rtegrad.simulate(cube(corner=corner), particles=2e4) for corner in (0.0, 1e9))
    np.testing.assert_allclose(far.fluence, near.fluence, rtol=1e-9)


def test_a_tiny_absorption_takes_its_share():
    """The same paths lose 1e-9 of their length, which the fluence measures by itself."""
    scenario = cube({"medium.absorption": 1e-9, "time": {"final": 200}})
    result = rtegrad.simulate(scenario, particles=2e4, fluence=True)
    assert is_single(scenario)
    assert result.balance["absorbed"] == pytest.approx(1e-9 * result.fluence.sum(), rel=1e-5)


@pytest.mark.parametrize("particles", [2000, slow(40_000)])
def test_cells_of_a_thousand_free_paths(particles):
    """Chandrasekhar's H function gives a half-space's reflectance, at an albedo of 0.99."""
    medium = {"sigma": 990, "absorption": 10}
    result = rtegrad.simulate(cube({"medium": medium}), particles=particles)
    reflected = result.balance["escaped"]["z_low"]
    assert reflected == pytest.approx(1 - 2.4728 * 0.1, abs=4 * 0.3 / particles**0.5)
    assert 10 * result.fluence.sum() == pytest.approx(1 - reflected, rel=0.02)


@pytest.mark.parametrize("particles", [1e3, slow(1e6)])
def test_a_billion_deposits_in_one_cell_add_up(particles):
    """Each path has a thousand pieces."""
    changes = {
        "domain": {"bounds": [[0, 8]] * 3, "cells": 1, "boundary": "mirror"},
        "time": {"final": 400},
        "medium": {"sigma": 2.5, "absorption": 1e-3},
        "initial": {"kind": "point", "position": [4, 4, 4]},
    }
    result = rtegrad.simulate(cube(changes), fluence=True, particles=particles)
    assert is_single(cube(changes))
    assert result.fluence.item() * 8**3 == pytest.approx(-math.expm1(-0.4) / 1e-3, rel=1e-5)
    assert result.balance["remaining"] == pytest.approx(math.exp(-0.4), rel=1e-5)


def test_the_far_corner_of_406_cells_is_like_the_near_one():
    shares = []
    for at in (3.5, 402.5):
        domain = {"bounds": [[0, 406], [0, 406], [0, 4]], "cells": [406, 406, 4]}
        changes = {"domain": domain | {"boundary": "vacuum"}, "initial.position": [at, at, 0]}
        scenario = cube(changes | {"medium.sigma": 10})
        assert is_single(scenario)
        shares.append(rtegrad.simulate(scenario, particles=4e4, seed=int(at)).balance["absorbed"])
    assert shares[0] == pytest.approx(shares[1], abs=4 * 0.3 * math.sqrt(2 / 4e4))


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(
    st.lists(st.sampled_from(["vacuum", "periodic", "mirror"]), min_size=3, max_size=3),
    st.lists(st.sampled_from([0, 3, 4.5, 8]), min_size=3, max_size=3),
    st.lists(st.sampled_from([-1, 0, 1]), min_size=3, max_size=3).filter(any),
    st.integers(0, 100),
)
def test_rays_along_faces_and_through_corners_are_never_lost(boundary, position, direction, seed):
    """A lost path would be counted as remaining, or its absorbed mass would have no fluence."""
    labels = np.random.default_rng(seed).choice(4, (4, 4, 4), p=[0.1, 0.3, 0.3, 0.3])
    sigmas = {1: 0, 2: 2, 3: 12}
    tissues = {n: {"sigma": sigmas[n], "absorption": 0.05, "index": 0.9 + 0.4 * n} for n in sigmas}
    changes = {
        "domain.boundary": boundary,
        "time": {"final": 40},
        "medium": {"labels": np.kron(labels, np.ones((2, 2, 2), int)), "tissues": tissues},
        "initial": {"kind": "beam", "position": position, "direction": direction},
    }
    try:
        scenario = cube(changes)
    except rtegrad.InputError as error:
        assert "misses it" in str(error)
        return
    result = rtegrad.simulate(scenario, particles=200, fluence=True, threads=1)
    assert is_single(scenario)
    assert_balanced(result.balance)
    assert 0.05 * result.fluence.sum() == pytest.approx(result.balance["absorbed"], rel=1e-3)
    assert not result.fluence[result.labels == 0].any()
    # What is left has flown for all of the time, at no more than the highest index's pace.
    assert result.balance["remaining"] <= math.exp(-0.05 * 40 / 2.1)
