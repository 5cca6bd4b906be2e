"""`medium.surface: smooth`, against the shapes that the labels sample."""

import math

import numpy as np
import pytest
from scipy import ndimage

import rtegrad
from benchmarks import staircase
from rtegrad._inverse.newton.regridding import regridded
from rtegrad._methods.particles.patches import build_patches
from rtegrad._methods.particles.walking import Walker, scene_of
from rtegrad._methods.reciprocal.adjoint_sources import DetectorLauncher
from rtegrad._model import beams
from rtegrad._model.detectors import Detectors
from rtegrad._model.outline import cuts_of
from rtegrad._model.surface import Surface
from tests.support import slow

INDEX, RADIUS = 1.37, 10
SQUARE = ((INDEX - 1) / (INDEX + 1)) ** 2
BALL, DISC = "x^2 + y^2 + z^2 < 100", "x^2 + y^2 < 100"
AROUND = ["periodic", "periodic", "vacuum"]
OCTANT = {"domain.bounds": [[0, 12]] * 3, "domain.boundary": [["mirror", "vacuum"]] * 3}


def body(labels, changes=None, cells=(32, 32, 32)):
    scenario = {
        "domain": {"bounds": [[-12, 12]] * len(cells), "cells": list(cells), "boundary": "vacuum"},
        "time": "steady",
        "medium": {"labels": labels, "mus": 1, "mua": 0.02, "n": INDEX, "surface": "smooth"},
        "initial": {"kind": "point", "position": [0.1] * len(cells)},
        "solver": {"particles": 4000},
    }
    return rtegrad.load(scenario, changes)


def lit(position, *detectors, **beam):
    changes = {"initial": {"kind": "beam", "position": list(position)} | beam}
    objective = {"kind": "detectors", "detectors": list(detectors)}
    return changes | ({"objective": objective} if detectors else {})


def unit(*vector):
    return np.array(vector) / np.linalg.norm(vector)


def rays(scenario, count=200):
    problem = scenario._problem
    source, surface = problem.experiments[0].source, Surface(problem.grid, problem.medium)
    return beams.enter(source, surface, *beams.draw_rays(source, problem.grid, count, np.uint64(1)))


def evenly_lit(scenario, count):
    """The paths' ends, and their masses in a radiance of 1 on all of the surface."""
    problem, none = scenario._problem, np.zeros(1)
    origin = np.zeros((1, problem.grid.dimension))
    everywhere = Detectors(origin, none + 100, none, origin + 1, none, none, none)
    launcher = DetectorLauncher(Surface(problem.grid, problem.medium), everywhere, 0)
    particles = launcher.launch(None, np.array([1], np.uint64), count).particles
    ends = Walker(scene_of(problem)).follow(particles, np.uint64(2)).exits.ends
    return ends, particles.masses / count


def mean_path(scenario, area, count):
    """Of all the light that falls on this area, and its standard error."""
    ends, masses = evenly_lit(scenario, count)
    falling = area * (math.pi if scenario._problem.grid.dimension == 3 else 2)
    lengths = masses * ends.lengths / INDEX / falling
    return lengths.sum(), lengths.std() * math.sqrt(len(lengths))


@pytest.mark.parametrize("sigma", [0.1, slow(1), slow(10)])
def test_a_ball_absorbs_what_the_true_one_does(sigma):
    exact, margin = staircase.smooth_absorbed(sigma, 200_000)
    share, stderr = staircase.labelled_absorbed(sigma, 32, "smooth", 80_000)
    assert share == pytest.approx(exact, abs=0.02 * exact + 2 * math.hypot(margin, stderr))


@pytest.mark.parametrize(
    ("cells", "changes", "share"),
    [
        ((40, 40, 40), {}, 1),
        ((30, 40, 60), {}, 1),
        ((20, 20, 20), OCTANT, 1 / 8),
        ((60, 40), {}, 1),
    ],
)
def test_an_evenly_lit_ball_has_the_mean_path_of_its_volume(cells, changes, share):
    is_ball = len(cells) == 3
    scenario = body(BALL if is_ball else DISC, changes | {"medium.mus": 0.3}, cells)
    area = 4 * math.pi * RADIUS**2 * share if is_ball else 2 * math.pi * RADIUS
    exact = 4 / 3 * RADIUS * INDEX**2 if is_ball else math.pi / 2 * RADIUS * INDEX
    found, stderr = mean_path(scenario, area, 100_000)
    assert found == pytest.approx(exact, abs=0.01 * exact + 2 * stderr)


def largest_part(cells):
    parts = ndimage.label(cells)[0]
    return 1 * (parts == np.bincount(parts[cells]).argmax())


NOISE = np.random.default_rng(0).random((32, 32, 32))
RADII = np.linalg.norm(np.indices(NOISE.shape) - 15.5, axis=0)
AWKWARD = {
    "torus": ("(sqrt(x^2 + y^2) - 7)^2 + z^2 < 12", {"initial.position": [7, 0, 0]}),
    "bitten": (f"({BALL}) * ((x - 9)^2 + y^2 + z^2 > 36)", {}),
    "cut by the box": ("x^2 + y^2 + z^2 < 200", {}),
    "cylinder": (f"({DISC}) * (abs(z) < 6)", {}),
    "waves": ("z < 3 + 3*sin(pi*x/12 + 1)*cos(pi*y/6)", {"domain.boundary": AROUND}),
    "between mirrors": ("z < 5 + 0.3*x", {"domain.boundary": ["mirror", "mirror", "vacuum"]}),
    "rough": (largest_part(RADII + 2 * NOISE < 14), {}),
    "porous": (largest_part((RADII < 13) ^ (NOISE < 0.03) | (RADII < 2)), {}),
}


@pytest.mark.parametrize("name", AWKWARD)
@pytest.mark.parametrize("sigma", [0.2, slow(2)])
def test_awkward_bodies_let_all_light_out_and_hold_their_share(name, sigma):
    labels, changes = AWKWARD[name]
    scenario = body(labels, changes | {"medium.mus": sigma, "medium.mua": 0})
    problem, (ends, masses) = scenario._problem, evenly_lit(scenario, 20_000)
    assert cuts_of(problem.grid, problem.medium) is not None
    assert (ends.places >= problem.grid.size).all()
    # Whatever its shape, a body in an even radiance holds n^2 times that radiance.
    volume = build_patches(problem, 1).sizes.sum() * problem.grid.cell_volume
    held = masses * ends.lengths / (4 * math.pi * INDEX**3 * volume)
    # The manual gives the larger error where bumps that keep their faces lie among planes.
    bias = 0.04 if name == "rough" else 0.01
    assert held.sum() == pytest.approx(1, abs=bias + 3 * held.std() * math.sqrt(len(held)))


@pytest.mark.parametrize(
    "labels",
    ["z < 3", "(abs(x) < 6)*(abs(y) < 4)*(abs(z) < 3)", "(z < 3) * (1 - (x > 3)*(z > -3))"],
)
def test_flat_faces_and_real_edges_are_the_cells_own(labels):
    changes = lit([0, 0, 3], {"position": [2, 0, 3], "radius": 1, "aperture": 0.8}, width=1)
    smooth, cells = (
        rtegrad.simulate(body(labels, changes | {"medium.surface": one}), threads=1)
        for one in ("smooth", "cells")
    )
    assert smooth.readings.all()
    assert np.array_equal(smooth.readings, cells.readings)
    assert np.array_equal(smooth.fluence, cells.fluence)


def test_a_cylinder_keeps_its_flat_ends_and_its_rims():
    problem = body(AWKWARD["cylinder"][0])._problem
    cuts = cuts_of(problem.grid, problem.medium)
    assert np.abs(cuts.normals[2]).max() < 1e-12
    assert set(cuts.cells % 32) == set(range(8, 24))


@pytest.mark.parametrize("half", [0.4, 0.75])
def test_a_thin_tilted_sheet_keeps_its_faces(half):
    problem = body(f"abs(z - 0.3*x) < {half}")._problem
    assert cuts_of(problem.grid, problem.medium) is None


@pytest.mark.parametrize("coarsen", [1, 3])
def test_patches_have_the_balls_volume_and_spread(coarsen):
    problem = body(BALL, cells=(40, 32, 48))._problem
    patches, grid = build_patches(problem, coarsen), problem.grid
    volume = patches.sizes.sum() * grid.cell_volume
    assert volume == pytest.approx(4 / 3 * math.pi * RADIUS**3, rel=0.01)
    squares = (grid.low + patches.centroids * grid.spacing) ** 2
    squares += (grid.spacing / patches.sharpness) ** 2
    assert np.average(squares, 0, patches.sizes) == pytest.approx(RADIUS**2 / 5, rel=0.01)


@pytest.mark.parametrize("normal", [unit(0, 0, 1), unit(1, 1, 1), unit(-1, 2, 5), unit(3, -1, 0)])
@pytest.mark.parametrize("start", ["nearest", "typed", "afar"])
def test_beams_land_on_the_ball_and_enter_it_squarely(normal, start):
    beam = {} if start == "nearest" else {"direction": list(-normal)}
    position = normal * (RADIUS + 5 * (start == "afar"))
    scenario = body(BALL, lit(position, width=0.5, **beam), (48, 48, 48))
    found = rays(scenario)
    assert not scenario.notes + scenario.warnings
    assert np.linalg.norm(found.points, axis=0) == pytest.approx(RADIUS, abs=0.1)
    assert found.reflected == pytest.approx(SQUARE, rel=1e-3)
    assert normal @ found.directions == pytest.approx(-1, abs=1e-3)


def test_an_oblique_beam_obeys_snells_law_on_a_tilted_plane():
    normal, way = unit(-0.3, 0.2, 1), unit(1, 0.2, -1)
    changes = lit(-8 * way, width=3, direction=list(way))
    found = rays(body("z < 0.3*x - 0.2*y", changes))
    along = (way - normal * (way @ normal)) / INDEX
    assert np.abs(found.directions.T - along + normal * math.sqrt(1 - along @ along)).max() < 0.01
    assert normal @ found.points == pytest.approx(0, abs=0.05)


@pytest.mark.parametrize("initial", [1, {"kind": "beam", "position": [6, 8, 0], "width": 3}])
def test_the_fluence_stays_in_the_body_and_mass_balances(initial):
    result = rtegrad.simulate(body(BALL, {"initial": initial, "medium.mus": 0.3}), threads=1)
    assert not result.fluence[result.labels == 0].any()
    assert 0.02 * result.fluence.sum() * 0.75**3 == pytest.approx(
        result.balance["absorbed"], rel=1e-3
    )


def test_cells_name_the_remedy_only_for_a_curved_body():
    assert "surface: smooth" in body(BALL, {"medium.surface": None}).notes[0]
    assert not body("z < 3", {"medium.surface": None}).notes
    assert "changes nothing" in body("1 + (z > 3)").notes[0]
    with pytest.raises(rtegrad.InputError, match=r"medium\.surface.*smooth"):
        body(BALL, {"medium.surface": "round"})


def test_a_fit_keeps_the_cells_that_sample_the_surface():
    problem = body(BALL)._problem
    assert regridded(problem, 0.2).grid == problem.grid


@pytest.mark.parametrize(
    ("method", "cells"),
    [
        ("reciprocal", (32, 32)),
        slow("coupled", (32, 32)),
        slow("reciprocal", (32, 32, 32)),
        slow("coupled", (32, 32, 32)),
    ],
)
def test_jacobians_match_finite_differences(method, cells):
    axes = len(cells)
    detector = {"position": list(RADIUS * unit(*[-0.2, 1, 0.6][:axes])), "radius": 2}
    changes = lit(RADIUS * unit(*[1, 1, 1][:axes]), detector) | {"medium.mus": 2}
    changes["solver.particles"] = 100_000 * (axes - 1) ** 2
    scenario = body(BALL if axes == 3 else DISC, changes, cells)
    # Only the cells at the surface change, since those are what the planes cut.
    radii = np.linalg.norm(np.indices(cells) - 15.5, axis=0) * 0.75
    shell = (radii > RADIUS - 0.75) & (radii < RADIUS)
    found = rtegrad.jacobian(scenario, method=method, threads=1)
    for name, start, step in (("absorption", 0.02, 0.01), ("sigma", 2, 0.8)):
        low, high = (
            rtegrad.simulate(scenario, **{name: start + sign * step * shell}, threads=1)
            for sign in (-1, 1)
        )
        maps, errors = (found.arrays[f"jacobian_{name}{end}"][0, 0] for end in ("", "_stderr"))
        assert not maps[radii > RADIUS].any()
        exact = (high.readings - low.readings).item() / (2 * step)
        margin = np.hypot(high.readings_stderr, low.readings_stderr).item() / (2 * step)
        if name == "absorption":  # both runs then follow the same paths
            margin = 2 * exact * (low.readings_stderr / low.readings).item()
        margin = math.hypot(margin, np.linalg.norm(errors[shell]))
        assert maps[shell].sum() == pytest.approx(exact, abs=0.03 * abs(exact) + 3 * margin)


@pytest.mark.parametrize("normal", [unit(0, 0, 1), unit(1, 1, 1), unit(-1, 2, 5), unit(3, -1, 0)])
@pytest.mark.parametrize(("radius", "inner"), [(0.25, None), (1, None), (3, 2)])
def test_a_detector_sends_in_the_light_of_its_disc_and_its_cone(normal, radius, inner):
    position, sine = list(RADIUS * normal), 0.3
    detector = {"position": position, "radius": radius, "inner_radius": inner, "aperture": sine}
    scenario = body(BALL, lit(position, detector), (48, 48, 48))
    problem = scenario._problem
    detectors = problem.experiments[0].measurement.detectors
    launcher = DetectorLauncher(Surface(problem.grid, problem.medium), detectors, 0)
    found = launcher.launch(None, np.array([1], np.uint64), 20_000).mass / 20_000
    # The cone sees the shadow of a ring on the ball.
    shadows = [math.pi * one**2 * (1 - (one / 2 / RADIUS) ** 2) for one in (radius, inner or 0)]
    exact = (shadows[0] - shadows[1]) * math.pi * sine**2 * (1 - SQUARE)
    assert not scenario.warnings
    assert found == pytest.approx(exact, rel=0.04)


@pytest.mark.parametrize("normal", [unit(1, 1, 1), slow(unit(0, 0, 1)), slow(unit(-1, 2, 5))])
def test_a_ring_reads_what_it_does_on_the_true_ball(normal):
    position, count = list(RADIUS * normal), 60_000
    ring = {"position": position, "inner_radius": 4, "radius": 9}
    changes = lit(position, ring) | {"medium.mus": 0.5, "medium.mua": 0.01}
    found = rtegrad.simulate(body(BALL, changes), particles=count, threads=1)
    pole = np.tile([0.0, 0.0, 1.0], (count, 1))
    exits, lengths = staircase.smooth_paths(5, pole, -pole, np.random.default_rng(0))
    apart = RADIUS * np.linalg.norm(exits - pole, axis=1)
    read = (1 - SQUARE) * np.exp(-0.1 * lengths) * (apart > 4) * (apart < 9)
    margin = math.hypot(read.std() / math.sqrt(count), found.readings_stderr.item())
    assert found.readings.item() == pytest.approx(read.mean(), abs=0.01 * read.mean() + 3 * margin)


def test_both_methods_give_one_gradient_for_a_misfit_of_the_fluence():
    changes = lit(RADIUS * unit(1, 1), width=4) | {"medium.mus": 3, "solver.particles": 100_000}
    scenario = body(DISC, changes | {"objective": {"kind": "fluence", "target": 0}}, (32, 32))
    found = [rtegrad.gradient(scenario, method=one, threads=1) for one in ("coupled", "reciprocal")]
    assert not any(one.gradient_absorption[one.labels == 0].any() for one in found)
    sums = [one.gradient_absorption.sum() for one in found]
    assert sums[0] == pytest.approx(sums[1], rel=0.05)
