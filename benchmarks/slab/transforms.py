"""From waves to detectors by Hankel's transform, and from rates to gates by Laplace's.

Each spectrum is dear, so it is sampled at a few points and interpolated between them.
Neither dies away, since light is singular on the beam's axis and as it first arrives. A window
therefore blurs it, over less than the gap between that singularity and the nearest edge.
"""

import math

import numpy as np
from scipy.interpolate import BarycentricInterpolator
from scipy.special import gammaincc, gammainccinv, j0, j1, roots_legendre

from benchmarks.slab.description import Detector, Slab

NODES, WEIGHTS = roots_legendre(12)


class Window:
    """It is flat at first and then falls as a Gaussian, so its blur has no far tail."""

    def __init__(self, gap: float, steepness: float, sharpness: float) -> None:
        """The signal may change by e to the power `steepness` in a unit of length."""
        depth = steepness * gap
        self._flatness = round(sharpness / 2 + depth / 4)
        self._width = (sharpness + depth / 2) / gap
        cut = math.exp(-1.5 * sharpness - min(depth, 14))
        self.end = self._width * math.sqrt(gammainccinv(self._flatness, cut))

    def quadrature(self, finest: float, period: float) -> tuple[np.ndarray, np.ndarray]:
        """Points and windowed weights, for a spectrum times an oscillation of that period."""
        graded = finest * np.sinh(np.linspace(0, math.asinh(self.end / finest), 24))
        edges = np.union1d(np.arange(0, self.end, period), graded)
        halves = np.diff(edges)[:, None] / 2
        points = (edges[:-1, None] + halves * (NODES + 1)).ravel()
        window = gammaincc(self._flatness, (points / self._width) ** 2)
        return points, (halves * WEIGHTS).ravel() * window


class Samples:
    """Chebyshev's points in asinh(x / finest), over the windows' range on both sides of 0."""

    def __init__(self, windows: list[Window], finest: float, count: int) -> None:
        last = math.asinh(max(one.end for one in windows) / finest)
        nodes = last * np.polynomial.chebyshev.chebpts1(2 * count)
        self.finest, self._count = finest, count
        self._cardinals = BarycentricInterpolator(nodes, np.eye(2 * count), rng=0)
        self.positive = finest * np.sinh(nodes[count:])

    def shares(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What each positive sample and its mirror image add to the interpolant at the points."""
        shares = self._cardinals(np.arcsinh(points / self.finest))
        return shares[:, self._count :], shares[:, self._count - 1 :: -1]


def hankel_rule(
    detectors: tuple[Detector, ...], windows: list[Window], samples: Samples, stretch: float
) -> np.ndarray:
    """The weights of the flux at the sampled waves, for detectors whose sizes are stretched."""
    rows = []
    for detector, window in zip(detectors, windows, strict=True):
        period = math.tau / (detector.offset + detector.radius)
        waves, weights = window.quadrature(samples.finest, period)
        radii = stretch * np.array([detector.radius, detector.inner_radius])
        outer, inner = (radius * j1(waves * radius) for radius in radii)
        weights *= (outer - inner) * j0(waves * stretch * detector.offset)
        rows.append(weights @ sum(samples.shares(waves)))
    return np.array(rows)


class Laplace:
    """Turns steady readings at the complex `absorptions` into those of gates.

    Times are lengths of path here. Absorption only multiplies a pulse by exp(-absorption * path),
    so it is applied after the inversion, and cannot make a late gate too faint to resolve.
    """

    def __init__(self, slab: Slab, sharpness: float, count: int) -> None:
        self._edges = np.array(slab.gates) * slab.speed
        self._arrivals = [slab.shortest_path(one) for one in slab.detectors]
        if self._edges[1] <= max(self._arrivals):
            raise ValueError("The first gate ends before light can reach every detector.")
        self._gaps = [min(self._edges[self._edges > one] - one) for one in self._arrivals]
        self._windows = [
            Window(gap, slab.fading_rate + slab.rising_rate(arrival, arrival + gap), sharpness)
            for arrival, gap in zip(self._arrivals, self._gaps, strict=True)
        ]
        # The line of inversion is moved left by most of the leak, which evens out the tail too.
        self.margin = 2 / self._edges[-1]
        self._damping = self.margin - 0.85 * (slab.fading_rate - slab.absorption)
        self._samples = Samples(self._windows, 1.5 * self.margin, count)
        self.absorptions = self._damping + 1j * self._samples.positive

    def gates(self, readings: np.ndarray, absorption: float, stretch: float) -> np.ndarray:
        """From (detectors, absorptions) to (detectors, gates), whose times are stretched."""
        rows = []
        for row, arrival, gap, window in zip(
            readings, self._arrivals, self._gaps, self._windows, strict=True
        ):
            turns, weights = window.quadrature(self.margin, math.tau / (self._edges[-1] + gap))
            # Without the delay of its first light, the spectrum hardly oscillates.
            undelayed = row * np.exp(self.absorptions * stretch * arrival)
            own, mirrored = self._samples.shares(turns)
            spectrum = own @ undelayed + mirrored @ undelayed.conj()
            # An edge before the first light moves back, to take in all of that light's blur.
            edges = stretch * np.where(self._edges > arrival, self._edges - arrival, -gap)
            growth = self._damping + 1j * turns - absorption
            spans = np.diff(np.exp(np.outer(edges, growth)), axis=0) / growth
            dimming = math.exp(-absorption * stretch * arrival)
            rows.append(dimming / math.pi * (spans @ (weights * spectrum)).real)
        return np.array(rows)
