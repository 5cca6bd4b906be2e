"""A slab's readings and their derivatives, at one resolution."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from benchmarks.slab.description import Slab
from benchmarks.slab.ordinates import Ordinates
from benchmarks.slab.transforms import Laplace, Samples, Window, hankel_rule

SIDES = np.array([-1, 1])


class Angles(NamedTuple):
    """The polynomials within and beyond the critical angle, and the cosines of the azimuth."""

    polynomials: tuple[int, int]
    azimuths: int


class Grids(NamedTuple):
    """The samples of both transforms, their windows' sharpness, and the differences' step."""

    waves: int
    rates: int
    sharpness: float
    step: float


def solve(slab: Slab, angles: Angles, grids: Grids) -> np.ndarray:
    """An array shaped (quantities, detectors, gates or frequencies)."""
    if len({math.isinf(one.radius) for one in slab.detectors}) > 1:
        alone = [solve(replace(slab, detectors=(one,)), angles, grids) for one in slab.detectors]
        return np.concatenate(alone, axis=1)
    if not all(one.edge_distance for one in slab.detectors):
        raise ValueError("A detector's edge may not cross the beam's axis.")
    # Paths are rarely longer than this, so the step in absorption changes a reading but little.
    longest = slab.gates[-1] * slab.speed if slab.gates else 10 / slab.fading_rate
    absorptions = slab.absorption + SIDES * grids.step / longest
    # Stretching all lengths and times is the same as multiplying all coefficients, and needs no
    # new eigenvectors. So it stands in for a step in sigma.
    stretches = np.exp(SIDES * grids.step / 2)
    corners = (_pulsed if slab.gates else _continuous)(slab, angles, grids, absorptions, stretches)
    # Readings are nearly exponential in both, so differences of logarithms are the more exact.
    logs = np.log(corners.astype(complex) / corners[0, 0])
    reading = corners[0, 0] * np.exp(logs.mean(axis=(0, 1)))
    by_absorption = (logs[1] - logs[0]).mean(axis=0) / np.ptp(absorptions)
    by_stretch = (logs[:, 1] - logs[:, 0]).mean(axis=0) / grids.step
    by_sigma = (by_stretch - (slab.absorption + _modulation(slab)) * by_absorption) / slab.sigma
    found = np.array([reading, reading * by_absorption, reading * by_sigma])
    return found if slab.frequencies else found.real


def _modulation(slab: Slab) -> np.ndarray:
    """Each frequency acts as an imaginary absorption."""
    return 1j * math.tau * np.array(slab.frequencies or (0,)) / slab.speed


def _continuous(
    slab: Slab, angles: Angles, grids: Grids, absorptions: np.ndarray, stretches: np.ndarray
) -> np.ndarray:
    """Readings shaped (absorptions, stretches, detectors, frequencies)."""
    fastest = [max(abs(slab.fading_rate + _modulation(slab)))] * len(slab.detectors)
    steady = _steady(slab, angles, grids, stretches, slab.fading_rate, fastest)
    return np.array([steady(one + _modulation(slab)) for one in absorptions])


def _pulsed(
    slab: Slab, angles: Angles, grids: Grids, absorptions: np.ndarray, stretches: np.ndarray
) -> np.ndarray:
    """Readings shaped (absorptions, stretches, detectors, gates)."""
    laplace = Laplace(slab, grids.sharpness, grids.rates)
    first = next(edge for edge in slab.gates if edge) * slab.speed
    fastest = [slab.rising_rate(min(one.edge_distance, first), first) for one in slab.detectors]
    spectra = _steady(slab, angles, grids, stretches, laplace.margin, fastest)(laplace.absorptions)
    pairs = list(zip(spectra, stretches, strict=True))
    return np.array(
        [[laplace.gates(row, one, stretch) for row, stretch in pairs] for one in absorptions]
    )


def _steady(
    slab: Slab,
    angles: Angles,
    grids: Grids,
    stretches: np.ndarray,
    slowest: float,
    fastest: list[float],
) -> Callable[[np.ndarray], np.ndarray]:
    """A function of complex absorptions, for readings shaped (stretches, detectors, absorptions).

    The slowest rate of loss that matters, and each detector's fastest, set the range of waves.
    """
    if math.isinf(slab.detectors[0].radius):
        # Whole faces need one wave and one azimuth, so many more polynomials cost little.
        ordinates = Ordinates(slab, (2 * angles.polynomials[0], 2 * angles.polynomials[1]), 1)
        waves, weights = np.zeros(1), np.ones(1)
    else:
        ordinates = Ordinates(slab, angles.polynomials, angles.azimuths)
        finest, *steepest = np.sqrt(3 * np.array([slowest, *fastest]) / slab.transport_path)
        windows = [
            Window(one.edge_distance, steepness, grids.sharpness)
            for one, steepness in zip(slab.detectors, steepest, strict=True)
        ]
        samples = Samples(windows, 1.7 * finest, grids.waves)
        waves = samples.positive
        weights = np.array([hankel_rule(slab.detectors, windows, samples, s) for s in stretches])
    return lambda absorptions: np.stack(
        [np.sum(weights * ordinates.leaving(one, waves, stretches), -1) for one in absorptions], -1
    )
