"""`vjp`, and the NumPy core of the frameworks' wrappers, which needs neither of them."""

import importlib
import sys
import warnings

import numpy as np
import pytest

import rtegrad
from rtegrad._frameworks.transport import Draw, Transport
from rtegrad._methods import forward_model
from rtegrad._studies import simulated
from tests.frameworks.cases import EXACT, line, modulated, probed, random_weights
from tests.support import small

QUICK = {"solver.fvm": {"order": 3, "velocities": 8}}


@pytest.mark.parametrize(("scenario", "name"), [(line, "density"), (probed, "readings")])
def test_it_is_the_l2_gradient_of_the_weighted_sum(scenario, name):
    scenario = rtegrad.load(scenario(), QUICK)
    measurement = getattr(rtegrad.simulate(scenario), name)
    weights = random_weights(measurement.shape) + 0 * measurement  # NaN where that is
    result, change = rtegrad.vjp(scenario, weights), 1e-5 * random_weights(scenario.sigma.shape)
    above, below = (
        np.nansum(weights * getattr(rtegrad.simulate(scenario, sigma=scenario.sigma + h), name))
        for h in (change, -change)
    )
    volume = np.ptp(result.bounds, axis=1).prod() / change.size
    assert np.sum(result.gradient * change) * volume == pytest.approx((above - below) / 2, rel=1e-5)
    assert result.objective == pytest.approx(np.nansum(weights * measurement))


@pytest.mark.parametrize("name", ["readings", "fluence"])
def test_complex_weights_give_the_real_part_of_the_sum(name):
    scenario = modulated({"objective": None} if name == "fluence" else None)
    weights = random_weights(getattr(rtegrad.simulate(scenario), name).shape, complex)
    above, below = (
        np.sum(weights * getattr(rtegrad.simulate(scenario, absorption=0.2 + h), name)).real
        for h in (1e-4, -1e-4)
    )
    result, slope = rtegrad.vjp(scenario, weights), (above - below) / 2e-4
    assert result.gradient_absorption_integral_stderr < 0.05 * abs(slope)
    stderr = 2**0.5 * result.gradient_absorption_integral_stderr
    assert result.gradient_absorption_integral == pytest.approx(slope, abs=4 * stderr)


def test_an_objective_and_its_data_are_not_used(monkeypatch):
    monkeypatch.setattr(simulated, "_identity", None)  # which simulating data would call
    objective = {"kind": "phase_space", "target": "simulated"}
    fitted = rtegrad.load(line(), {"objective": objective, "truth.sigma": 3})
    weights = random_weights((6,))
    found = [rtegrad.vjp(one, weights, sigma=np.full(6, 1.5)) for one in (fitted, line())]
    np.testing.assert_array_equal(found[0].gradient, found[1].gradient)


def test_an_experiment_without_detectors_adds_nothing():
    unread = {"experiments.1.objective": {"kind": "linear", "weight": 1}}
    mixed, weights = probed(QUICK | unread), np.ones((2, 2, 2))
    alone = rtegrad.vjp(probed(QUICK), weights * [[[1]], [[0]]]).gradient
    np.testing.assert_allclose(rtegrad.vjp(mixed, weights).gradient, alone)
    assert not Transport(mixed, {}).measure({}, Draw(0))[1].any()


@pytest.mark.parametrize(
    ("weights", "words"),
    [
        (np.ones(5), r"shape \(6,\) like the density"),
        (np.full(6, np.nan), r"at \[0\] is NaN"),
        (np.full(6, 1j), "complex"),
        ("ones", "not a plain array"),
    ],
)
def test_bad_weights_are_refused(weights, words):
    with pytest.raises(rtegrad.InputError, match=f"^weights: .*{words}"):
        rtegrad.vjp(line(), weights)


def test_the_two_passes_draw_apart_and_repeat_the_librarys():
    scenario, weights = modulated({"solver.particles": 2e3}), np.ones((1, 2, 2))
    transport, product = Transport(scenario, {}), rtegrad.vjp(scenario, weights, seed=3)
    readings = transport.measure({}, Draw(3))
    np.testing.assert_array_equal(readings, rtegrad.simulate(scenario, seed=3).readings)
    (slopes,) = transport.pull_back({"sigma": scenario.sigma}, weights, Draw(3))
    np.testing.assert_allclose(slopes, product.gradient * 3.2 / 48)
    streams = [Draw(3, number).stream(back) for number in range(3) for back in (False, True)]
    assert len(set(streams)) == 6


def test_a_step_checks_no_memory_and_warns_once(monkeypatch):
    transport = Transport(small(1, EXACT | {"solver.fvm.order": 1}), {})
    monkeypatch.setattr(forward_model, "memory_available", None)
    with warnings.catch_warnings(record=True, action="always") as caught:
        for _ in range(2):
            transport.pull_back({"sigma": np.ones(16)}, transport.measure({}, Draw(0)), Draw(0))
    assert sum("numerical diffusion" in str(one.message) for one in caught) == 1


def test_cells_outside_the_body_have_no_derivative():
    transport = Transport(modulated({"medium.labels": "x + y > -1.3"}), {"particles": 2e3})
    (slopes,) = transport.pull_back({"absorption": np.ones((8, 6))}, np.ones((1, 2, 2)), Draw(0))
    assert slopes[0, 0] == 0 and slopes[4, 3] != 0


@pytest.mark.parametrize(
    ("options", "words"),
    [({"workers": 2}, "give client"), ({"out": "x"}, "writes"), ({"method": "fvm"}, "coupled")],
)
def test_a_model_refuses_at_once_what_it_cannot_do(options, words):
    with pytest.raises(rtegrad.InputError, match=words):
        Transport(modulated(), options)


def test_a_closed_box_must_go_on_absorbing():
    transport = Transport(
        modulated(
            {
                "domain.boundary": "periodic",
                "objective": None,
                "sources": [{"kind": "point", "position": [0, 0]}],
            }
        ),
        {},
    )
    with pytest.raises(rtegrad.InputError, match="no steady state"):
        transport.measure({"absorption": np.zeros((8, 6))}, Draw(0))


@pytest.mark.parametrize("name", ["torch", "jax"])
def test_a_missing_framework_names_its_extra(name, monkeypatch):
    monkeypatch.setitem(sys.modules, name, None)
    monkeypatch.delitem(sys.modules, f"rtegrad.{name}", raising=False)
    with pytest.raises(ImportError, match=rf"pip install 'rtegrad\[{name}\]'"):
        importlib.import_module(f"rtegrad.{name}")
