"""A sphere made of cells, against a plain Monte Carlo of the smooth sphere. Its radius is 1."""

import numpy as np

import rtegrad

INDEX, ABSORPTION = 1.37, 0.1
SIGMAS = (0.1, 1, 10)
BODIES = (("cells", 16), ("cells", 64), ("smooth", 8), ("smooth", 16), ("smooth", 32))
TOLERANCE = 0.02  # of a smooth sphere that is 32 cells across
_FAINTEST = 1e-7  # weight, at which a path is dropped


def _isotropic(random, count):
    directions = random.normal(size=(count, 3))
    return directions / np.linalg.norm(directions, axis=1, keepdims=True)


def _reflectance(cosine):
    refracted = np.sqrt(np.maximum(1 - INDEX**2 * (1 - cosine**2), 0))
    across = (INDEX * cosine - refracted) / (INDEX * cosine + refracted)
    within = (INDEX * refracted - cosine) / (INDEX * refracted + cosine)
    return (across**2 + within**2) / 2


def smooth_paths(sigma, points, directions, random):
    """Where paths from these starts leave the sphere, and their lengths."""
    count, points, directions = len(points), points.copy(), directions.copy()
    exits, lengths, alive = points.copy(), np.zeros(count), np.arange(count)
    while alive.size:
        along = np.sum(points * directions, axis=1)
        cosine = np.sqrt(np.maximum(along**2 + 1 - np.sum(points**2, axis=1), 0))  # at the surface
        free = random.exponential(1 / sigma, alive.size)
        flown, collides = np.minimum(free, cosine - along), free < cosine - along
        points += flown[:, None] * directions
        lengths[alive] += flown
        exits[alive] = points
        directions -= 2 * cosine[:, None] * points
        directions[collides] = _isotropic(random, collides.sum())
        stays = collides | (random.random(alive.size) < _reflectance(cosine))
        stays &= ABSORPTION * lengths[alive] < -np.log(_FAINTEST)
        points, directions, alive = points[stays], directions[stays], alive[stays]
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    return exits, lengths


def smooth_absorbed(sigma, count=400_000):
    """The share of a central point source's light that is absorbed, and its standard error."""
    random = np.random.default_rng(0)
    lengths = smooth_paths(sigma, np.zeros((count, 3)), _isotropic(random, count), random)[1]
    shares = -np.expm1(-ABSORPTION * lengths)
    return shares.mean(), shares.std() / np.sqrt(count)


def labelled_absorbed(sigma, cells, surface, count=200_000, seeds=8):
    tissue = {"sigma": sigma, "absorption": ABSORPTION, "index": INDEX}
    scenario = {
        "domain": {"bounds": [[-1, 1]] * 3, "cells": cells, "boundary": "vacuum"},
        "time": "steady",
        "medium": {"labels": "x^2 + y^2 + z^2 < 1", "tissues": {1: tissue}, "surface": surface},
        "initial": {"kind": "point", "position": [0, 0, 0]},
    }
    shares = [
        rtegrad.simulate(scenario, particles=count // seeds, seed=seed).balance["absorbed"]
        for seed in range(seeds)
    ]
    return np.mean(shares), np.std(shares, ddof=1) / np.sqrt(seeds)
