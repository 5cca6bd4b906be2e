"""New directions, against the Henyey-Greenstein and wrapped Cauchy laws."""

import numba
import numpy as np
import pytest
from scipy import special, stats

import rtegrad
from rtegrad._kernels.layout import build_world
from rtegrad._kernels.scattering import turn_at, turned
from rtegrad._kernels.simd.lanes import WIDTH, broadcast
from rtegrad._kernels.simd.memory import load, store

COUNT = 40_000
LEAST_P = 1e-4  # of one Kolmogorov-Smirnov test, among about two hundred
ANISOTROPIES = [0, 1e-9, 0.3, 0.9, 0.999, -0.6]
ON_THE_SPHERE = [
    (0.48, -0.6, 0.64),
    (1, 0, 0),
    (0, 0, 1),
    (0, 0, -1),
    (1e-9, 0, 1),
    (-1e-7, 1e-8, -1),
    (0.3122, 0, -0.95),  # these two are on either side of a change of frame
    (0, 0.3123, -0.95),
]


@numba.njit(error_model="numpy")
def driver(world, old, units, new):
    for n in range(0, units.shape[2], WIDTH):
        direction = (broadcast(old[0]), broadcast(old[1]), broadcast(old[2]))
        for pair in units:
            direction = turned(world, direction, turn_at(world, load(pair[0], n), load(pair[1], n)))
        for axis in range(3):
            store(new[axis], n, direction[axis])


def scattered(old, g, collisions=1, count=COUNT):
    """Directions shaped (dimension, count), after collisions that start from one direction."""
    dimension = len(old)
    scenario = {
        "domain": {"bounds": [[0, 1]] * dimension, "cells": 1},
        "time": {"final": 1},
        "medium": {"sigma": 1, "anisotropy": g},
        "initial": {"kind": "point", "position": [0.5] * dimension},
    }
    world, new = build_world(rtegrad.load(scenario)._problem), np.empty((3, count))
    units = np.random.default_rng(0).random((collisions, 2, count))
    driver(world, np.pad(np.array(old, float), (0, 3 - dimension)), units, new)
    assert not new[dimension:].any()
    return new[:dimension]


def henyey_greenstein(g):
    """The cosine's distribution function: the integral of (1 - g^2) / 2 (1 + g^2 - 2 g c)^1.5."""
    if abs(g) < 1e-6:
        return stats.uniform(-1, 2).cdf
    return lambda c: (1 - g * g) / (2 * g) * ((1 + g * g - 2 * g * c) ** -0.5 - 1 / (1 + g))


def wrapped_cauchy(g):
    """The angle's distribution function, from -pi to pi."""
    return lambda angle: 0.5 + np.arctan((1 + g) / (1 - g) * np.tan(angle / 2)) / np.pi


def assert_follows(samples, law):
    assert stats.kstest(samples, law).pvalue > LEAST_P


def assert_mean(samples, exact):
    """Some hundreds of means are tested, so four standard errors would be too few."""
    assert abs(samples.mean() - exact) < 4.5 * samples.std() / np.sqrt(len(samples)) + 1e-12


@pytest.mark.parametrize("g", ANISOTROPIES)
def test_on_the_sphere_the_cosine_is_henyey_greenstein_and_the_azimuth_uniform(g):
    for given in ON_THE_SPHERE:
        old = given / np.linalg.norm(given)
        new = scattered(old, g)
        np.testing.assert_allclose(np.linalg.norm(new, axis=0), 1, rtol=1e-13)
        cosine, (left, up) = old @ new, np.linalg.svd([old])[2][1:] @ new
        assert_follows(cosine, henyey_greenstein(g))
        for half in (cosine < np.median(cosine), cosine >= np.median(cosine)):
            assert_follows(np.arctan2(up, left)[half], wrapped_cauchy(0))
        for degree in range(1, 5):
            assert_mean(special.eval_legendre(degree, cosine), g**degree)


@pytest.mark.parametrize("g", ANISOTROPIES)
def test_on_the_circle_the_angle_is_wrapped_cauchy(g):
    for old in (1, -1, 1j, np.exp(-2.2j)):
        x, y = scattered((old.real, old.imag), g)
        np.testing.assert_allclose(np.hypot(x, y), 1, rtol=1e-13)
        angle = np.angle((x + 1j * y) / old)
        assert_follows(angle, wrapped_cauchy(g))
        for degree in range(1, 5):
            assert_mean(np.cos(degree * angle), g**degree)


@pytest.mark.parametrize("g", ANISOTROPIES)
def test_in_a_slab_the_law_is_the_spheres_averaged_over_azimuth(g):
    """By the addition theorem, the mean of P_l is g^l times its value before the collision."""
    for old in (1, -1, 1 - 1e-12, 0, 0.6, -0.3):
        (new,) = scattered((old,), g)
        assert np.abs(new).max() <= 1
        for degree in range(1, 7):
            exact = g**degree * special.eval_legendre(degree, old)
            assert_mean(special.eval_legendre(degree, new), exact)
        if abs(old) == 1:
            assert_follows(old * new, henyey_greenstein(g))


@pytest.mark.parametrize("old", [(0.6,), (0.6, -0.8), (0, 0, -1)], ids=len)
def test_many_collisions_multiply_the_mean_by_g_each_and_keep_the_length(old):
    new = scattered(old, 0.998, collisions=500, count=4000)
    for after, before in zip(new, old, strict=True):
        assert_mean(after, 0.998**500 * before)
    lengths = np.linalg.norm(new, axis=0)
    assert lengths.max() < 1 + 1e-15 and (len(old) == 1 or lengths.min() > 1 - 1e-15)
