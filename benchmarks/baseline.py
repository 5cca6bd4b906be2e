"""The paper's three algorithms as printed, in plain vectorized NumPy with stored trajectories.

This is the yardstick for speed and an oracle for the tests. It shares nothing with the package,
and covers what the paper does: a periodic box in 1D or 2D, and isotropic scattering.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import erf

import numpy as np


@dataclass(frozen=True)
class Setup:
    """f_in is an isotropic Gaussian of variance 1/8 an axis, cut off by the box."""

    half_width: float
    sigma: np.ndarray
    mass: float
    final: float
    steps: int
    target: Callable | None = None  # d(x), for the density objective
    weight: Callable | None = None  # r(x, vx), for the linear objective


def _indicator(distance):
    return (1 - np.tanh((distance - 0.5) / 0.1)) / 2


def _gaussian_mass(half_width, dimension):

    return (2, 2 * np.pi)[dimension - 1] * erf(2 * half_width) ** dimension


def _paper(half_width, cells, final, steps, **objective):
    mass = _gaussian_mass(half_width, len(cells))
    return Setup(half_width, np.full(cells, 2.0), mass, final, steps, **objective)


PAPER = {
    "inverse_1d": _paper(
        2, (80,), 2, 200, target=lambda x: np.sqrt(5 / np.pi) * np.exp(-5 * (x[0] - 0.6) ** 2)
    ),
    "inverse_2d": _paper(
        1,
        (40, 40),
        0.5,
        50,
        target=lambda x: 5 / np.pi * np.exp(-5 * (x[0] - 0.3) ** 2 - 5 * (x[1] + 0.3) ** 2),
    ),
    "control_1d": _paper(
        2, (80,), 0.5, 100, weight=lambda x, vx: vx**2 * _indicator(np.abs(x[0] - 0.5))
    ),
    "control_2d": _paper(
        1.5,
        (40, 40),
        0.2,
        40,
        weight=lambda x, vx: vx**2 * _indicator(np.hypot(x[0] - 0.25, x[1])),
    ),
}


def _velocity(dimension, coordinate):
    """The velocity at a coordinate in [-1, 1]: the cosine in 1D, the angle over pi in 2D."""
    if dimension == 1:
        return coordinate[None, :].copy()
    return np.stack([np.cos(np.pi * coordinate), np.sin(np.pi * coordinate)])


def _cell(setup, x):
    shape = setup.sigma.shape
    flat = 0
    for row, count in zip(x, shape, strict=True):
        index = ((row + setup.half_width) * (count / (2 * setup.half_width))).astype(np.int32)
        flat = flat * count + np.minimum(index, count - 1)
    return flat


def forward(setup, particles, random):
    """Algorithm 1. Returns the final state and each step's cells, velocities and collisions."""
    dimension, half = setup.sigma.ndim, setup.half_width
    dt = setup.final / setup.steps
    x = random.normal(0, 8**-0.5, (dimension, particles))
    while (outside := np.abs(x) >= half).any():
        x[outside] = random.normal(0, 8**-0.5, outside.sum())
    coordinate = random.uniform(-1, 1, particles)
    v = _velocity(dimension, coordinate)
    alpha = np.exp(-setup.sigma.ravel() * dt)
    history = []
    for _ in range(setup.steps):
        x += dt * v
        x -= 2 * half * np.floor((x + half) / (2 * half))
        cell = _cell(setup, x)
        collided = random.random(particles) >= alpha[cell]
        (which,) = np.nonzero(collided)
        coordinate = coordinate.copy()
        coordinate[which] = random.uniform(-1, 1, which.size)
        v[:, which] = _velocity(dimension, coordinate[which])
        history.append((cell, coordinate, collided))
    return x, v, history


def _cell_volume(setup):
    return (2 * setup.half_width) ** setup.sigma.ndim / setup.sigma.size


def _payoff(setup, x, v):
    """J, and dJ/df(T) at each particle."""
    particles = x.shape[1]
    if setup.weight is not None:
        payoff = setup.weight(x, v[0])
        return setup.mass * payoff.mean(), payoff
    omega = (2, 2 * np.pi)[setup.sigma.ndim - 1]
    cell = _cell(setup, x)
    counts = np.bincount(cell, minlength=setup.sigma.size)
    density = counts * setup.mass / (particles * _cell_volume(setup) * omega)
    # The target's cell averages, by two Gauss points an axis.
    axes = [
        setup.half_width * ((np.arange(n)[:, None] + 0.5 + np.array([-1, 1]) / 12**0.5) * 2 / n - 1)
        for n in setup.sigma.shape
    ]
    nodes = np.stack(np.meshgrid(*[axis.ravel() for axis in axes], indexing="ij"))
    nodes = nodes.reshape(len(axes), -1)
    target = np.bincount(_cell(setup, nodes), setup.target(nodes)) / 2 ** len(axes)
    misfit = density - target
    return _cell_volume(setup) * np.sum(misfit**2) / 2, misfit[cell] / omega


def _scaled(setup, particles, total):
    factor = setup.mass * setup.final / (setup.steps * particles * _cell_volume(setup))
    return factor * total.reshape(setup.sigma.shape)


def potd(setup, particles, seed):
    """Algorithm 2: sort each cell's particles by velocity, and use the trapezoidal rule."""
    x, v, history = forward(setup, particles, np.random.default_rng(seed))
    objective, payoff = _payoff(setup, x, v)
    size = setup.sigma.size
    total = np.zeros(size)
    for cell, coordinate, _ in history:
        order = np.argsort(4.0 * cell + coordinate)  # one key sorts faster than lexsort's two
        cell, coordinate, r = cell[order], coordinate[order], payoff[order]
        counts = np.bincount(cell, minlength=size)
        last = (np.cumsum(counts) - 1)[counts > 0]
        first = last + 1 - counts[counts > 0]
        below, above = np.roll(coordinate, 1), np.roll(coordinate, -1)
        if setup.sigma.ndim == 1:
            below[first], above[last] = -2 - coordinate[first], 2 - coordinate[last]
        else:
            below[first], above[last] = coordinate[last] - 2, coordinate[first] + 2
        mean = np.bincount(cell, r * (above - below), size) / 4
        total += counts * mean - np.bincount(cell, r, size)
    return objective, _scaled(setup, particles, total)


def pdto(setup, particles, seed):
    """Algorithm 3."""
    x, v, history = forward(setup, particles, np.random.default_rng(seed))
    objective, payoff = _payoff(setup, x, v)
    odds = 1 / np.expm1(setup.sigma.ravel() * setup.final / setup.steps)
    total = np.zeros(setup.sigma.size)
    for cell, _, collided in history:
        xi = np.where(collided, odds[cell], -1.0)
        total += np.bincount(cell, payoff * xi, setup.sigma.size)
    return objective, _scaled(setup, particles, total)
