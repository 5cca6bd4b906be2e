"""An error bar that few paths stand behind is widened, or is not to be trusted and says so."""

import math

import numpy as np
import pytest

import rtegrad
from benchmarks import answers
from rtegrad._sampling.carriers import Carriers
from rtegrad._scenario.bundled import bundled_names
from tests.support import PARTICLE_METHODS, slow, small


def slab(medium, final=10, position=1, **objective):
    detectors = [{"position": position, "radius": 0.1}]
    return {
        "domain": {"bounds": [0, 1], "cells": 5, "boundary": "vacuum"},
        "time": {"final": final},
        "medium": medium,
        "initial": {"kind": "beam", "position": 0, "direction": 1},
        "objective": {"kind": "detectors", "detectors": detectors, **objective},
    }


FAR = {
    "domain": {"bounds": [[0, 1], [0, 1]], "cells": 8, "boundary": "vacuum"},
    "time": {"final": 6},
    "medium": {"sigma": 20, "absorption": 1},
    "initial": {"kind": "beam", "position": [0, 0.51], "direction": [1, 0]},
    "objective": {
        "kind": "detectors",
        "detectors": [{"position": [1, 0.9], "radius": 0.003}],
        "gates": 4,
    },
}
SINGLE_SCATTERING = slab({"sigma": 1e-5}, 2, 0, target=4e-6, scale="target")


def distrusts(result):
    return any("cannot be trusted" in text or "not known" in text for text in result.warnings)


def test_a_few_heavy_paths_behind_an_absorbing_slab_are_announced():
    scenario = slab({"sigma": 100, "absorption": 3})  # it reads 6e-14
    for seed in range(3):
        (warning,) = rtegrad.simulate(scenario, seed=seed, particles=4e5).warnings
        assert "cannot be trusted" in warning and "more particles" in warning


def test_a_gate_that_nothing_reached_is_not_known_to_be_zero():
    truth = np.array([[5e-8, 1.8e-6, 8.5e-7, 1.3e-7]])
    for seed in range(20):
        result = rtegrad.simulate(FAR, particles=3e4, seed=seed)
        assert (
            distrusts(result) and (abs(result.readings - truth) < 5 * result.readings_stderr).all()
        )


@pytest.mark.parametrize("target", [None, 0.25])
def test_an_unseen_gates_error_is_the_weight_of_two_paths(target):
    """Each of 3200 paths carries its share of a mass of 7, absorbed until the gate opens."""
    scenario = slab({"sigma": 3, "absorption": 0.01}, 60, gates=[50, 60], target=target)
    result = rtegrad.simulate(rtegrad.load(scenario, {"initial.mass": 7}), particles=3200)
    margin = 2 * 7 / 3200 * math.exp(-0.5)
    assert result.readings.item() == 0 and result.readings_stderr.item() == pytest.approx(margin)
    change = margin if target is None else ((target + margin) ** 2 - target**2) / 2
    assert result.objective_stderr == pytest.approx(change)


def test_faint_gates_beside_bright_ones_get_honest_error_bars_and_no_alarm():
    scenario = slab({"sigma": 3, "absorption": 0.5}, 20, gates=40)
    truth = rtegrad.simulate(scenario, particles=1e7, seed=99).readings
    for seed in range(20):
        result = rtegrad.simulate(scenario, particles=1e4, seed=seed)
        assert not result.warnings and "widened" in result.notes[0]
        assert result.readings_stderr[0, 0] == 0  # light cannot get there so soon
        assert (result.readings == 0).sum() > 5
        assert (abs(result.readings - truth) <= 5 * result.readings_stderr).all()


def test_faint_gates_that_weigh_in_a_misfit_are_announced():
    scenario = slab({"sigma": 3}, 20, gates=[0, 18, 20], target=[[0.4, 1e-5]], scale="target")
    assert "(0, 1). They weigh" in rtegrad.gradient(scenario, particles=1e4).warnings[0]


def test_runs_pool_their_paths():
    scenario = slab({"sigma": 0.01}, 2, 0)  # 0.3% is reflected
    assert distrusts(rtegrad.simulate(scenario, particles=1000))
    assert not rtegrad.simulate(scenario, particles=1000, runs=30).warnings


def test_paths_that_all_agree_do_not_claim_to_be_exact():
    result = rtegrad.simulate(slab({"sigma": 1e-5}, 2), particles=1000)
    assert result.objective == pytest.approx(1, abs=1e-12) and result.objective_stderr > 1e-5
    exact = rtegrad.simulate(slab({"sigma": 0}, 2, gates=4), particles=1000, tolerance=1e-9)
    assert exact.converged and not exact.warnings


@pytest.mark.parametrize("method", PARTICLE_METHODS)
def test_a_weight_that_few_paths_find_is_announced(method):
    scenario = small(1, {"objective.weight": "abs(x - 0.9) < 1e-4"})
    assert distrusts(rtegrad.gradient(scenario, method=method, particles=2e4))


def test_a_gradient_that_few_ghosts_carry_is_announced():
    """Every path counts, but scattering matters only where it turns one right round."""
    weight = {"kind": "linear", "weight": "1 + (vx < -0.999999)"}
    changes = {"medium": {"sigma": 0}, "domain.boundary": "periodic", "objective": weight}
    result = rtegrad.gradient(rtegrad.load(FAR, changes), particles=2000)
    assert result.warnings[0].startswith("The gradient rests on")


@pytest.mark.parametrize("anisotropy", [0.999, 0.999999])
def test_an_anisotropy_near_one_is_right_or_announced(anisotropy):
    medium = (2, 3.0, anisotropy, 0.2, 1.0)
    scenario, exact = answers.displacement_scenario(*medium), answers.displacement(*medium)[1]
    for seed in range(5):
        result = rtegrad.gradient(scenario, particles=6e4, seed=seed)
        assert distrusts(result) == (anisotropy > 0.9999)
        error = abs(result.gradient_integral - exact)
        assert distrusts(result) or error < 4 * result.gradient_integral_stderr


def test_a_misfit_that_no_path_has_seen_does_not_converge(monkeypatch):
    monkeypatch.setattr("rtegrad._methods.particles.rounds._SAMPLES_TO_TELL_ZERO", 2e4)
    result = rtegrad.gradient(SINGLE_SCATTERING, tolerance=0.05, seed=1)
    assert result.converged is False and distrusts(result)


@pytest.mark.slow
def test_a_misfit_of_rare_paths_converges_to_the_right_gradient():
    result = rtegrad.gradient(SINGLE_SCATTERING, tolerance=0.15, seed=1)
    slope = 1 - math.log(2)
    exact = slope * (slope * 1e-5 - 4e-6) / 4e-6**2
    assert result.converged and abs(result.gradient_integral - exact) < 0.4 * abs(exact)
    assert abs(result.gradient_integral - exact) < 4 * result.gradient_integral_stderr


def test_runs_do_not_loosen_a_tolerance():
    changes = {"medium": {"sigma": 3}, "objective.detectors.0.radius": 0.02}
    result = rtegrad.gradient(rtegrad.load(FAR, changes), runs=100, tolerance=0.1)
    assert result.converged and 0.05 < result.relative_stderr <= 0.1
    late = rtegrad.gradient(small(1), runs=100, tolerance=1e-5, max_seconds=0.05)
    assert late.converged is False and "tolerance 0.001%" in late.warnings[0]


@pytest.mark.parametrize("method", PARTICLE_METHODS)
@pytest.mark.parametrize("mass", [1e-90, 1e60])
@pytest.mark.parametrize("is_beam", [False, True])
def test_the_size_of_the_source_only_scales_the_result(method, mass, is_beam):
    def at(size):
        beam = {"kind": "beam", "position": 0, "direction": 1, "mass": size}
        source = beam if is_beam and method != "potd" else f"{size} * exp(-8*x^2)"
        scenario = small(1, {"initial": source, "objective": {"kind": "density", "target": 0}})
        return rtegrad.gradient(scenario, method=method, particles=4e4)

    plain, scaled = at(1), at(mass)
    assert scaled.warnings == plain.warnings == []
    for name in ("objective", "objective_stderr", "gradient", "gradient_stderr"):
        np.testing.assert_allclose(scaled.arrays[name] / mass**2, plain.arrays[name], rtol=1e-6)


def test_a_source_whose_square_underflows_is_announced():
    assert (
        "underflows" in rtegrad.gradient(small(1, {"initial": 1e-200}), particles=1e3).warnings[-1]
    )


def test_the_effective_number_of_paths():
    sizes = np.zeros(2048, int)
    sizes[[0, 1000, 1003]] = 500, 80, 10  # zeros, then weights of 1 and of 8
    carriers = Carriers.counted(sizes)
    assert carriers.hits == 90 and carriers.effective == pytest.approx(160**2 / 720)
    assert not carriers.scarce and Carriers.counted(sizes // 2).scarce


@pytest.mark.parametrize(
    "name", [name if name == "inverse_1d" else slow(name) for name in bundled_names()]
)
def test_bundled_scenarios_raise_no_alarm(name):
    scenario = rtegrad.load(name)
    if "truth:" in scenario.to_yaml():
        scenario = rtegrad.load(scenario, {"truth.particles": 2e5})
    assert rtegrad.simulate(scenario).warnings == []
    if name != "two_layer_fit":  # its misfit weighs the first gates, which few paths reach
        assert rtegrad.gradient(scenario).warnings == []
