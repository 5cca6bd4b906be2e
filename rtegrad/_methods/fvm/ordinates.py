"""Discrete velocities, and the scattering kernel on them."""

import math
from dataclasses import dataclass

import numpy as np

from rtegrad._model import velocity
from rtegrad._model.arrays import Array, gauss_rule, lattice


@dataclass(frozen=True, eq=False)
class Ordinates:
    directions: Array  # (dimension, n)
    weights: Array  # they sum to 1


def ordinate_shape(dimension: int, count: int, bins: int) -> tuple[int, ...]:
    """At least `count` directions, the same number in each of `bins` velocity bins."""
    fewest = (2, 4, 8)[dimension - 1]  # with fewer, no kernel keeps the mean cosine
    wanted = velocity.bin_shape(dimension, max(count, fewest))
    segments = velocity.bin_shape(dimension, bins) if bins > 1 else (1,) * len(wanted)
    return tuple(each * math.ceil(n / each) for n, each in zip(wanted, segments, strict=True))


def build_ordinates(dimension: int, count: int, bins: int, midpoints: bool) -> Ordinates:
    """Angles are evenly spaced. Cosines are Gauss points in each bin, or else midpoints."""
    shape = ordinate_shape(dimension, count, bins)
    rules = [gauss_rule(1, n) for n in shape]
    if dimension == 3 or (dimension == 1 and not midpoints):
        segments = velocity.bin_shape(dimension, bins)[0] if bins > 1 else 1
        if dimension == 1 and segments == 1 and shape[0] % 2 == 0:
            segments = 2  # f has a kink at v = 0 near a wall
        rules[0] = gauss_rule(shape[0] // segments, segments)
    directions = velocity.directions_at(dimension, lattice([nodes for nodes, _ in rules]))
    return Ordinates(directions, lattice([weights for _, weights in rules]).prod(axis=0))


def scattering_matrix(ordinates: Ordinates, anisotropy: float) -> Array:
    """The matrix M with K f = f @ M.

    Henyey-Greenstein multiplies harmonics of degree l by g^l. Here they are made orthogonal on
    the ordinates first, so M keeps the mass and g exactly, and is its own adjoint.
    """
    harmonics, degrees = _harmonics(ordinates.directions)
    root = np.sqrt(ordinates.weights)
    basis = np.linalg.qr(harmonics.T * root[:, None])[0]
    unresolved = anisotropy ** (degrees.max() + 1)
    symmetric = (basis * (anisotropy**degrees - unresolved)) @ basis.T
    return root[:, None] * symmetric / root + unresolved * np.eye(len(root))


def _harmonics(directions: Array) -> tuple[Array, Array]:
    """The harmonics that the ordinates can tell apart, by rising degree, and those degrees."""
    dimension, count = directions.shape
    if dimension == 1:
        return np.polynomial.legendre.legvander(directions[0], count - 1).T, np.arange(count)
    angle = np.arctan2(directions[1], directions[0])
    if dimension == 2:
        circle = [(n, np.exp(1j * n * angle)) for n in range((count + 1) // 2)]
        terms = [(n, wave.real) for n, wave in circle] + [(n, wave.imag) for n, wave in circle[1:]]
    else:
        from scipy.special import sph_harm_y

        polar = np.arccos(directions[2])
        terms = []
        for degree in range(round(math.sqrt(count / 2))):
            waves = [sph_harm_y(degree, m, polar, angle) for m in range(degree + 1)]
            terms += [(degree, wave.real) for wave in waves]
            terms += [(degree, wave.imag) for wave in waves[1:]]
    terms.sort(key=lambda term: term[0])
    return np.array([values for _, values in terms]), np.array([degree for degree, _ in terms])
