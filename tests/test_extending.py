"""A measurement, a method and an optimizer, each added as docs/code.md says."""

import math
from typing import Literal

import numpy as np
import pytest

import rtegrad
from rtegrad._inverse import registry as optimizers
from rtegrad._inverse.problem import Optimizer
from rtegrad._methods import registry as methods
from rtegrad._methods.estimate import Estimate, Request, Solution
from rtegrad._methods.forward_model import ForwardModel
from rtegrad._methods.method import Method
from rtegrad._model.measurement import EndParts, Measurement
from rtegrad._model.misfits import Total
from rtegrad._model.statistics import Measured
from rtegrad._sampling.executor import Threads
from rtegrad._scenario.build import objectives
from rtegrad._scenario.schema import keys
from rtegrad._scenario.schema.section import Section
from tests.support import assert_field_agrees, assert_number_agrees, small


class FlightLength(Measurement):
    """The surviving mass, times the length of its path."""

    shape, end_parts = (1,), EndParts()

    def tally(self, world, batch, table, sums):
        values = batch.masses * batch.ends.lengths
        sums["measured"][batch.part] += values.sum()
        batch.count_carriers(values, sums)
        return values * table.sum()

    def payoffs(self, world, ends, table):
        return ends.attenuated(ends.lengths * table)


class FlightLengthKeys(Section):
    kind: Literal["flight_length"]


class Darkness(Method):
    def can(self, ability, gradient):
        return not gradient

    def memory(self, problem, solver, gradient, threads):
        return 10**9

    def estimate(self, problem, solver, request):
        nothing = Measured.exact(np.zeros(problem.grid.cells))
        return Estimate((Solution({"density": nothing}, nothing, np.zeros(7)),), None, None)


def one_step(inverse, request, state, finished):
    found = inverse.evaluate(inverse.start, request)
    after = inverse.start - 0.05 * found.slope / np.abs(found.slope).max()
    finished({"variables": inverse.start, "next": after, "history": np.array([found.total])}, found)
    return "it took its step"


METHOD, OPTIMIZER = Darkness(), Optimizer(one_step)


def test_a_new_measurement_has_a_gradient(monkeypatch):
    objective = objectives.Objective(FlightLength(), Total())
    monkeypatch.setitem(objectives.BUILDERS, "flight_length", lambda *_: objective)
    monkeypatch.setitem(keys.KINDS, "flight_length", FlightLengthKeys)
    changes = {"initial": 1, "medium.absorption": 0.5, "objective": {"kind": "flight_length"}}
    result, exact = rtegrad.gradient(small(1, changes), particles=1e5), 4 * 0.6 * math.exp(-0.3)
    assert result.objective == pytest.approx(exact)
    slope, stderr = result.gradient_absorption_integral, result.gradient_absorption_integral_stderr
    assert_number_agrees(slope, stderr, -0.6 * exact, slack=1e-9)
    with pytest.raises(rtegrad.InputError, match=r"fvm cannot take this .* method coupled\."):
        rtegrad.gradient(small(1, changes), method="fvm")


def test_a_new_method_is_offered_and_held_to_what_it_declares(monkeypatch):
    monkeypatch.setitem(methods.METHODS, "darkness", __name__)
    assert not rtegrad.simulate(small(1), method="darkness").density.any()
    assert rtegrad.check(small(1, {"objective": None}), method="darkness") > 10**9
    with pytest.raises(rtegrad.InputError, match="darkness cannot"):
        rtegrad.gradient(small(1), method="darkness")


def test_a_new_optimizer_is_run(monkeypatch):
    monkeypatch.setitem(optimizers.OPTIMIZERS, "one_step", __name__)
    result = rtegrad.optimize(small(1, {"optimize.method": "one_step"}), method="fvm")
    assert result.stop_reason == "it took its step"
    assert result.objective_history[1] < result.objective_history[0]
    with pytest.raises(rtegrad.InputError, match=r"optimize\.method: lbfgs needs exact"):
        rtegrad.optimize(small(1, {"optimize.method": "lbfgs"}))


@pytest.mark.parametrize("objective", [{"kind": "density", "target": 0}, None])
def test_the_vector_jacobian_product_is_the_gradient_of_the_weighted_measurement(objective):
    changes = {"solver.fvm": {"order": 5, "refine": 4}, "time.step": 0.6}
    scenario = small(1, changes | ({"objective": objective} if objective else {}))
    model, request = ForwardModel(scenario._problem, scenario._solver), Request(Threads(1))
    exact, medium = model.using(method="fvm"), scenario._problem.medium
    weights = np.cos(np.arange(16) / 3 + 2)[: 16 if objective else 1]

    def weighted(sigma):
        found = exact.at(medium.with_coefficients({"sigma": sigma})).predict(request)
        return weights @ found.solutions[0].measurement.value

    product = exact.vjp(request, [Total(weights)]).gradient
    difference = (weighted(medium.sigma + 1e-4) - weighted(medium.sigma - 1e-4)) / 2e-4
    assert product.integral.value[0] == pytest.approx(difference, rel=1e-6)
    sampled = model.vjp(request, [Total(weights)]).gradient.cells
    assert_field_agrees(sampled.value, sampled.stderr, product.cells.value)
