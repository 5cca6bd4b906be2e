"""A plain Monte Carlo for the same slabs, which checks the deterministic answers.

Its derivatives are by likelihood ratios, so it is precise only for bright, near detectors.
"""

import cmath
import math

import numba
import numpy as np

from benchmarks.slab.description import QUANTITIES, Answer, Estimate, Slab

BATCHES = 32


def sampled_answer(slab: Slab, paths: int, seed: int = 0) -> Answer:
    generator = np.random.default_rng(seed)
    medium = (slab.thickness, slab.sigma, slab.absorption, slab.anisotropy, slab.index)
    longest = slab.gates[-1] * slab.speed if slab.gates else math.inf
    batches = []
    for _ in range(BATCHES):
        exits = _exits(generator, paths // BATCHES, *map(float, medium), longest)
        batches.append(_scores(slab, exits) / (paths // BATCHES))
    errors = np.std(batches, axis=0, ddof=1) / math.sqrt(BATCHES)
    return dict(zip(QUANTITIES, map(Estimate, np.mean(batches, axis=0), errors), strict=True))


def _scores(slab: Slab, exits: np.ndarray) -> np.ndarray:
    x, y, transmitted, sine, length, collisions = exits.T
    time = length[:, None] / slab.speed
    if slab.gates:
        columns = (time >= slab.gates[:-1]) & (time < slab.gates[1:])
    elif slab.frequencies:
        columns = np.exp(-2j * np.pi * time * slab.frequencies)
    else:
        columns = np.ones_like(time)
    factors = np.array([np.ones_like(length), -length, collisions / slab.sigma - length])
    scores = []
    for one in slab.detectors:
        distance = np.hypot(x - one.offset, y)
        read = (one.inner_radius <= distance) & (distance < one.radius)
        read &= (transmitted == one.transmitted) & (sine <= one.aperture)
        scores.append(factors[:, read] @ columns[read])
    return np.stack(scores, axis=1) * 4 * slab.index / (slab.index + 1) ** 2


@numba.njit
def _exits(
    generator: np.random.Generator,
    paths: int,
    thickness: float,
    sigma: float,
    absorption: float,
    anisotropy: float,
    index: float,
    longest: float,
) -> np.ndarray:
    """For each path that leaves: x, y, its face, its sine in air, its length and collisions."""
    exits, count = np.empty((paths, 6)), 0
    for _ in range(paths):
        x = y = z = u = v = length = collisions = 0.0
        w = 1.0
        life = min(longest, generator.exponential() / max(absorption, 1e-300))
        while length < life:
            flight = generator.exponential() / sigma
            to_face = ((thickness if w > 0 else 0) - z) / w
            step = min(flight, to_face)
            x, y, z, length = x + step * u, y + step * v, z + step * w, length + step
            if flight < to_face:
                u, v, w = _scattered(generator, anisotropy, u, v, w)
                collisions += 1
                continue
            sine = index * math.hypot(u, v)
            if length < life and generator.random() >= _reflectance(sine, index):
                exits[count] = (x, y, 1.0 if w > 0 else 0.0, sine, length, collisions)
                count += 1
                break
            w = -w
    return exits[:count]


@numba.njit
def _reflectance(sine_in_air: float, index: float) -> float:
    if sine_in_air >= 1:
        return 1.0
    outer = math.asin(max(sine_in_air, 1e-6))
    inner = math.asin(math.sin(outer) / index)
    across = math.sin(outer - inner) / math.sin(outer + inner)
    along = math.tan(outer - inner) / math.tan(outer + inner)
    return (across**2 + along**2) / 2


@numba.njit
def _scattered(
    generator: np.random.Generator, g: float, u: float, v: float, w: float
) -> tuple[float, float, float]:
    cosine = 2 * generator.random() - 1
    if g:
        cosine = (1 + g * g - ((1 - g * g) / (1 + g * cosine)) ** 2) / (2 * g)
    turn = cmath.rect(math.sqrt(max(1 - cosine**2, 0)), 2 * math.pi * generator.random())
    level = math.sqrt(u * u + v * v)
    heading = complex(u / level, v / level) if level else 1 + 0j
    sideways = heading * complex(cosine * level + turn.real * w, turn.imag)
    return sideways.real, sideways.imag, cosine * w - turn.real * level
