from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import rtegrad
from rtegrad._methods.fvm import solver
from rtegrad._methods.fvm.ordinates import build_ordinates, scattering_matrix
from rtegrad._methods.fvm.scheme import Discretization
from tests.support import assert_same_bits, distance, small


def rich(dimension, order, objective):
    """Everything at once: absorption, anisotropy, a speed, walls, and a start that has a drift."""
    position = [1, 0.1, 0][:dimension]
    objectives = {
        "linear": {"kind": "linear", "weight": "vx^2 * (2 + x)"},
        "density": {"kind": "density", "target": "0.1*(1 + x)"},
        "phase_space": {"kind": "phase_space", "target": "0.1*vx", "velocity_bins": 6},
        "detectors": {
            "kind": "detectors",
            "detectors": [{"position": position, "radius": 0.4}],
            "gates": 3,
            "target": 0.001,
        },
    }
    changes = {
        "domain.boundary": ["vacuum", "periodic", "vacuum"][:dimension],
        "time.step": 0.02,
        "medium.absorption": "0.5 + 0.2*x",
        "medium.anisotropy": 0.6,
        "medium.speed": 1.7,
        "initial": "(1 + 0.8*vx) * exp(-4*x^2)",
        "objective": objectives[objective],
        "solver": {"method": "fvm", "fvm": {"order": order, "refine": 2, "velocities": 8}},
    }
    return small(dimension, changes)


def discretized(scenario):
    return Discretization(scenario._problem, scenario._solver.fvm, 1, ThreadPoolExecutor(1), 1)


@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize("order", [1, 2, 3, 4, 5])
def test_the_backward_step_is_the_transpose(dimension, order):
    discrete = discretized(rich(dimension, order, "linear"))
    weights = discrete.ordinates.weights
    f, u, source = np.random.default_rng(0).normal(size=(3, discrete.grid.size, len(weights)))
    after, mean = discrete.advance(f)
    forward = np.sum((after * u + mean * source) * weights)
    assert np.sum(f * discrete.adjoint_step(u, f, source) * weights) == pytest.approx(
        forward, rel=1e-11
    )


@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize("order", [1, 5])
@pytest.mark.parametrize("objective", ["linear", "density", "phase_space", "detectors"])
def test_taylor_remainders_are_second_order(dimension, order, objective):
    scenario = rich(dimension, order, objective)
    base, volume = rtegrad.gradient(scenario), scenario._problem.grid.cell_volume
    direction = np.random.default_rng(1).random(base.sigma.shape)
    for name, gradient in {"sigma": base.gradient, "absorption": base.gradient_absorption}.items():
        slope = volume * np.sum(gradient * direction)
        remainders = [
            rtegrad.simulate(scenario, **{name: getattr(scenario, name) + h * direction}).objective
            - (base.objective + h * slope)
            for h in (1e-2, 1e-3)
        ]
        assert remainders[0] / remainders[1] == pytest.approx(100, rel=0.05)


@pytest.mark.parametrize("order", [1, 2, 3, 4, 5])
@pytest.mark.parametrize("boundary", ["periodic", "vacuum"])
@pytest.mark.parametrize(("sigma", "cells"), [(0, 1), (0, 2), (0, 3), (0, 24), (12, 24), (500, 24)])
def test_the_shortened_step_is_stable(order, boundary, sigma, cells):
    changes = {"domain.cells": cells, "domain.boundary": boundary, "medium.sigma": sigma}
    scheme = {"order": order, "velocities": 8}
    discrete = discretized(
        small(1, changes | {"time": {"final": 50, "step": 50}, "solver.fvm": scheme})
    )
    columns = [discrete.advance(unit.reshape(cells, 8))[0].ravel() for unit in np.eye(8 * cells)]
    assert np.linalg.norm(np.linalg.matrix_power(np.array(columns), 4096), 2) < 3


def test_a_shortened_step_is_reported():
    notes = rtegrad.gradient(small(2, {"time.step": 0.6}), method="fvm").notes
    assert any("shortened its step" in note for note in notes)
    assert not any("shortened" in note for note in rtegrad.gradient(small(2), method="fvm").notes)


@pytest.mark.slow
def test_checkpoints_and_threads_change_nothing(monkeypatch):
    scenario = rtegrad.load(
        rich(2, 5, "detectors"), {"solver.fvm.refine": 5, "solver.fvm.velocities": 64}
    )
    whole = rtegrad.gradient(scenario, threads=1)
    monkeypatch.setattr(solver, "HISTORY_BYTES", 1000)
    saving = rtegrad.gradient(scenario, threads=2)
    assert_same_bits(whole, saving)
    assert any("checkpoint" in note for note in saving.notes)


def test_order_one_is_the_scheme_of_the_papers_appendix():
    changes = {"initial": "(1 + vx) * exp(-4*x^2)", "objective": {"kind": "density", "target": 0.1}}
    result = rtegrad.gradient(small(1, changes), method="fvm")
    v, dt, dx = (np.arange(32) + 0.5) / 16 - 1, 0.01, 2 / 16

    def step(f, sign):
        upwind = np.where(sign * v > 0, np.roll(f, 1, 0), np.roll(f, -1, 0))
        return f + dt * (abs(v) * (upwind - f) / dx + result.sigma[:, None] * collision(f))

    def collision(f):
        return f.mean(axis=1, keepdims=True) - f

    history = [(1 + v) * np.exp(-4 * result.x[:, None] ** 2)]
    for _ in range(60):
        history.append(step(history[-1], 1))
    u = (history.pop().mean(axis=1, keepdims=True) - 0.1) / 2 + 0 * v
    gradient = 0
    for f in reversed(history):
        gradient, u = gradient + dt / 16 * np.sum(f * collision(u), axis=1), step(u, -1)
    assert distance(result.gradient, gradient) < 1e-12


@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize("anisotropy", [-0.5, 0.9])
@pytest.mark.parametrize(
    ("count", "bins", "midpoints"), [(32, 1, True), (32, 1, False), (5, 8, False)]
)
def test_the_discrete_kernel_keeps_mass_and_mean_cosine(
    dimension, anisotropy, count, bins, midpoints
):
    ordinates = build_ordinates(dimension, count, bins, midpoints)
    matrix, directions = scattering_matrix(ordinates, anisotropy), ordinates.directions
    np.testing.assert_allclose(matrix @ ordinates.weights, ordinates.weights, atol=1e-13)
    np.testing.assert_allclose(directions @ matrix, anisotropy * directions, atol=1e-12)
