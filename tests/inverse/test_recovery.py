"""The optimizers find the medium, within its bounds."""

import numpy as np
import pytest

import rtegrad
from tests.support import (
    accurate,
    quick_reconstruction,
    slow,
)


@pytest.mark.parametrize("method", ["coupled", slow("potd"), slow("pdto"), "fvm"])
def test_every_method_recovers_the_medium(method):
    result = rtegrad.optimize(quick_reconstruction({"solver.particles": 1e5}), method=method)
    error = np.linalg.norm(result.sigma - result.sigma_true) / np.linalg.norm(2 - result.sigma_true)
    assert error == pytest.approx(result.sigma_error) and error < 0.25
    assert result.objective < 0.1 * result.objective_history[0]
    assert result.stop_reason and not result.partial


@pytest.mark.slow
def test_a_short_2d_reconstruction_finds_most_of_the_medium():
    """`make validate` holds the whole run to 15%."""
    changes = {"truth.particles": 2e6, "solver.particles": 3e4, "optimize.iterations": 50}
    assert rtegrad.optimize(rtegrad.load("reconstruct_2d", changes)).sigma_error < 0.33


@pytest.mark.slow
def test_the_design_improves_and_fvm_confirms_it():
    result = rtegrad.optimize("design_2d")
    before, after = (
        accurate(rtegrad.load("design_2d", {"medium.sigma": sigma}), rtegrad.simulate, 2).objective
        for sigma in (2, result.sigma)
    )
    assert after - before > 100 * result.objective_stderr and after > 2 * before
    assert abs(result.objective - after) < 4 * result.objective_stderr + 0.005 * after
    assert result.sigma.min() == 0 and result.sigma.max() <= 10


@pytest.mark.parametrize("method", ["coupled", "fvm"])
def test_the_scale_of_the_sources_does_not_matter(method):
    def found(scale):
        sources = [{"initial": f"{scale}*exp(-16*(x - {x})^2)"} for x in (-0.4, 0.4)]
        changes = {"experiments": sources, "optimize.iterations": 12}
        return rtegrad.optimize(quick_reconstruction(changes), method=method).sigma

    np.testing.assert_allclose(found(1000), found(1), atol=1e-3)


@pytest.mark.parametrize("method", ["coupled", slow("fvm")])
def test_both_unknowns_stay_in_their_own_bounds(method):
    changes = {
        "truth.absorption": "0.5*exp(-(x + 0.3)^2/0.1)",
        "optimize.unknowns": ["sigma", "absorption"],
        "optimize.bounds": {"sigma": [1.5, 3], "absorption": [0, 0.3]},
    }
    result = rtegrad.optimize(quick_reconstruction(changes), method=method)
    assert 1.5 <= result.sigma.min() < 1.7 and 2.8 < result.sigma.max() <= 3
    assert result.absorption.min() >= 0 and 0.25 < result.absorption.max() <= 0.3
    assert result.absorption_error < 0.7


def test_data_in_other_units_get_a_warning():
    source = {"experiments": None, "initial": "exp(-16*x^2)", "optimize.iterations": 3}
    density = rtegrad.simulate(quick_reconstruction(source), sigma=2.5).density
    right, wrong = (
        rtegrad.optimize(
            quick_reconstruction(source | {"objective.target": factor * density})
        ).warnings
        for factor in (1, 2)
    )
    assert right == [] and "Check their units" in wrong[0]


def test_a_start_outside_the_bounds_is_refused():
    with pytest.raises(rtegrad.InputError, match=r"optimize\.bounds: the starting sigma"):
        rtegrad.optimize(quick_reconstruction({"optimize.bounds": [3, 4]}))


def test_max_seconds_stops_with_a_partial_result():
    result = rtegrad.optimize(quick_reconstruction({"optimize.iterations": 1e6}), max_seconds=0.2)
    assert result.partial and "max_seconds" in result.stop_reason
