"""`reciprocal` and `jacobian`, against retraced paths, finite differences and exact identities."""

import numpy as np
import pytest
from numpy.linalg import norm

import rtegrad
from rtegrad import InputError
from tests.support import assert_balanced, assert_same_bits, shows_data, slow, summary_of

BIAS = 0.02


def slab(dimension=2, changes=None):
    def at(x):
        return [x, 0] if dimension == 2 else [x, 0.5, 0]

    bounds = [[0, 20], [0, 8]] if dimension == 2 else [[0, 20], [-6, 6], [0, 8]]
    scenario = {
        "domain": {
            "bounds": bounds,
            "cells": [high - low for low, high in bounds],
            "boundary": "vacuum",
        },
        "time": "steady",
        "medium": {"sigma": 3, "anisotropy": 0.7, "absorption": 0.02, "index": 1.4},
        "sources": [{"kind": "beam", "position": at(6.5)}],
        "objective": {"kind": "detectors", "detectors": [{"position": at(14), "radius": 2}]},
        "solver": {"particles": 1e5},
    }
    return rtegrad.load(scenario, changes)


def probe(changes=None):
    sources = [{"kind": "beam", "position": [x, 0]} for x in (3.5, 16.5)]
    detectors = [{"position": [x, 0], "radius": 0.5} for x in (9, 11, 19)]
    return slab(2, {"sources": sources, "objective.detectors": detectors} | (changes or {}))


def assert_agree(first, second, name, bias=BIAS, noise=0.03):
    size = norm(second.arrays[name])
    errors = np.hypot(*(norm(one.arrays[f"{name}_stderr"]) for one in (first, second)))
    assert errors < noise * size
    assert (
        norm(first.arrays[name] - second.arrays[name])
        < bias * size + (3.5 if first.arrays[name].size < 9 else 1.5) * errors
    )


LAYERS = {
    "medium": {
        "labels": "(1 + (y > 3)) * ((y > 1) + (x < 10) > 0)",
        "index": 1.4,
        "tissues": {
            1: {"sigma": 3, "anisotropy": 0.7, "absorption": 0.02},
            2: {"sigma": 1.5, "absorption": 0.03, "index": 1.6},
        },
    },
    "objective.detectors.0.position": [14, 1],
}
CASES = {
    "steady": {},
    "modulated": {"time": {"frequencies": [0, 0.01]}},
    "gated": {"time": {"final": 90}, "objective.gates": 3},
    "layers with a step": LAYERS,
    "in water": {"medium.outside_index": 1.33, "objective.detectors.0.aperture": 0.8},
    "mirror": {
        "domain.boundary": ["periodic", ["vacuum", "mirror"]],
        "objective.detectors.0.position": [19.5, 0],
    },
    "ring": {"objective.detectors.0": {"position": [6.5, 0], "radius": 9, "inner_radius": 7}},
    "midway": {
        "sources.0.position": [1.5, 0],
        "objective.detectors.0.position": [18, 0],
        "objective.detectors.0.radius": 2.5,
        "medium.absorption": 0.003,
        "medium.sigma": 3.2,
        "domain.bounds": [[-6, 26], [0, 16]],
        "domain.cells": [32, 16],
    },
}


@pytest.mark.parametrize("case", [*list(CASES)[:4], *map(slow, list(CASES)[4:])])
def test_the_jacobian_agrees_with_retraced_paths(case):
    scenario = slab(2, CASES[case])
    ours, retraced = (
        rtegrad.jacobian(scenario),
        rtegrad.jacobian(scenario, method="coupled", particles=6e5),
    )
    assert ours.method == "reciprocal"
    assert ours.warnings == []
    assert_agree(ours, retraced, "readings", 0.01, 0.025)
    assert_agree(ours, retraced, "jacobian_absorption", noise=0.05)
    if "labels" in ours.arrays:
        assert_agree(ours, retraced, "path_lengths", noise=0.02)


@pytest.mark.parametrize(
    "changes",
    [slow({}), slow({"solver.similarity": False, "objective.detectors.0.aperture": 0.7})],
)
def test_it_agrees_in_3d(changes):
    scenario = slab(3, changes)
    ours, retraced = (
        rtegrad.jacobian(scenario),
        rtegrad.jacobian(scenario, method="coupled", particles=1.5e6),
    )
    assert_agree(ours, retraced, "readings", 0.01, 0.025)
    assert_agree(ours, retraced, "jacobian_absorption", noise=0.07)
    assert ours.jacobian_absorption.sum() / ours.readings.item() == pytest.approx(
        retraced.jacobian_absorption.sum() / retraced.readings.item(), rel=0.04
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", ["reciprocal", "coupled"])
def test_the_scattering_jacobian_gives_a_finite_difference(method):
    """The change is beside the source, where more scattering sends light back out."""
    found = rtegrad.jacobian(slab(), method=method, particles={"coupled": 3e6}.get(method))
    near = (np.abs(found.x[:, None] - 7) < 3) & (found.y < 3)
    low, high = (
        rtegrad.simulate(
            slab(), method="coupled", sigma=3 + step * near, particles=1.5e6
        ).readings.item()
        for step in (-0.5, 0.5)
    )
    # The readings' noise is 2.5% of their difference, and the curvature adds 1%.
    assert found.jacobian_sigma[0, 0][near].sum() == pytest.approx(high - low, rel=0.12)


@pytest.mark.slow
def test_under_wide_light_it_agrees_with_a_difference_of_two_slabs():
    """The two slabs are in 1D, and the Jacobians of a periodic column in 3D."""
    slab_1d = {
        "domain": {"bounds": [[0, 10]], "cells": 20, "boundary": "vacuum"},
        "time": "steady",
        "medium": {"sigma": 3, "anisotropy": 0.7, "absorption": 0.004, "index": 1.4},
        "initial": {"kind": "beam", "position": [0]},
        "objective": {"kind": "detectors", "detectors": [{"position": [10], "radius": 1}]},
    }
    column = {
        "domain.bounds": [[0, 9], [0, 9], [0, 10]],
        "domain.cells": [1, 1, 20],
        "domain.boundary": ["periodic", "periodic", "vacuum"],
        "initial.position": [4, 4, 0],
        "objective.detectors.0": {"position": [4, 4, 10], "radius": 7},
    }
    found = rtegrad.jacobian(rtegrad.load(slab_1d, column), particles=2e5)
    thin, thick = (
        rtegrad.simulate(slab_1d, sigma=3 * factor).readings.item() for factor in (0.85, 1.15)
    )
    # Each side has 1% of noise, and the difference 1% of curvature.
    assert found.jacobian_sigma.sum() == pytest.approx((thick - thin) / 0.9, rel=0.05)


@pytest.mark.parametrize(
    "changes", [{}, slow(CASES["midway"]), slow(CASES["gated"]), slow(CASES["modulated"])]
)
def test_error_bars_match_the_spread_over_seeds(changes):
    runs = [rtegrad.jacobian(slab(2, changes), particles=4000, seed=seed) for seed in range(60)]
    for name in ("jacobian_absorption", "jacobian_sigma", "readings"):
        spread = norm(np.std([one.arrays[name] for one in runs], axis=0, ddof=1))
        reported = norm([one.arrays[f"{name}_stderr"] for one in runs]) / len(runs) ** 0.5
        assert 0.8 < spread / reported < 1.25, name


@pytest.mark.parametrize(
    "changes",
    [
        {"objective": {"kind": "fluence", "target": 0.02}},
        slow({"objective": {"kind": "absorbed", "target": "0.001 * x / 20"}}),
        slow({"objective": {"kind": "fluence", "target": 0.02}, "time": {"frequencies": [0.02]}}),
        slow({"objective": {"kind": "fluence", "target": 0.02}, "time": {"final": 30}}),
        {"objective.target": 0.01, "time": {"frequencies": [0.01]}},
    ],
)
def test_gradients_agree_with_coupled(changes):
    ours, unbiased = (
        rtegrad.gradient(slab(2, changes), method=method, particles=paths)
        for method, paths in (("reciprocal", 6e4), ("coupled", 3e5))
    )
    assert_agree(ours, unbiased, "gradient_absorption", 0.03, 0.05)
    assert ours.objective == pytest.approx(
        unbiased.objective, abs=4 * np.hypot(ours.objective_stderr, unbiased.objective_stderr)
    )


def test_a_gradient_is_the_jacobian_over_the_cell_volume():
    scenario = probe(
        {"domain.cells": [10, 8], "solver.method": "reciprocal", "solver.particles": 4000}
    )
    jacobian, gradient = rtegrad.jacobian(scenario), rtegrad.gradient(scenario)
    assert gradient.gradient == pytest.approx(jacobian.jacobian_sigma.sum(axis=(0, 1)) / 2)
    assert gradient.objective == pytest.approx(jacobian.readings.sum())


@pytest.mark.parametrize("method", ["reciprocal", "coupled"])
def test_coarse_cells_hold_the_sums_of_fine_ones(method):
    fine, coarse = (
        rtegrad.jacobian(
            slab(2, LAYERS | {"domain.cells": [40, 16], "solver.coarsen": factor}), method=method
        )
        for factor in (1, 3)
    )
    assert coarse.jacobian_absorption.shape == (1, 1, 14, 6)
    assert coarse.jacobian_x[[0, -1]].tolist() == [0.75, 19.75]
    sums = np.add.reduceat(
        np.add.reduceat(fine.jacobian_absorption, range(0, 40, 3), 2), range(0, 16, 3), 3
    )
    assert norm(coarse.jacobian_absorption - sums) < 0.03 * norm(sums)
    assert_agree(coarse, fine, "path_lengths", 0.01, 0.025)
    assert fine.path_lengths.sum() == pytest.approx(-sums.sum() / fine.readings.item())


@pytest.mark.parametrize("method", ["reciprocal", "coupled"])
@pytest.mark.parametrize("channels", [{"min_distance": 5.5, "max_distance": 6}, [[1, 1], [0, 0]]])
def test_channels_choose_the_pairs(channels, method):
    scenario = probe(
        {
            "objective.channels": channels,
            "objective.target": 0,
            "solver.method": method,
            "solver.particles": 2e4,
        }
    )
    found, misfit = rtegrad.jacobian(scenario), rtegrad.gradient(scenario)
    assert (
        found.channels.tolist()
        == np.argwhere(np.isfinite(found.readings[..., 0])).tolist()
        == [[0, 0], [1, 1]]
    )
    assert misfit.objective == pytest.approx(np.nansum(misfit.readings**2) / 2, rel=0.02)
    assert not any("No path" in warning for warning in found.warnings)


def test_bits_do_not_depend_on_threads():
    first, second = (rtegrad.jacobian(probe(), particles=5000, threads=count) for count in (1, 3))
    assert_same_bits(first, second)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["reciprocal", "coupled"])
def test_bits_do_not_depend_on_workers(method):
    first, second = (
        rtegrad.jacobian(probe(), method=method, particles=5000, **place)
        for place in ({}, {"workers": 1})
    )
    assert_same_bits(first, second)


@pytest.mark.parametrize("unit", [1e-6, 1e5])
def test_units_do_not_matter(unit):
    changes = {
        "domain.bounds": [[0, 20 * unit], [0, 8 * unit]],
        "medium.sigma": 3 / unit,
        "medium.absorption": 0.02 / unit,
        "sources.0": {"kind": "beam", "position": [6.5 * unit, 0], "mass": 1e-60},
        "objective.detectors.0": {"position": [14 * unit, 0], "radius": 2 * unit},
    }
    scaled, plain = (rtegrad.jacobian(slab(2, one), particles=3e4) for one in (changes, {}))
    assert norm(scaled.jacobian_absorption * 1e60 / unit - plain.jacobian_absorption) < 3 * norm(
        plain.jacobian_absorption_stderr
    )


@pytest.mark.parametrize("tolerance", [0.03, slow(0.012)])
def test_a_tolerance_judges_the_median_channel(tolerance):
    """It may overshoot, since the readings must be good to 0.3 of it too."""
    found = rtegrad.jacobian(probe(), tolerance=tolerance)
    errors = [
        norm(stderr) / norm(value)
        for value, stderr in zip(
            found.jacobian_absorption, found.jacobian_absorption_stderr, strict=True
        )
    ]
    assert found.converged
    assert tolerance / 5 < sorted(errors)[3] == pytest.approx(found.relative_stderr)
    assert found.relative_stderr < tolerance


@pytest.mark.parametrize(
    "changes",
    [{"medium.sigma": 0.3}, {"medium.sigma": "9 * ((y < 1) + (y > 3))"}, {"domain.cells": [4, 2]}],
)
def test_light_that_is_not_diffuse_is_retraced(changes):
    """In a thin medium, along a layer that does not scatter, and in wide cells."""
    ours, plain = (
        rtegrad.jacobian(slab(2, changes), method=method, particles=paths)
        for method, paths in (("reciprocal", 6e4), ("coupled", 2e5))
    )
    assert ours.warnings == [] and "retraced" in ours.notes[-1]
    assert_agree(ours, plain, "readings", 0.0)
    assert_agree(ours, plain, "jacobian_absorption", 0.0, 0.06)
    errors = np.hypot(ours.jacobian_sigma_sum_stderr, plain.jacobian_sigma_sum_stderr)
    assert abs(ours.jacobian_sigma.sum() - plain.jacobian_sigma.sum()) < 4 * errors


def test_a_dark_channel_is_warned_of():
    found = rtegrad.jacobian(slab(2, {"time": {"final": 3}}), particles=2000)
    assert "few paths" in " ".join(found.warnings)


def test_simulate_keeps_its_fluence_and_its_balance():
    found = rtegrad.simulate(slab(), method="reciprocal", particles=2e5)
    assert_balanced(found.balance)
    assert 0.02 * found.fluence.sum() == pytest.approx(found.balance["absorbed"], rel=0.01)
    assert_agree(found, rtegrad.jacobian(slab(), particles=2e5, seed=1), "readings", 0.0, 0.0125)


@pytest.mark.slow
def test_in_1d_the_default_is_coupled():
    scenario = slab(
        2,
        {
            "domain": {"bounds": [[0, 3]], "cells": 3, "boundary": "vacuum"},
            "sources.0.position": [0],
            "objective.detectors.0.position": [3],
        },
    )
    assert rtegrad.jacobian(scenario, particles=1000).method == "coupled"
    with pytest.raises(InputError, match="Use the method coupled"):
        rtegrad.jacobian(scenario, method="reciprocal")


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"solver.method": "fvm"}, "solver.method.*reciprocal or coupled"),
        ({"objective": {"kind": "fluence", "target": 0}}, "objective.*kind: detectors"),
        ({"objective.channels": [[0, 1]]}, r"objective.channels.*no channel \[0, 1\]"),
        ({"objective.channels": [0, 1]}, "objective.channels.*not a list of channels"),
        ({"objective.channels": {"max_distance": 1}}, "objective.channels.*their units"),
        (
            {"domain.cells": [2000, 2000], "time": {"final": 9}, "objective.gates": 1000},
            "solver.coarsen",
        ),
    ],
)
def test_bad_requests_are_refused(changes, words):
    with pytest.raises(InputError, match=words):
        rtegrad.check(slab(2, changes), jacobian=True)


@pytest.mark.slow
def test_the_command_draws_a_channel_and_the_probe(tmp_path):
    (tmp_path / "probe.yaml").write_text(
        probe({"solver.method": "reciprocal", "solver.particles": 1e4}).to_yaml()
    )
    stored = rtegrad.read(summary_of("jacobian", "probe.yaml", cwd=tmp_path)["folder"])
    assert stored.jacobian_sigma_stderr.shape == (6, 1, 20, 8)
    assert all(shows_data(stored.folder / f"{name}.png") for name in ("channel", "probe"))


def test_channel_has_the_reading_and_the_path_of_retraced_light():
    found = rtegrad.jacobian("channel", tolerance=0.04)
    reading = found.readings.item()
    assert abs(reading - 1.615e-6) < 0.03 * 1.615e-6 + 2 * found.readings_stderr.item()
    assert -found.jacobian_absorption.sum() / reading == pytest.approx(222, rel=0.03)
    assert found.jacobian_sigma.sum() / reading == pytest.approx(-0.30, rel=0.05)
