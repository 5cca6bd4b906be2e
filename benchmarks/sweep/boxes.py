"""A sweep's slab as rtegrad's scenario, in a box that is too wide for its sides to matter."""

import math
from typing import Any

from benchmarks.slab import Detector, Slab
from benchmarks.sweep.scenarios import COUNT, Draws, fading_length, random_slab

# Light that has been to a side is fainter than a detector's by about e to this power.
SIDE_FADING = 8
MOST_MAP_VALUES = 100_000
STEPS_IN_A_SECOND = 1.5e7


def scenario(number: int, effort: float = 1) -> dict[str, Any]:
    """With an `effort` of 1, its Jacobian takes about a second of one core."""
    slab, draw = random_slab(number), Draws(COUNT + number)
    reads_faces = math.isinf(slab.detectors[0].radius)
    layers = max(2, round(slab.thickness / (draw.spread(0.5, 4) * slab.transport_path)))
    if reads_faces:
        cell = slab.thickness / layers
        bounds, cells, sides = [[-cell / 2, cell / 2]] * 2, [1, 1], "periodic"
    else:
        sides = draw.pick("periodic", "vacuum")
        reach = _reach(slab, sides)
        layers = _affordable_layers(slab, layers, math.prod(map(sum, reach)))
        cell = slab.thickness / layers
        # The beam meets a cell's corner, its centre, or any other point of it.
        shift = cell * draw.pick(0, 0.5, draw.between(0, 1))
        ends = [(math.ceil(low / cell), math.ceil(high / cell) + 1) for low, high in reach]
        bounds = [[-low * cell - shift, high * cell - shift] for low, high in ends]
        cells = [sum(pair) for pair in ends]
    objective = {
        "kind": "detectors",
        "detectors": [_detector(one, slab.thickness, cell) for one in slab.detectors],
    }
    return {
        "name": f"sweep_{number}",
        "units": {"length": "mm", "time": "ns"},
        "domain": {
            "bounds": [*bounds, [0, slab.thickness]],
            "cells": [*cells, layers],
            "boundary": [sides, sides, "vacuum"],
        },
        "time": _time(slab),
        "medium": {
            "sigma": slab.sigma,
            "absorption": slab.absorption,
            "anisotropy": slab.anisotropy,
            "index": slab.index,
        },
        "initial": {"kind": "beam", "position": [0, 0, 0]},
        "objective": objective | ({"gates": list(slab.gates)} if slab.gates else {}),
        "solver": {"particles": round(effort * _particles(slab)), "seed": number},
    }


def _time(slab: Slab) -> str | dict[str, Any]:
    if slab.gates:
        return {"final": slab.gates[-1]}
    return {"frequencies": list(slab.frequencies)} if slab.frequencies else "steady"


def _detector(detector: Detector, thickness: float, cell: float) -> dict[str, Any]:
    keys = {
        "position": [detector.offset, 0, thickness if detector.transmitted else 0],
        # A whole face is one periodic cell, which this radius covers.
        "radius": 0.75 * cell if math.isinf(detector.radius) else detector.radius,
        "inner_radius": detector.inner_radius,
    }
    return keys | ({"aperture": detector.aperture} if detector.aperture < 1 else {})


def _reach(slab: Slab, sides: str) -> list[tuple[float, float]]:
    """How far the box must go from the beam, both ways along x and y."""
    if slab.gates:
        margin = math.sqrt(SIDE_FADING * slab.transport_path / 3 * slab.gates[-1] * slab.speed)
        across = margin
    else:
        # By way of a side that runs along it, a long channel's path is only a little longer.
        margin = SIDE_FADING * fading_length(slab) / 2
        across = math.sqrt(margin * (margin + max(map(slab.shortest_path, slab.detectors))))
    radius = max(one.radius for one in slab.detectors)
    farthest = max(one.offset + one.radius for one in slab.detectors)
    along = across if any(one.transmitted for one in slab.detectors) else margin
    # The way around a periodic box must be that much longer than the direct way.
    behind = farthest if sides == "periodic" else radius
    return [(along + behind, along + farthest), (across + radius, across + radius)]


def _affordable_layers(slab: Slab, layers: int, area: float) -> int:
    """A wide box gets larger cells, as its user would give it, but none over 4 transport paths."""
    maps = len(slab.detectors) * (len(slab.gates[1:] or slab.frequencies) or 1)
    affordable = (maps * area * slab.thickness / MOST_MAP_VALUES) ** (1 / 3)
    smallest = min(affordable, 4 * slab.transport_path)
    return max(2, min(layers, round(slab.thickness / smallest)))


def _particles(slab: Slab) -> float:
    """A path's cost grows with its life, its collisions, and the way that it is steered."""
    path = slab.transport_path
    life = min(1 / (slab.fading_rate * path), 120)
    distance = max(map(slab.shortest_path, slab.detectors)) / path
    steps = life + 3.5 * slab.sigma * path + distance**2 / 6
    return STEPS_IN_A_SECOND / (steps * (1 + len(slab.detectors)))
