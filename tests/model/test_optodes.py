"""Beams and detectors, against answers worked by hand."""

import math

import numpy as np
import pytest

import rtegrad
from rtegrad._model import beams
from rtegrad._model.surface import Surface
from tests.support import assert_balanced

COUNT = 20_000
NOISE = 4 * 0.5 / math.sqrt(COUNT)  # four standard errors of a share, at most
BALL = {"domain.cells": 40, "medium.labels": "x^2 + y^2 + (z - 5)^2 < 4.5^2"}
QUARTER = {
    "domain.bounds": [[0, 5], [0, 5], [0, 10]],
    "domain.boundary": [["mirror", "vacuum"], ["mirror", "vacuum"], "vacuum"],
}


def clear_box(beam, changes=None):
    scenario = {
        "domain": {"bounds": [[-5, 5], [-5, 5], [0, 10]], "cells": 5, "boundary": "vacuum"},
        "time": "steady",
        "medium": {"sigma": 0, "index": 1.5},
        "initial": {"kind": "beam", "position": [0, 0, 0]} | beam,
        "solver": {"particles": COUNT},
    }
    return rtegrad.load(scenario, changes)


def rays(beam, changes=None):
    problem = clear_box(beam, changes)._problem
    source = problem.experiments[0].source
    drawn = beams.draw_rays(source, problem.grid, COUNT, np.uint64(1))
    return beams.enter(source, Surface(problem.grid, problem.medium), *drawn)


def share(values):
    return pytest.approx(np.mean(values), abs=NOISE)


def test_a_gaussian_width_is_the_diameter_at_e_to_the_minus_two():
    found = rays({"profile": "gaussian", "width": 2})
    assert share(np.hypot(*found.points[:2]) < 1) == 1 - math.exp(-2)
    assert found.reflected == pytest.approx(0.04)


@pytest.mark.parametrize(
    ("beam", "spans"),
    [
        ({}, [1, 3, 0]),
        ({"position": [5, 0, 5]}, [0, 1, 3]),
        ({"position": [0, -5, 5]}, [1, 0, 3]),
        ({"direction": [0.6, 0, 0.8]}, [1 / 0.8, 3, 0]),
        ({"direction": [0.8, 0, 0.6]}, [1 / 0.6, 3, 0]),
        ({"direction": [0.8, 0, 0.6], "position": [-4, 0, -3]}, [1 / 0.6, 3, 0]),
    ],
)
def test_a_rectangle_follows_the_axes_of_its_face(beam, spans):
    assert np.ptp(rays(beam | {"size": [1, 3]}).points, axis=1) == pytest.approx(spans, abs=0.01)


@pytest.mark.parametrize("position", [[0, 0, -2], [0, 0, 0], [0, 0, 3]])
def test_a_numerical_aperture_is_the_same_in_every_medium(position):
    beam = {"position": position, "direction": [0, 0, 1], "aperture": 0.6}
    apertures = 1.5 * np.hypot(*rays(beam, {"medium.outside_index": 1.2}).directions[:2])
    assert apertures.max() == pytest.approx(0.6, rel=1e-3)
    assert share(apertures < 0.3) == 0.25


def test_a_beam_from_outside_at_brewsters_angle():
    found = rays({"position": [-3, 1, -2], "direction": [3, 0, 2]})
    assert found.points[:, 0] == pytest.approx([0, 1, 0])
    assert found.directions[:, 0] == pytest.approx(np.array([2, 0, 3]) / 13**0.5)
    assert (found.delays[0], found.reflected[0]) == pytest.approx((13**0.5, (5 / 13) ** 2 / 2))


def test_beams_at_edges_and_corners():
    found = rays({"position": [-5, -5, 0], "direction": [0, 0, 1]})
    assert found.reflected == pytest.approx(0.04)
    assert "edge of the box" in clear_box({"position": [-5, -5, 0]}).warnings[0]
    found = rays({"position": [5, 5, -1], "direction": [0, 0, 1], "width": 2})
    assert share(found.entering > 0) == 0.25
    with pytest.raises(rtegrad.InputError, match="misses it"):
        clear_box({"position": [0, 0, -1], "direction": [0, 0, -1]})


@pytest.mark.parametrize(
    "beam",
    [
        {"position": [0, 0, -2], "direction": [0, 0, 1], "aperture": 0.7, "width": 1},
        {"direction": [-0.8, 0, 0.6]},
        {"direction": [0.8, 0, 0.6], "width": 1},
        {"position": [1, 1, -3], "direction": [-1, -1, 1]},
    ],
)
def test_a_beam_beside_mirrors_is_the_whole_one_folded(beam):
    whole, quarter = rays(beam), rays(beam, QUARTER)
    np.testing.assert_allclose(quarter.points, np.abs(whole.points), atol=1e-9)
    np.testing.assert_allclose(np.abs(quarter.directions), np.abs(whole.directions), atol=1e-9)
    np.testing.assert_allclose(quarter.entering, whole.entering)
    assert (quarter.directions[quarter.points == 0] >= 0).all()


def test_a_beam_far_above_facing_mirrors_still_enters():
    beam = {"position": [0, 0, -100], "direction": [0.6, 0, 0.8]}
    found = rays(
        beam | {"position": [1, 0, -100]}, {"domain.boundary": ["mirror", "mirror", "vacuum"]}
    )
    assert found.points[:, 0] == pytest.approx([-4, 0, 0])
    assert found.directions[0, 0] == pytest.approx(0.4)


def test_beams_find_the_surface_of_a_labelled_ball():
    normals = np.random.default_rng(0).standard_normal((60, 3))
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    sources = [{"kind": "beam", "position": 4.5 * one + [0, 0, 5]} for one in normals]
    scenario = clear_box({}, BALL | {"initial": None, "sources": sources})
    assert not scenario.warnings
    for normal, experiment in zip(normals, scenario._problem.experiments, strict=True):
        assert experiment.source.entry == "surface"
        assert -normal @ experiment.source.direction > math.cos(math.radians(10))


def test_a_mirror_does_not_tilt_the_normal():
    quarter = BALL | QUARTER | {"domain.cells": [20, 20, 40]}
    source = clear_box({"position": [0, 0, 0.5]}, quarter)._problem.experiments[0].source
    assert source.direction == pytest.approx([0, 0, 1])


def test_a_wide_beam_lights_a_balls_cross_section():
    found = rays({"position": [0, 0, 0.5], "size": 10}, BALL)
    hit = found.entering > 0
    assert share(hit) == math.pi * 4.5**2 / 100
    # A ball meets a wide beam at every angle, as a flat face meets diffuse light.
    cosines = np.sqrt((np.arange(1000) + 0.5) / 1000)
    diffuse = beams.fresnel(np.array(1 / 1.5), cosines)[0].mean()
    assert found.reflected[hit].mean() == pytest.approx(diffuse, rel=0.05)
    assert np.linalg.norm(found.points.T[hit] - [0, 0, 5], axis=1) == pytest.approx(4.5, abs=0.22)


def test_rings_and_apertures_read_their_share_of_a_cone():
    """Without refraction, a share (sine / 0.4)^2 of this beam is within any narrower cone."""
    radii = [10 * math.tan(math.asin(sine)) for sine in (0.1, 0.3)]
    each = [{"inner_radius": radii[0], "radius": radii[1]}, {"radius": 5, "aperture": 0.2}]
    detectors = [{"position": [0, 0, 10]} | one for one in each]
    changes = {"medium.index": 1, "objective": {"kind": "detectors", "detectors": detectors}}
    result = rtegrad.simulate(clear_box({"aperture": 0.4}, changes), threads=1)
    assert result.readings.ravel() == pytest.approx([0.5, 0.25], abs=NOISE)
    assert_balanced(result.summary["balance"])


@pytest.mark.parametrize("labels", [None, "1 + 0*z - (z > 8)"])
def test_a_detectors_aperture_is_outside(labels):
    """The ray leaves at a sine of 0.6, and a plate passes (1 - R) / (1 + R) of it."""
    changes = {"domain.boundary": ["periodic", "periodic", "vacuum"], "medium.labels": labels}
    top = {"position": [0, 0, 8 if labels else 10], "radius": 7.5}
    detectors = [top | {"aperture": aperture} for aperture in (0.59, 0.61)]
    changes["objective"] = {"kind": "detectors", "detectors": detectors}
    result = rtegrad.simulate(clear_box({"direction": [0.6, 0, 0.8]}, changes), threads=1)
    reflected = beams.fresnel(np.array(1 / 1.5), np.array(0.8))[0]
    assert result.readings.ravel() == pytest.approx(
        [0, (1 - reflected) / (1 + reflected)], abs=0.006
    )
