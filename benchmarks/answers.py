"""Published and closed-form answers, each with the scenario that should reproduce it."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.integrate import quad

import rtegrad


class Check(NamedTuple):
    case: str
    quantity: str
    answer: float
    value: float
    stderr: float


def displacement(dimension, sigma, anisotropy, absorption, time):
    """The mean square displacement of the surviving mass, and its derivatives in sigma and a."""
    speed_squared = 1 / 3 if dimension == 1 else 1
    rate = sigma * (1 - anisotropy)
    depth = rate * time
    kept = 2 * speed_squared * math.exp(-absorption * time)
    value = kept * (depth + math.expm1(-depth)) / rate**2
    in_rate = -kept * time * math.expm1(-depth) / rate**2 - 2 * value / rate
    return value, in_rate * (1 - anisotropy), -time * value


def displacement_scenario(dimension, sigma, anisotropy, absorption, time, cells=5):
    return {
        "domain": {"bounds": [[-1.1 * time, 1.1 * time]] * dimension, "cells": cells},
        "time": {"final": time},
        "medium": {"sigma": sigma, "anisotropy": anisotropy, "absorption": absorption},
        "initial": {"kind": "point", "position": [0] * dimension},
        "objective": {"kind": "linear", "weight": "+".join(f"{x}^2" for x in "xyz"[:dimension])},
    }


def displacements(effort) -> Iterator[Check]:
    for dimension in (1, 2, 3):
        for anisotropy in (0, 0.9):
            medium = (dimension, 3.0, anisotropy, 0.2, 1.0)
            particles = effort * (4e6 if dimension == 1 else 1e6)
            result = rtegrad.gradient(displacement_scenario(*medium), particles=particles)
            names = {
                "objective": "J",
                "gradient_integral": "dJ/dsigma",
                "gradient_absorption_integral": "dJ/da",
            }
            for (name, label), answer in zip(names.items(), displacement(*medium), strict=True):
                value, stderr = result.summary[name], result.summary[f"{name}_stderr"]
                case = f"Mean square displacement, {dimension}D, g = {anisotropy}"
                yield Check(case, label, answer, value, stderr)


def _pulse(dimension, weight, particles):
    """J for a unit pulse at the origin, with sigma = 1, at time 1."""
    scenario = displacement_scenario(dimension, 1, 0, 0, 1)
    scenario["objective"]["weight"] = weight
    result = rtegrad.simulate(scenario, particles=particles)
    return result.objective, result.objective_stderr


def plane_pulse(effort) -> Iterator[Check]:
    """Ganapol's AZURV1, from W. Bennett's transport_benchmarks (MIT licence).

    The flux is averaged over 0.02 in x, which moves it by less than 1e-4 of its value.
    """
    fluxes = {0: 0.675465, 0.25005: 0.638021, 0.50010: 0.532856, 0.75015: 0.378708}
    for x, flux in fluxes.items():
        measured = _pulse(1, f"50 * (abs(x - {x}) < 0.01)", 4e7 * effort)
        yield Check("Plane pulse (AZURV1), t = 1", f"flux at x = {x}", flux, *measured)


def point_pulse(effort) -> Iterator[Check]:
    def per_radius(radius):
        inside = math.sqrt(1 - radius**2)
        return radius * math.exp(inside - 1) / inside

    case = "Point pulse in 2D, t = 1"
    for low, high in ((0, 0.3), (0.3, 0.6), (0.6, 0.9)):
        measured = _pulse(2, f"{low} <= sqrt(x^2 + y^2) < {high}", 1e7 * effort)
        yield Check(case, f"mass in {low} < r < {high}", quad(per_radius, low, high)[0], *measured)
    measured = _pulse(2, "x^2 + y^2 > 1 - 1e-12", 1e7 * effort)
    yield Check(case, "mass on the ring", math.exp(-1), *measured)


def slab(effort) -> Iterator[Check]:
    """Van de Hulst, Multiple Light Scattering (1980), table 35."""
    result = rtegrad.simulate("slab", particles=4e6 * effort)
    for row, (name, answer) in enumerate({"reflected": 0.09739, "transmitted": 0.66096}.items()):
        yield Check("Slab", name, answer, result.readings[row, 0], result.readings_stderr[row, 0])


def cube60_absorbed(effort):
    """The share of the light absorbed, which MCX's own test expects to be 17.x%."""
    shares = [
        rtegrad.simulate("cube60", particles=1e5 * effort, seed=seed).balance["absorbed"]
        for seed in range(16)
    ]
    return np.mean(shares), np.std(shares, ddof=1) / 4


CASES = (displacements, plane_pulse, point_pulse, slab)
