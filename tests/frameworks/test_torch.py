import runpy

import numpy as np
import pytest

import rtegrad
from tests.frameworks import cases
from tests.support import ROOT, slow, small

torch = pytest.importorskip("torch")
forward = rtegrad.torch.forward


def leaf(values, dtype=torch.float64):
    return torch.tensor(values, dtype=dtype, requires_grad=True)


def test_it_passes_gradcheck_even_in_an_absorption_that_the_scenario_lacks():
    model, values = forward(cases.line()), cases.random_weights((6,))
    assert torch.autograd.gradcheck(model, (leaf(2 * values), leaf(values / 4)), atol=1e-8)
    assert torch.autograd.gradcheck(lambda one: model(absorption=one), leaf(0.3), atol=1e-8)


@pytest.mark.parametrize("method", ["coupled", "reciprocal"])
def test_particles_agree_with_fvm(method):
    def passes(scenario, weights):
        fields = leaf(scenario.sigma), leaf(scenario.absorption)
        readings = forward(scenario)(*fields, seed=1)
        slopes = torch.autograd.grad((torch.tensor(weights) * readings).sum(), fields)
        return [one.detach().numpy() for one in (readings, *slopes)]

    cases.assert_agrees_with_fvm(method, passes)


def test_a_loss_on_complex_readings_has_the_right_slope():
    def loss(readings):
        return (readings.angle() + readings.abs().log()).sum()

    model, absorption = forward(cases.modulated(), particles=1e5), leaf(0.2)
    readings = model(absorption=absorption, seed=1)
    (slopes,) = torch.autograd.grad(loss(readings), readings, retain_graph=True)
    loss(readings).backward()
    stderr = rtegrad.vjp(cases.modulated(), slopes.numpy().conj(), particles=1e5).summary[
        "gradient_absorption_integral_stderr"
    ]
    slope = cases.slope_in_absorption(loss, model)
    assert readings.dtype == torch.complex128 and stderr < 0.02 * abs(slope)
    assert float(absorption.grad) == pytest.approx(slope, abs=4 * 2**0.5 * stderr)


@pytest.mark.filterwarnings("ignore:rtegrad")
def test_a_squared_loss_has_an_unbiased_gradient():
    """At the true medium it is 0. Shared paths would add half the slope of the variance."""
    scenario = small(1, {"solver.method": "pdto", "time.step": 0.1})  # both passes walk alike
    data = forward(scenario, particles=1e6)(absorption=0.2, seed=10**6)
    model, slopes = forward(scenario, particles=64, threads=1), []
    for seed in range(100):
        absorption = leaf(0.2)
        (model(absorption=absorption, seed=seed) - data).square().sum().backward()
        slopes.append(float(absorption.grad))
    assert abs(np.mean(slopes)) < 3 * np.std(slopes) / 100**0.5


def test_single_precision_and_torch_func():
    model = forward(cases.line())
    single, double = (leaf([1, 2, 3, 3, 2, 1.0], kind) for kind in (torch.float32, torch.float64))
    assert model(single).dtype == model(single, 0.1).dtype == torch.float32
    model(double).square().sum().backward()
    found = torch.func.grad(lambda one: model(one).square().sum())(single)
    torch.testing.assert_close(found, double.grad.float(), rtol=1e-4, atol=1e-9)


def test_pairs_that_are_no_channel_poison_nothing():
    scenario = cases.probed({"solver.fvm": {"order": 3, "velocities": 8}})
    model, sigma = forward(scenario), leaf(2.0)
    data, readings = torch.tensor(rtegrad.simulate(scenario).readings), model(sigma)
    np.testing.assert_array_equal(model.measured, ~data.isnan())
    assert readings.shape == model.shape and not readings[1, 0].any()
    (readings - data).square().nansum().backward()
    assert sigma.grad < 0


def test_a_seed_repeats_and_no_seed_moves_on():
    first, second = (forward(cases.modulated(), particles=5e3) for _ in range(2))
    assert torch.equal(first(seed=4), first(seed=torch.tensor(4)))
    assert not torch.equal(first(seed=4), first(seed=5))
    unseeded = first()
    assert torch.equal(unseeded, second()) and not torch.equal(unseeded, first())


def test_second_derivatives_are_refused():
    sigma = leaf([2.0] * 6)
    (slopes,) = torch.autograd.grad(forward(cases.line())(sigma)[0], sigma, create_graph=True)
    with pytest.raises(NotImplementedError, match="second derivative"):
        (slopes.sum() + sigma.sum()).backward()
    with pytest.raises(NotImplementedError, match="second derivative"):
        torch.func.hessian(lambda one: forward(cases.line())(one)[0])(sigma)


def test_vmap_and_jacrev_run_each_case():
    model, media = forward(cases.line()), torch.tensor(cases.random_weights((6, 2)))
    torch.testing.assert_close(torch.vmap(model, in_dims=1)(media)[1], model(media[:, 1]))
    whole = torch.autograd.functional.jacobian(model, media[:, 0])
    torch.testing.assert_close(torch.func.jacrev(model)(media[:, 0]), whole)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"sigma": torch.ones(6, 1)}, r"sigma: the shape is \(6, 1\).*\(6,\)"),
        ({"sigma": -torch.ones(6)}, r"sigma: the value at \[0\] is negative"),
        ({"absorption": torch.nan}, "absorption: .* is NaN"),
        ({"sigma": 1j}, "sigma: the values are complex"),
        ({"sigma": "2 + x"}, "sigma: .*Give a tensor"),
        ({"sigma": 1e12}, "limit"),
        ({"seed": 1.5}, "seed: 1.5 is not a seed"),
        ({"seed": -1}, "seed: -1 is not a seed"),
    ],
)
def test_bad_arguments_are_named(arguments, words):
    with pytest.raises(rtegrad.InputError, match=words):
        forward(cases.line())(**arguments)


@pytest.mark.parametrize(("size", "error"), [({"steps": 40, "cells": 12}, 0.8), slow({}, 0.25)])
def test_the_neural_field_recovers_the_medium(size, error):
    example = runpy.run_path(ROOT / "docs" / "examples" / "neural_field.py")
    assert example["fit"](**size) < error


def test_the_pages_example_runs():
    assert cases.page_example("torch")["sigma"].grad.abs().sum() > 0


def test_compiling_leaves_the_transport_out():
    model, traced = forward(cases.line()), []

    def backend(graph, _):
        traced.extend(node.meta.get("stack_trace", "") for node in graph.graph.nodes)
        return graph.forward

    def step(sigma):
        loss = model(sigma.exp(), seed=1).square().sum()
        loss.backward()
        return loss

    plain, compiled = leaf(np.zeros(6)), leaf(np.zeros(6))
    assert torch.compile(step, backend=backend)(compiled) == step(plain)
    assert torch.equal(compiled.grad, plain.grad)
    assert any("square()" in source for source in traced)
    assert not any(str(ROOT / "rtegrad") in source for source in traced)
