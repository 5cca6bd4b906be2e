"""Optodes on surfaces made of labels, against the smooth bodies that the labels sample."""

import math

import numpy as np
import pytest

import rtegrad
from rtegrad._model import beams
from rtegrad._model.placement import place
from rtegrad._model.surface import Surface
from tests.support import slow

SQUARE = (0.4 / 2.4) ** 2  # the reflectance of an index of 1.4
SPECK = "max(z > 0, (0 < x < 1)*(0 < y < 1)*(-3 < z < -2))"
BLOCK = "(abs(x) < 5)*(abs(y) < 5)*(0 < z < 8)"


def body(labels, beam, detectors=(), changes=None):
    scenario = {
        "units": {"length": "mm", "time": "ns"},
        "domain": {"bounds": [[-22, 22]] * 3, "cells": 44, "boundary": "vacuum"},
        "time": "steady",
        "medium": {"labels": labels, "mus": 1, "mua": 0.02, "n": 1.4},
        "initial": {"kind": "beam"} | beam,
        "solver": {"particles": 10_000},
    }
    if detectors:
        scenario["objective"] = {"kind": "detectors", "detectors": list(detectors)}
    return rtegrad.load(scenario, changes)


def slab(labels, beam, detector, changes=None):
    own = {
        "domain.bounds": [[-10, 20], [-10, 10], [-4, 10]],
        "domain.cells": [30, 20, 14],
        "medium.mus": 2,
        "medium.g": 0.5,
        "medium.n": 1.37,
        "solver.particles": 3e4,
    }
    return body(labels, beam, [{"position": detector, "radius": 3}], own | (changes or {}))


def surface_of(scenario):
    return Surface(scenario._problem.grid, scenario._problem.medium)


def rays(scenario, number=0, count=500):
    source, surface = scenario._problem.experiments[number].source, surface_of(scenario)
    return beams.enter(source, surface, *beams.draw_rays(source, surface.grid, count, np.uint64(1)))


def simulated(scenario):
    result = rtegrad.simulate(scenario, threads=1)
    return result.summary["balance"], result.arrays.get("readings"), result


def assert_reads(result, reading, stderr):
    """The reading is from a plain Monte Carlo of the flat slab, with that error."""
    own = result.readings_stderr.item()
    assert own < 0.1 * reading
    assert result.readings.item() == pytest.approx(reading, abs=3 * math.hypot(own, stderr))


def units(count, dimension):
    vectors = np.random.default_rng(0).standard_normal((count, dimension))
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


@pytest.mark.parametrize("aim", [{}, {"position": [5.1, 0.5, -1.51], "direction": [-0.1, 0, 1]}])
def test_a_beam_at_a_riser_enters_as_on_the_slope(aim):
    """A plain Monte Carlo of the smooth slope absorbs 0.465."""
    balance = simulated(body("z > 0.1*x", {"position": [4.9, 0.5, 0.49]} | aim))[0]
    assert balance["specular"] == pytest.approx(SQUARE, rel=0.001)
    assert balance["absorbed"] == pytest.approx(0.465, rel=0.12)


def test_a_beam_above_a_ball_does_not_slide_to_a_corner():
    """A plain Monte Carlo of the smooth ball absorbs 0.400, and reads 6.94e-4."""
    detector = {"position": [2.71, -16.47, 11.02], "radius": 3}
    beam, solver = {"position": [3.97, -4.17, 20.2]}, {"solver.method": "reciprocal"}
    balance, readings, _ = simulated(body("x^2 + y^2 + z^2 < 400", beam, [detector], solver))
    assert balance["absorbed"] == pytest.approx(0.400, rel=0.12)
    assert readings.item() == pytest.approx(6.94e-4, rel=0.25)


def test_a_detector_above_the_labels_is_moved_and_named():
    scenario = slab("z > 0", {"position": [0, 0, -2.7]}, [10, 0, -2.7])
    assert "detectors.0: the detector was moved 2.7" in scenario.warnings[0]
    result = simulated(scenario)[2]
    assert result.detector_positions.tolist() == [[10, 0, 0]]
    assert_reads(result, 2.9e-3, 0.1e-3)


@pytest.mark.parametrize("aim", [{}, {"position": [0.5, 0.5, -3.5], "direction": [0, 0, 1]}])
def test_a_stray_cell_is_not_the_body(aim):
    scenario = slab(SPECK, {"position": [0.5, 0.5, -1.5]} | aim, [10, 0, 0])
    assert "stray cell at [0.5, 0.5, -2.5]" in (scenario.warnings if aim else scenario.notes)[0]
    result = simulated(scenario)[2]
    assert_reads(result, 3.6e-3, 0.15e-3)


@pytest.mark.parametrize(
    ("extra", "source", "words"),
    [
        ("(abs(x) < 4)*(abs(y) < 4)*(-3 < z < -1)", {}, "cut off"),
        ("(0 < x < 1)*(0 < y < 1)*(-3 < z)", {}, "strand"),
        (SPECK, {"kind": "point", "position": [0.5, 0.5, -2.5]}, "cut off"),
    ],
)
def test_a_source_whose_light_misses_the_body_is_warned_of(extra, source, words):
    scenario = slab(f"max(z > 0, {extra})", {"position": [0.5, 0.5, -3]} | source, [10, 0, 0])
    (warning,) = scenario.warnings
    assert words in warning


def test_parts_that_join_around_a_periodic_axis_are_one():
    labels, around = "(z > 0)*max(x < 0, (x > 19)*(abs(y) < 1))", ["periodic", "vacuum", "vacuum"]
    scenario = slab(labels, {"position": [19.5, 0, -1]}, [-5, 0, 0], {"domain.boundary": around})
    assert not scenario.warnings
    assert rays(scenario).points[:2, 0] == pytest.approx([19.5, 0], abs=0.2)


def test_no_beam_on_the_head_loses_light_on_entry():
    normals = units(1000, 3)
    sources = [{"kind": "beam", "position": 80 * one} for one in normals[normals[:, 2] > 0.7][:100]]
    scenario = rtegrad.load("head", {"sources": sources})
    assert (len(sources), scenario.warnings) == (100, ())
    assert min(rays(scenario, number, 1).entering[0] for number in range(100)) > 0.97


@pytest.mark.parametrize("cells", [[44, 44, 44], [44, 33, 66], [44, 44], [66, 44]])
@pytest.mark.parametrize("height", [-1, 4])
def test_optodes_stand_square_on_a_ball(cells, height):
    dimension = len(cells)
    squares = " + ".join(f"{axis}^2" for axis in "xyz"[:dimension])
    domain = {"domain.bounds": [[-22, 22]] * dimension, "domain.cells": cells}
    surface = surface_of(body(f"{squares} < 400", {"position": [0] * dimension}, (), domain))
    for normal in units(10, dimension):
        placed = place(surface, (20 + height) * normal)
        assert -normal @ placed.inward > math.cos(math.radians(7))
        assert np.linalg.norm(placed.position - normal * (normal @ placed.position)) < 0.5


@pytest.mark.parametrize(
    "spot",
    [{"width": 6}, {"width": 4, "profile": "gaussian"}, {"size": [2, 5]}, {"aperture": 0.5}],
)
@pytest.mark.parametrize(("labels", "x"), [("z > 0.1*x", 4.9), ("z > x + 0.5", -0.5)])
def test_wide_and_diverging_beams_refract_as_on_the_slope(spot, labels, x):
    found = rays(body(labels, {"position": [x, 0, 0.49]} | spot))
    assert found.entering == pytest.approx(1 - SQUARE, abs=0.002)
    slope = 0.1 if x > 0 else 1
    cosines = np.array([-slope, 0, 1]) @ found.directions / math.hypot(slope, 1)
    widest = math.asin(spot.get("aperture", 0) / 1.4) + math.radians(4)
    assert cosines.min() > math.cos(widest)


def test_a_periodic_seam_is_like_any_other_place():
    def placed(shift):
        wave = f"z > 3*sin(2*pi*(x - {shift})/44)"
        around = {"domain.boundary": ["periodic", "periodic", "vacuum"]}
        surface = surface_of(body(wave, {"position": [0, 0, 0]}, (), around))
        return place(surface, np.array([shift - 0.2, 0.3, -2]))

    middle, seam = placed(0), placed(22)
    assert seam.inward == pytest.approx(middle.inward, abs=0.01)
    assert seam.position - [22 - 44 * (seam.position[0] < 0), 0, 0] == pytest.approx(
        middle.position, abs=0.02
    )


@pytest.mark.parametrize("labels", [BLOCK, "(x^2 + y^2 < 49)*(0 < z < 8)"])
def test_a_flat_face_is_exact_up_to_its_edges(labels):
    scenario = body(labels, {"position": [4.7, 4.2, -1]})
    found = rays(scenario)
    assert not scenario.warnings
    assert found.points[:, 0] == pytest.approx([4.7, 4.2, 0], abs=1e-12)
    assert found.directions[:, 0].tolist() == [0, 0, 1]


@pytest.mark.parametrize("position", [[5, 0, 0], [6, 6, 9], [-5, -5, 4]])
def test_a_beam_on_a_real_edge_enters_and_is_warned_of(position):
    scenario = body(BLOCK, {"position": position})
    assert "edge of the body" in scenario.warnings[0]
    assert rays(scenario).entering == pytest.approx(1 - SQUARE)


@pytest.mark.parametrize("method", ["coupled", slow("reciprocal")])
def test_apertures_read_the_same_share_on_a_steep_staircase(method):
    def shares(labels):
        ring = {"position": [0, 0, 0], "inner_radius": 2, "radius": 12}
        rings = [ring, ring | {"aperture": 0.4}, ring | {"aperture": 0.8}]
        changes = {"solver.method": method, "solver.particles": 2e4, "medium.mua": 0.05}
        readings = simulated(body(labels, {"position": [0, 0, 0]}, rings, changes))[1].ravel()
        return readings[1:] / readings[0]

    assert shares("z > 0.97*x + 0.9*y") == pytest.approx(shares("z > 0"), rel=0.15)


def test_a_small_detector_has_its_area_wherever_it_lies():
    """The faces within its reach have the disc's area, when they are seen along the normal."""
    spots = [[x, 0.3, 0.97 * x + 0.27] for x in (0, 0.25, 0.5)]
    detectors = [{"position": spot, "radius": 0.6, "aperture": 0.1} for spot in spots]
    scenario = body("z > 0.97*x + 0.9*y", {"position": [0, 0, 0], "size": 6}, detectors)
    readings = scenario._problem.experiments[0].measurement
    source, surface = scenario._problem.experiments[0].source, surface_of(scenario)
    points, directions = beams.draw_rays(source, surface.grid, 40_000, np.uint64(1))
    points = points - 3 * directions
    points = points + directions * surface.distances(points, directions, leaving=False)[0]
    for position, reach in zip(*readings.detectors[:2], strict=True):
        count = np.count_nonzero(np.linalg.norm(points.T - position, axis=1) < reach)
        assert count == pytest.approx(40_000 * math.pi * 0.6**2 / 36, abs=4 * math.sqrt(count))
    result = rtegrad.simulate(scenario, threads=1, particles=100)
    assert result.detector_radii.tolist() == [0.6] * 3
    narrow = [detectors[0] | {"radius": 0.3}]
    assert "narrower" in body("z > 0.97*x", {"position": [0, 0, 0]}, narrow).warnings[0]


def test_a_detector_off_a_face_of_the_box_is_warned_of():
    def off_by(height, radius=3):
        detector = {"position": [0, 0, 22 + height], "radius": radius}
        return body(None, {"position": [0, 0, -22]}, [detector]).warnings

    assert "only within 1.31 of [0, 0, 22]" in off_by(2.7)[0]
    assert "only within 1.31" in off_by(-2.7)[0]
    assert not off_by(0)
    assert not off_by(-22, radius=50)


def test_g_may_be_1_only_where_nothing_scatters():
    def with_cavity(tissue):
        tissues = {"medium.tissues": {1: {"g": 0.9}, 2: tissue}}
        return body("1 + (z > 0)", {"position": [0, 0, -22]}, (), tissues)

    found, meant = (with_cavity({"mus": 0, "g": g})._problem.medium for g in (1, 0))
    np.testing.assert_array_equal(found.anisotropy, meant.anisotropy)
    for tissue in ({"mus": 0.1, "g": 1}, {"musp": 0.1, "g": 1}):
        with pytest.raises(rtegrad.InputError, match=r"tissues\.2\.g: .*sigma must be 0"):
            with_cavity(tissue)
    clear = body(None, {"position": [0, 0, -22]}, (), {"medium.mus": 0, "medium.g": 1})
    assert clear._problem.medium.anisotropy == 0


@pytest.mark.parametrize("name", ["head", "skin", "channel", "cube60b", "two_layer_fit"])
def test_the_bundled_optodes_raise_no_alarm(name):
    assert not rtegrad.load(name).warnings
