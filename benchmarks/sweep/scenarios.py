"""The sweep's random slabs. Each is a function of its number alone."""

import math
import random
from dataclasses import replace
from typing import TypeVar

import numpy as np

from benchmarks.slab import Detector, Slab

COUNT = 200
# Instruments lose light that has faded by more than e to this power, across or along a slab.
FAINTEST = 12

Option = TypeVar("Option")


class Draws(random.Random):
    """Only `random()` is used, since Python keeps its sequence from version to version."""

    def between(self, low: float, high: float) -> float:
        return rounded(low + (high - low) * self.random())

    def spread(self, low: float, high: float) -> float:
        """Uniform in the logarithm."""
        return rounded(low * (high / low) ** self.random())

    def pick(self, *options: Option) -> Option:
        return options[int(len(options) * self.random())]

    def chance(self, probability: float) -> bool:
        return self.random() < probability


def rounded(value: float) -> float:
    return float(f"{value:.3g}")


def random_slab(number: int) -> Slab:
    draw = Draws(number)
    reduced_sigma = draw.spread(0.5, 2)
    anisotropy = draw.pick(0, 0.5, 0.7, 0.8, 0.9, 0.9, draw.between(0, 0.9))
    absorption = rounded(reduced_sigma * draw.spread(0.001, 0.5))
    layout = draw.pick(*4 * ["discs"], *2 * ["rings"], *3 * ["across"], "faces")
    thickest = 40 / reduced_sigma
    if layout in ("across", "faces"):
        thickest = min(30 / reduced_sigma, FAINTEST / math.sqrt(3 * absorption * reduced_sigma))
    thinnest = {"discs": 3, "rings": 5}.get(layout, 1) / reduced_sigma
    slab = Slab(
        thickness=draw.pick(draw.spread, draw.between)(thinnest, thickest),
        sigma=rounded(reduced_sigma / (1 - anisotropy)),
        absorption=absorption,
        anisotropy=anisotropy,
        index=draw.pick(1, 1.33, 1.37, 1.4, 1.4, draw.between(1.3, 1.6)),
    )
    aperture = draw.pick(1, 1, 1, 1, 0.5, 0.39, 0.22, draw.spread(0.05, 0.9))
    detectors = LAYOUTS[layout](slab, draw, draw.pick(1, 1, 2, 3))
    slab = replace(slab, detectors=tuple(replace(one, aperture=aperture) for one in detectors))
    light = draw.pick(
        *4 * ["steady"], *3 * ["modulated"], *(7 if layout == "faces" else 2) * ["pulsed"]
    )
    if light == "modulated":
        low, high = draw.spread(0.05, 0.2), draw.spread(0.2, 1)
        return replace(slab, frequencies=draw.pick((low,), (high,), (0, high), (low, high)))
    return replace(slab, gates=_gates(slab, draw)) if light == "pulsed" else slab


def fading_length(slab: Slab) -> float:
    """The distance along the slab in which steady light fades by e."""
    return max(math.sqrt(slab.transport_path / (3 * slab.fading_rate)), 0.8 * slab.transport_path)


def _distances(slab: Slab, draw: Draws, count: int, limit: float = math.inf) -> list[float]:
    """The farthest is drawn so that far pairs are about as common as near ones."""
    path = slab.transport_path
    limit = min(limit, 32 * path, FAINTEST * fading_length(slab))
    farthest = draw.pick(draw.spread, draw.between)(path, limit)
    distances = {rounded(farthest * share) for share in (1, 0.7, 0.45)[:count]}
    return sorted(one for one in distances if one >= path or one == farthest)


def _discs(slab: Slab, draw: Draws, count: int) -> list[Detector]:
    distances = _distances(slab, draw, count)
    radius = min(draw.spread(0.2, 3), rounded(distances[0] / 3), rounded(0.9 * slab.thickness))
    return [Detector(radius, offset=one) for one in distances]


def _rings(slab: Slab, draw: Draws, count: int) -> list[Detector]:
    # A ring that is wider than the slab is thick would read the other face too.
    distances = _distances(slab, draw, count, 0.8 * slab.thickness)
    half = min(draw.spread(0.2, 1.5), distances[0] / 5)
    return [Detector(rounded(one + half), rounded(one - half)) for one in distances]


def _across(slab: Slab, draw: Draws, count: int) -> list[Detector]:
    """A disc that faces the beam, a disc to its side, and a ring around it."""
    radius = min(draw.spread(0.3, 3), rounded(0.5 * slab.thickness))
    offset = rounded(2 * radius + draw.between(0, 0.7) * slab.thickness)
    facing = Detector(radius, transmitted=True)
    aside = replace(facing, offset=offset)
    ring = Detector(rounded(1.8 * radius), radius, transmitted=True)
    return draw.pick([facing, aside, ring], [facing, ring, aside], [aside, facing, ring])[:count]


def _faces(slab: Slab, draw: Draws, count: int) -> list[Detector]:
    return [Detector(transmitted=True), Detector()][:count]


LAYOUTS = {"discs": _discs, "rings": _rings, "across": _across, "faces": _faces}


def _gates(slab: Slab, draw: Draws) -> tuple[float, ...]:
    """From the faint rise of the farthest detector's curve to its faint tail, by diffusion."""
    distance = max(max(map(slab.shortest_path, slab.detectors)), slab.transport_path)
    paths = distance * np.geomspace(1.6, 2000, 1000)
    rise = 3 * distance**2 / (4 * slab.transport_path * paths)
    logs = -rise - slab.fading_rate * paths - 1.5 * np.log(paths)
    first = paths[logs >= logs.max() - draw.between(0.5, 7)][0] / slab.speed
    last = paths[logs >= logs.max() - draw.between(3, 14)][-1] / slab.speed
    # Instruments seldom resolve under 30 ps, or record for over 6 ns.
    first = max(first, 0.03)
    last = rounded(max(min(last, 6), 2.5 * first))
    count = draw.pick(2, 3, 4, 4, 6, 8)
    if draw.chance(0.5):
        count = min(count, int(last / first))
        return tuple(round(last * step / count, 9) for step in range(count + 1))
    edges = [rounded(one) for one in np.geomspace(max(first, last / 30), last, count)]
    return (0, *edges) if count == 2 or draw.chance(0.7) else tuple(edges)
