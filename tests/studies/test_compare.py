"""`compare`, and the reference that it measures against."""

import numpy as np
import pytest
from numpy.linalg import norm

import rtegrad
from rtegrad._methods.estimate import Estimate, Gradient, Request
from rtegrad._methods.forward_model import ForwardModel
from rtegrad._studies.reference import find_reference
from tests.support import beamed, distance, small


@pytest.mark.slow
def test_compare_falls_back_on_a_tight_coupled_run():
    result = rtegrad.compare(beamed(1, {"solver.particles": 1e5}))
    assert list(result.methods) == ["pdto", "coupled"] and result.reference_method == "coupled"
    assert "tight coupled run" in " ".join(result.notes)
    assert result.methods["coupled"]["error"] < 2.5 * result.methods["coupled"]["noise"]


def test_the_time_to_1_percent_goes_with_the_squared_noise_and_bias_has_none():
    result = rtegrad.compare(small(1, {"solver.particles": 1e4}), ["coupled", "fvm"])
    coupled, fvm = result.methods.values()
    noise = norm(result.gradient_stderr_coupled) / norm(result.reference)
    assert coupled["noise"] == pytest.approx(noise) and noise > 0.02
    assert coupled["error"] == pytest.approx(distance(result.gradient_coupled, result.reference))
    assert coupled["seconds_to_1_percent"] == pytest.approx(coupled["seconds"] * (100 * noise) ** 2)
    assert fvm["error"] > 0.01 and fvm["seconds_to_1_percent"] is None


@pytest.mark.parametrize(("order", "refine"), [(1, 16), (2, 8)])
def test_richardsons_estimate_is_the_error_of_a_scheme_of_known_order(monkeypatch, order, refine):
    """The answer is 1. The ladder ends at an error below 0.1%, or after refining 16 times."""

    def estimate(model, request):
        values = np.full((1, 16), 1 + 0.05 / model.solver.fvm.refine**order)
        return Estimate((), None, Gradient.exact(values, 1.0))

    monkeypatch.setattr(ForwardModel, "estimate", estimate)
    scenario = small(1)
    found = find_reference(ForwardModel(scenario._problem, scenario._solver), Request(None), 1000)
    error = 0.05 / refine**order
    np.testing.assert_allclose(found.estimate.gradient.cells.value, 1 + error)
    assert found.error == pytest.approx(error, rel=0.01)  # each change is relative to its level
