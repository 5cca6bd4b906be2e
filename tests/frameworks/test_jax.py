import runpy
import warnings

import numpy as np
import pytest

import rtegrad
from tests.frameworks import cases
from tests.support import ROOT

jax = pytest.importorskip("jax")
jnp, forward = jax.numpy, rtegrad.jax.forward


@pytest.mark.parametrize("wrap", [lambda function: function, jax.jit], ids=["eager", "jit"])
def test_it_passes_check_grads_even_in_an_absorption_that_the_scenario_lacks(wrap):
    from jax.test_util import check_grads

    model, values = wrap(forward(cases.line())), cases.random_weights((6,))
    with jax.enable_x64():
        assert model(values).dtype == jnp.float64
        check_grads(model, (2 * values, values / 4), order=1, modes=["rev"], atol=1e-9, rtol=1e-6)


@pytest.mark.parametrize("method", ["coupled", "reciprocal"])
def test_particles_agree_with_fvm(method):
    def passes(scenario, weights):
        model = forward(scenario)
        function = jax.jit(lambda *fields: model(*fields, seed=1))
        readings, pull_back = jax.vjp(function, scenario.sigma, scenario.absorption)
        assert readings.dtype == jnp.float32
        return [np.asarray(one) for one in (readings, *pull_back(jnp.asarray(weights)))]

    cases.assert_agrees_with_fvm(method, passes)


def test_a_loss_on_complex_readings_has_the_right_slope():
    def loss(readings):
        return jnp.sum(jnp.angle(readings) + jnp.log(jnp.abs(readings)))

    model = forward(cases.modulated(), particles=1e5)
    with jax.enable_x64():
        found = float(jax.jit(jax.grad(lambda one: loss(model(absorption=one, seed=1))))(0.2))
        slope, weights = cases.slope_in_absorption(loss, model), jax.grad(loss)(model(seed=1))
    product = rtegrad.vjp(cases.modulated(), weights, particles=1e5)
    stderr = product.gradient_absorption_integral_stderr
    assert stderr < 0.02 * abs(slope)
    assert found == pytest.approx(slope, abs=4 * 2**0.5 * stderr)


def test_seeds_may_be_traced_mapped_or_keys():
    model, traces = forward(cases.modulated(), particles=5e3, seed=5), []
    jitted = jax.jit(lambda seed: traces.append(seed) or model(seed=seed))
    four, five = model(seed=4), model()
    assert four.dtype == jnp.complex64 and not np.array_equal(four, five)
    np.testing.assert_array_equal([jitted(4), jitted(5)], [four, five])
    assert len(traces) == 1
    np.testing.assert_array_equal(jax.vmap(jitted)(jnp.array([4, 5])), [four, five])
    np.testing.assert_array_equal(jitted(jax.random.key(4)), four)
    assert not np.array_equal(model(seed=2**32 + 4), four)


def test_jacrev_maps_the_backward_pass():
    model, sigma = forward(cases.line()), jnp.arange(1.0, 7)
    row = rtegrad.vjp(cases.line(), np.eye(6)[2], sigma=np.asarray(sigma)).gradient / 3
    np.testing.assert_allclose(jax.jacrev(model)(sigma)[2], row, rtol=1e-5)


@pytest.mark.parametrize("twice", [jax.hessian, lambda function: jax.grad(jax.grad(function))])
def test_second_derivatives_are_refused(twice):
    model = forward(cases.line())
    with pytest.raises(NotImplementedError, match="second derivative"):
        twice(lambda sigma: model(sigma)[0])(2.0)


def test_bad_arguments_are_named():
    model = forward(cases.line())
    with pytest.raises(rtegrad.InputError, match=r"sigma: the shape is \(5,\)"):
        jax.jit(model)(jnp.ones(5))
    with pytest.raises(rtegrad.InputError, match="seed: an array of float32"):
        model(seed=jnp.array(1.0))
    with pytest.raises(rtegrad.InputError, match=r"absorption: .* is NaN"):
        jax.grad(lambda one: model(absorption=one)[0])(jnp.nan)


def test_traced_values_that_are_refused_give_nan_and_say_why(caplog):
    model = forward(cases.line())
    with pytest.warns(RuntimeWarning, match=r"sigma: the value at \[0\] is negative"):
        assert np.isnan(jax.jit(model)(-1.0)).all()
        assert np.isnan(jax.jit(jax.grad(lambda sigma: model(sigma)[0]))(-1.0))
        mapped = np.asarray(jax.vmap(model)(jnp.array([-1.0, 1.0])))
    assert np.isnan(mapped[0]).all() and np.isfinite(mapped[1]).all()
    with warnings.catch_warnings(action="error"):
        assert np.isnan(jax.jit(model)(-2.0)).all()
    assert "is negative" in caplog.text


def test_the_example_finds_the_absorption():
    example = runpy.run_path(ROOT / "docs" / "examples" / "jax_loss.py")
    assert example["fit"](steps=20) == pytest.approx(example["TRUE_ABSORPTION"], rel=0.1)


def test_the_pages_example_runs():
    assert cases.page_example("jax")["gradient"].any()
