"""The light that leaves a slab under a beam which varies across it as one cosine wave.

The radiance is expanded in cosines of the azimuth, and in polynomials of the polar angle on each
side of the critical angle. Galerkin's method leaves linear equations in depth, whose eigenvectors
solve them exactly. The unscattered beam is one more unknown, the first, that nothing scatters into.
"""

import itertools
import math

import numpy as np
from scipy.linalg import block_diag
from scipy.special import roots_legendre, sph_legendre_p_all

from benchmarks.slab.description import Slab

POINTS_IN_A_SPAN = 128
SMALLEST_MOMENT = 1e-7


class Ordinates:
    """The matrices for a slab's scattering, index and detectors."""

    def __init__(self, slab: Slab, polynomials: tuple[int, int], azimuths: int) -> None:
        self._slab = slab
        split = math.asin(1 / slab.index) if slab.index > 1 else math.pi / 4
        cones = [math.asin(one.aperture / slab.index) for one in slab.detectors]
        angles, weights = _quadrature(sorted({0, split, *cones, math.pi / 2}))
        roots = np.sqrt(weights)
        basis = _orthonormal_basis(angles, roots, split, polynomials)
        cosines, reflectance = np.cos(angles), _fresnel(angles, slab.index)
        specular = ((slab.index - 1) / (slab.index + 1)) ** 2

        def product_with(factor: np.ndarray, on_beam: float, modes: np.ndarray) -> np.ndarray:
            return block_diag(on_beam, np.kron(modes, basis.T @ (factor[:, None] * basis)))

        same = np.eye(azimuths)
        self._slowness = np.linalg.inv(product_with(cosines, 1, same))
        self._reflection = self._slowness @ product_with(cosines * reflectance, specular, same)
        self._sideways = self._slowness @ product_with(np.sin(angles), 0, _coupling(azimuths))
        self._scattering = [
            self._slowness @ one
            for one in _scattering(slab.anisotropy, angles, roots[:, None] * basis, azimuths)
        ]
        self._entering = np.zeros(len(self._slowness))
        self._entering[0] = 1 - specular
        self._read = np.zeros((len(cones), len(self._slowness)))
        for row, cone in zip(self._read, cones, strict=True):
            row[0] = 1 - specular
            leaving = (angles < cone) * cosines * (1 - reflectance)
            row[1 : 1 + basis.shape[1]] = (roots * leaving) @ basis

    def leaving(self, absorption: complex, waves: np.ndarray, stretches: np.ndarray) -> np.ndarray:
        """The flux within each detector's aperture on its face, as (stretches, detectors, waves).

        Each stretch multiplies the slab's thickness.
        """
        sigma = self._slab.sigma
        absorption = absorption if absorption.imag else absorption.real  # Real is faster.
        loss = (sigma + absorption) * self._slowness + waves[:, None, None] * self._sideways
        # With u and v the sum and the difference of the downward and the upward radiance,
        # v' = -even u and u' = -odd v.
        even, odd = (loss - sigma * one for one in self._scattering)
        squares, sums = np.linalg.eig(odd @ even)
        rates = np.sqrt(squares.astype(complex))[:, None, :]
        differences = even @ sums / rates
        tanh = np.tanh(np.multiply.outer(stretches, rates) * self._slab.thickness / 2)
        # Light on one face is half the sum of equal light on both and opposite light on both.
        equal, opposite = (self._read_at_face(sums, differences * one) for one in (tanh, 1 / tanh))
        signs = np.array([-1 if one.transmitted else 1 for one in self._slab.detectors])
        return (equal + signs[:, None] * opposite) / 2

    def _read_at_face(self, sums: np.ndarray, differences: np.ndarray) -> np.ndarray:
        inward, outward = sums + differences, sums - differences
        amounts = np.linalg.solve(inward - self._reflection @ outward, self._entering[:, None])
        return self._read @ (outward @ amounts)[..., 0].mT


def _quadrature(edges: list[float]) -> tuple[np.ndarray, np.ndarray]:
    """Polar angles and their weights, with no step of an aperture or a reflectance in a span."""
    nodes, weights = roots_legendre(POINTS_IN_A_SPAN)
    spans = list(itertools.pairwise(edges))
    angles = np.concatenate([low + (high - low) * (nodes + 1) / 2 for low, high in spans])
    widths = np.concatenate([(high - low) * weights / 2 for low, high in spans])
    return angles, widths * np.sin(angles)


def _orthonormal_basis(
    angles: np.ndarray, roots: np.ndarray, split: float, counts: tuple[int, int]
) -> np.ndarray:
    """A column for each polynomial, times the roots of the quadrature's weights."""
    blocks = []
    for inside, count in zip((angles < split, angles > split), counts, strict=True):
        scaled = 2 * (angles[inside] - angles[inside][0]) / np.ptp(angles[inside]) - 1
        values = np.polynomial.legendre.legvander(scaled, count - 1)
        blocks.append(np.linalg.qr(roots[inside, None] * values).Q)
    return block_diag(*blocks)


def _fresnel(angles: np.ndarray, index: float) -> np.ndarray:
    inside = np.cos(angles)
    outside = np.sqrt(np.maximum(1 - (index * np.sin(angles)) ** 2, 0))
    across = (index * inside - outside) / (index * inside + outside)
    along = (inside - index * outside) / (inside + index * outside)
    return (across**2 + along**2) / 2


def _coupling(azimuths: int) -> np.ndarray:
    """The product with i cos(azimuth). It is real since mode m is taken with a factor of i^m."""
    neighbours = np.full(azimuths - 1, 0.5)
    neighbours[:1] = math.sqrt(0.5)
    return np.diag(neighbours, -1) - np.diag(neighbours, 1)


def _scattering(
    anisotropy: float, angles: np.ndarray, weighted_basis: np.ndarray, azimuths: int
) -> list[np.ndarray]:
    """Henyey and Greenstein's kernel, on radiances that are even and odd in the depth's cosine."""
    highest = max(azimuths, math.ceil(math.log(SMALLEST_MOMENT, max(abs(anisotropy), 0.1))))
    degrees = np.arange(highest + 1)
    harmonics = sph_legendre_p_all(highest, azimuths - 1, angles)[0, :, :azimuths] @ weighted_basis
    on_axis = np.sqrt((2 * degrees + 1) / (4 * np.pi))
    kernels = []
    for parity in (0, 1):
        moments = [
            4 * np.pi * anisotropy**degrees * ((degrees + mode) % 2 == parity)
            for mode in range(azimuths)
        ]
        blocks = [(harmonics[:, m].T * moments[m]) @ harmonics[:, m] for m in range(azimuths)]
        kernel = block_diag(0, *blocks)
        kernel[1 : 1 + len(blocks[0]), 0] = (moments[0] * on_axis) @ harmonics[:, 0]
        kernels.append(kernel)
    return kernels
