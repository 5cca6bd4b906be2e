"""Fits by tissue find the coefficients, with standard errors that mean what they say."""

import numpy as np
import pytest

import rtegrad
from rtegrad._inverse.newton.regression import covariances
from rtegrad._inverse.newton.residuals import Residuals
from tests.inverse.cases import PER_TISSUE, TRUE, curves, reflectance
from tests.support import slow, small

GAINS = np.array([[3e5], [2e6], [7e6]])
EARLY = {"time.final": 0.3}


def counted(seed, changes=None):
    counts = np.random.default_rng(seed).poisson(GAINS * curves())
    data = {"objective.target": counts, "objective.gain": "free", "objective.misfit": "poisson"}
    start = {"medium.sigma": 1.3, "medium.absorption": 0.03, "solver.seed": seed}
    return reflectance(data | start | {"optimize": PER_TISSUE} | (changes or {}))


def assert_found(result, truth=TRUE, most=0.06, slack=0.01):
    found = result.fitted["medium"]
    for name, true in truth.items():
        assert 0 < found[f"{name}_stderr"] < most * true
        assert abs(found[name] - true) < 4 * found[f"{name}_stderr"] + slack * true


def assert_both_coefficients(result):
    assert_found(result, most=0.08)
    assert result.optimizer == "gauss_newton" and result.converged and result.warnings == []
    assert result.fitted["medium"]["reduced_sigma"] == pytest.approx(result.sigma[0, 0] / 2)
    np.testing.assert_allclose(result.gains, GAINS[:, 0], rtol=0.4)
    assert len(result.objective_history) == result.iterations + 1


@pytest.mark.parametrize(
    ("sigma", "absorption"), [(1, 0.04), slow(4, 0.01), slow(12, 0.2), slow(4, 0.04)]
)
def test_curves_with_unknown_gains_give_both_coefficients(sigma, absorption):
    start = {"medium.sigma": sigma, "medium.absorption": absorption}
    assert_both_coefficients(rtegrad.optimize(counted(0, start)))


@pytest.mark.slow
def test_a_start_beside_a_false_minimum_finds_the_truth_or_says_that_it_failed():
    """A search can settle near sigma 0.2, and the noise of a first step may lead it there."""
    start = {"medium.sigma": 0.3, "medium.absorption": 0}
    results = [rtegrad.optimize(counted(seed, start)) for seed in range(4)]
    assert sum(result.converged for result in results) >= 3
    for result in results:
        if result.converged:
            assert_both_coefficients(result)
        else:
            assert any("away from the data" in warning for warning in result.warnings)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("misfit", "particles"), [("poisson", 2e4), ("log", 1e5), ("unstated", 1e5)]
)
def test_the_spread_over_noise_is_the_standard_error(misfit, particles):
    """The model's noise rules the first case, and the data's the others."""
    found = []
    for seed in range(20):
        changes = {"solver.particles": particles}
        if misfit != "poisson":
            noisy = curves() * np.exp(0.08 * np.random.default_rng(seed).standard_normal((3, 12)))
            changes |= {"objective.target": noisy, "objective.gain": 1, "objective.misfit": "log"}
            changes |= {"objective.scale": 0.08 if misfit == "log" else None}
        found.append(rtegrad.optimize(counted(seed, changes)).fitted["medium"])
    for name, true in TRUE.items():
        values, errors = (np.array([one[key] for one in found]) for key in (name, f"{name}_stderr"))
        assert 0.7 < values.std(ddof=1) / errors.mean() < 1.4
        assert abs(values.mean() - true) < errors.mean() + 0.01 * true


@pytest.mark.slow
def test_a_response_is_fitted_through():
    response = [[0.1, 0], [0.15, 1], [0.3, 0]]
    blurred = rtegrad.simulate(reflectance({"objective.response": response}), particles=1e6, seed=9)
    changes = {"objective.target": np.rint(1e7 * blurred.readings), "objective.response": response}
    assert_found(rtegrad.optimize(counted(0, changes)), most=0.08)


def test_small_far_detectors_are_read_by_the_jacobians_sum():
    """Hardly any path would be counted there."""
    wide = [{"position": [x, 0], "radius": 2} for x in (-18, 18)]
    shared = {"time.final": 2, "objective.gates": 16}
    data = rtegrad.simulate(reflectance(shared | {"objective.detectors": wide}), particles=6e5)
    tiny = [{"position": [x, 0], "radius": 0.02} for x in (-18, 18)]
    changes = {"objective.detectors": tiny, "objective.target": np.rint(1e7 * data.readings)}
    assert_found(rtegrad.optimize(counted(0, shared | changes)), most=0.08, slack=0.04)


@pytest.mark.slow
def test_amplitudes_and_phases_give_both_coefficients():
    light = {"time": {"frequencies": [0, 1]}, "objective.gates": 1}
    data = rtegrad.simulate(reflectance(light), particles=1e6, seed=9).readings
    changes = {"objective.target": data * GAINS, "objective.misfit": "log", "objective.scale": 0.01}
    assert_found(rtegrad.optimize(counted(0, light | changes)), most=0.15)


@pytest.mark.slow
def test_a_baseline_gives_the_change_and_where_holds_the_rest():
    layers = {"medium.labels": "1 + (y > 4)", "medium.tissues": {1: {}, 2: {"name": "deep"}}}
    changed = reflectance(layers | {"medium.tissues.2.absorption": 0.03})
    data = {
        "objective.target": GAINS * rtegrad.simulate(changed, particles=2e6, seed=9).readings,
        "objective.baseline": GAINS * curves(),
        "objective.misfit": "log",
        "optimize": {"unknowns": ["absorption"], "per": "tissue", "where": "y > 4"},
    }
    result = rtegrad.optimize(reflectance(layers | data))
    found = result.fitted["deep"]
    assert list(result.fitted) == ["deep"] and (result.absorption[:, :2] == 0.02).all()
    assert abs(found["absorption"] - 0.03) < 4 * found["absorption_stderr"] < 0.007
    assert (found["sigma"], found["sigma_stderr"]) == (2, 0)


def test_one_reading_cannot_tell_two_unknowns_apart():
    changes = {"time": "steady", "objective.gates": 1, "objective.gain": 1}
    changes |= {"objective.channels": [[0, 1]], "objective.target": curves().sum(axis=1)}
    changes |= {"objective.misfit": "log", "objective.scale": 0.01}
    result = rtegrad.optimize(counted(0, changes))
    assert any(
        "cannot tell the sigma of medium from the absorption" in one for one in result.warnings
    )
    assert result.fitted["medium"]["sigma_stderr"] > 0.5 * result.fitted["medium"]["sigma"]


def test_a_fit_says_when_its_own_noise_rules():
    result = rtegrad.optimize(counted(0, {"solver.particles": 1e4}))
    assert any("the model's own noise" in one for one in result.notes)


@pytest.mark.parametrize(("noise", "is_rough"), [(0.01, False), (1, True)])
def test_noisy_derivatives_make_the_errors_rough(noise, is_rough):
    """Two unknowns act almost alike, so that little noise hides their difference."""
    rng, ones = np.random.default_rng(0), np.ones(30)
    exact = np.column_stack([ones, 1 + 0.1 * np.linspace(-1, 1, 30)])
    derivatives = exact + noise * rng.standard_normal((8, 30, 2))
    rows = Residuals(np.arange(30), 0 * ones, 1e-4 * ones, 0 * ones, np.full(30, -1))
    assert (covariances(rows, derivatives, 1.0, np.zeros((30, 8)), None)[2] > 0.4) == is_rough


def test_a_dead_gate_written_as_zero_is_pointed_out():
    counts = np.rint(GAINS * curves())
    assert counts[0, 2:5].min() > 50
    counts[0, 3] = np.nan
    assert not counted(0, {"objective.target": counts}).warnings
    counts[0, 3] = 0
    assert "detector 0, gate 3" in counted(0, {"objective.target": counts}).warnings[0]


def test_the_result_marks_the_readings_that_were_fitted():
    """No light can arrive in the first gate, and the data lack another."""
    counts = np.rint(GAINS * rtegrad.simulate(reflectance(EARLY), particles=1e5).readings)
    counts[0, 6] = np.nan
    result = rtegrad.optimize(counted(0, EARLY | {"objective.target": counts}), particles=1e4)
    fitted = result.readings_fitted
    assert not fitted[:, 0].any() and not fitted[0, 6] and fitted[0, 7]
    assert fitted.sum() == result.readings_used


def test_data_that_no_medium_gives_are_said_to_be_missed():
    result = rtegrad.optimize(counted(0, {"objective.gain": 1}))
    assert any("gain: free" in one or "bound" in one for one in result.warnings)


def test_a_slab_is_fitted_from_its_reflection_and_transmission():
    """Van de Hulst's values, with retraced paths for a Jacobian."""
    changes = {"objective.target": [0.09739, 0.66096], "objective.scale": 1e-4}
    changes |= {"medium.sigma": 0.4, "medium.absorption": 0.3, "optimize": PER_TISSUE}
    result = rtegrad.optimize(rtegrad.load("slab", changes), particles=4e5)
    assert_found(result, {"sigma": 0.9, "absorption": 0.1}, most=0.02, slack=0)


@pytest.mark.parametrize("method", ["fvm", "coupled"])
def test_a_density_is_fitted_by_differences(method):
    truth = {"sigma": 3.0, "absorption": 0.4}
    changes = {"medium": {"sigma": 1.5, "absorption": 0.1}, "truth": truth | {"noise": 0.01}}
    changes |= {"objective": {"kind": "density", "target": "simulated"}, "optimize": PER_TISSUE}
    changes |= {"truth.particles": 1e6, "solver.fvm": {"order": 5, "refine": 3}}
    result = rtegrad.optimize(small(1, changes), method=method, particles=1e5)
    assert_found(result, truth, slack=0.002)


@pytest.mark.parametrize("optimizer", ["stochastic", "lbfgs"])
def test_the_other_optimizers_keep_tissues_uniform_and_give_no_errors(optimizer):
    changes = {"medium": {"labels": "1 + (x > 0)", "tissues": {1: {"sigma": 2}, 2: {"sigma": 2}}}}
    changes |= {"truth": {"tissues": {1: {"sigma": 1}, 2: {"sigma": 3}}, "particles": 1e6}}
    changes |= {"objective": {"kind": "density", "target": "simulated"}}
    changes |= {"optimize": {"per": "tissue", "method": optimizer, "iterations": 40}}
    changes |= {"solver.fvm": {"order": 5, "refine": 3}}
    result = rtegrad.optimize(small(1, changes), method="fvm")
    assert len(np.unique(result.sigma)) == 2 and result.sigma_error < 0.1
    assert result.fitted["tissue 2"]["sigma_stderr"] is None
