"""How replicates, runs and experiments make one estimate, against sums done by hand."""

import numpy as np
import pytest

from rtegrad._kernels.layout import build_world
from rtegrad._methods.estimate import Estimate, Gradient, Solution, over_experiments, over_runs
from rtegrad._methods.paper.potd import Potd
from rtegrad._model.statistics import Measured
from tests.support import small


def estimate(value, stderr):
    """One in which every quantity is the same."""
    each = Measured(np.array([value], float), np.array([stderr], float))
    solution = Solution({"density": each}, each, each.value)
    return Estimate((solution,), each, Gradient(each, each, each.stderr), samples=100)


def assert_each_is(quantities, value, stderr):
    for found in quantities:
        assert (found.value.item(), found.stderr.item()) == pytest.approx((value, stderr))


def test_runs_count_equally_and_their_errors_add_in_squares():
    mean = over_runs(over_runs(estimate(1, 2), 1, estimate(5, 3)), 2, estimate(12, 6))
    (solution,), gradient = mean.solutions, mean.gradient
    quantities = (mean.objective, gradient.cells, gradient.integral)
    assert_each_is((*quantities, solution.fields["density"], solution.measurement), 6, 7 / 3)
    assert (solution.balance.item(), gradient.noise.item()) == pytest.approx((6, 11 / 3))
    assert mean.samples == 300


def test_experiments_add_and_their_errors_add_in_squares():
    whole = over_experiments([estimate(1, 3), estimate(5, 4)])
    assert_each_is((whole.objective, whole.gradient.cells, whole.gradient.integral), 6, 5)
    assert whole.gradient.noise.item() == 7 and whole.samples == 100


def test_the_integrals_error_knows_how_the_cells_move_together():
    """Two cells of volume 0.5, whose errors add for sigma and cancel for the absorption."""
    found = Gradient.mean_of(np.array([[[1.0, 2], [1, 8]], [[3, 8], [4, 5]]]), 0.5)
    np.testing.assert_allclose(found.cells.stderr, [[1, 3], [1.5, 1.5]])
    np.testing.assert_allclose(found.integral.value, [3.5, 4.5])
    np.testing.assert_allclose(found.integral.stderr, [2, 0])


@pytest.mark.parametrize("replicates", [2, 16])
def test_the_draw_of_noise_is_as_large_as_the_error_and_independent_of_it(replicates):
    cells = 40_000
    found = Gradient.mean_of(np.random.default_rng(0).normal(5, 1, (replicates, 1, cells)), 1.0)
    noise, error = np.sqrt(replicates) * np.array([found.noise, found.cells.value - 5])
    assert abs(np.mean(noise**2) - 1) < 4 * np.sqrt(2 / cells)
    assert abs(np.mean(noise * error)) < 4 / np.sqrt(cells)


def test_potds_error_is_the_textbook_jackknifes():
    problem = small(1, {"domain.cells": 4, "time.step": 0.2})._problem
    potd = Potd(problem, problem.experiments[0], build_world(problem), particles=1000)
    tables = np.random.default_rng(0).random((8, *potd.table_shape))

    def quadrature(some):
        """Of 100 particles a table. A step is 0.2 long, and a cell 0.5 wide."""
        mass, payoff = np.moveaxis(some.sum(axis=0), -1, 0)  # by step, bin and cell
        terms = mass.sum(axis=1) * (payoff / mass).mean(axis=1) - payoff.sum(axis=1)
        return terms.sum(axis=0) * 0.2 / 0.5 / (100 * len(some))

    without = np.array([quadrature(np.delete(tables, n, axis=0)) for n in range(8)])
    sums = [{"table": table} for table in tables]
    found = Measured.mean_of(potd.gradient_replicates(sums, np.full(8, 100.0)))[0]
    np.testing.assert_allclose(found.value, quadrature(tables))
    squares = np.sum((without - without.mean(axis=0)) ** 2, axis=0)
    np.testing.assert_allclose(found.stderr, np.sqrt(7 / 8 * squares))
