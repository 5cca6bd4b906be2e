"""Published and closed-form answers for refraction, layers and steady light."""

import math
from collections.abc import Iterator

import numpy as np

import rtegrad
from benchmarks.answers import Check

SLAB = {"absorption": 0.1, "sigma": 0.9, "anisotropy": 0.75, "index": 1.4}
SHELLS = [(0.02, 7, 0.89), (0.004, 0.009, 0.89), (0.02, 9, 0.89), (0.05, 0, 0.89)]


def slab_scenario(medium, thickness, cells, margin=0.0):
    """Steady light on a slab, with `margin` of the box to spare on each side."""
    detectors = [{"position": x, "radius": thickness / 10} for x in (0, thickness)]
    return {
        "domain": {"bounds": [-margin, thickness + margin], "cells": cells, "boundary": "vacuum"},
        "time": "steady",
        "medium": medium,
        "initial": {"kind": "beam", "position": -margin, "direction": 1},
        "objective": {"kind": "detectors", "detectors": detectors},
    }


def slab_in_air():
    return slab_scenario({"labels": "0 < x < 2", "tissues": {1: SLAB}}, 2, 8, margin=1)


def _reflected_and_transmitted(case, scenario, answers, particles, with_specular):
    result = rtegrad.simulate(scenario, particles=particles)
    values = result.readings[:, 0] + [result.balance["specular"] * with_specular, 0]
    for row, (name, answer) in enumerate(zip(("reflected", "transmitted"), answers, strict=False)):
        yield Check(case, name, answer, values[row], result.readings_stderr[row, 0])


def half_space(effort) -> Iterator[Check]:
    """Giovanelli's value, as the MCML manual quotes it, to the digits of iadpython."""
    scenario = slab_scenario({"absorption": 1, "sigma": 9, "index": 1.5}, 10, 1)
    yield from _reflected_and_transmitted("Half-space", scenario, [0.2599], 1e6 * effort, True)


def refracting_slab(effort) -> Iterator[Check]:
    """By adding-doubling, with iadpython at 32 points."""
    slopes = ((0.08472, -0.5992), (-0.19345, -1.4820))
    for case, scenario in (("Slab", slab_scenario(SLAB, 2, 4)), ("Slab of labels", slab_in_air())):
        case = f"{case}, index 1.4"
        yield from _reflected_and_transmitted(
            case, scenario, (0.11622, 0.52704), 2e6 * effort, True
        )
        for row, name in enumerate(("reflected", "transmitted")):
            one = {"objective.detectors": [scenario["objective"]["detectors"][row]]}
            summary = rtegrad.gradient(rtegrad.load(scenario, one), particles=2e6 * effort).summary
            parts = zip(
                ("sigma", "a"), ("gradient", "gradient_absorption"), slopes[row], strict=True
            )
            for symbol, key, answer in parts:
                found = summary[f"{key}_integral"], summary[f"{key}_integral_stderr"]
                yield Check(case, f"d({name})/d{symbol}", answer, *found)


def three_layers(effort) -> Iterator[Check]:
    """The MCML manual's table 6.7, to the digits of adding-doubling."""
    layers = ((1, 100, 0.9), (1, 10, 0), (2, 10, 0.7))
    tissues = {
        n: dict(zip(("mua", "mus", "g"), one, strict=True)) for n, one in enumerate(layers, 1)
    }
    medium = {"labels": "1 + (x > 0.1) + (x > 0.2)", "tissues": tissues, "n": 1.37}
    scenario, answers = slab_scenario(medium, 0.4, 4), (0.23786, 0.09605)
    yield from _reflected_and_transmitted("Three layers", scenario, answers, 2e6 * effort, False)


def infinite_medium(effort) -> Iterator[Check]:
    """Liemert and Kienle's exact solution.

    The weight is a narrow bell over the radius, whose own bias is below 0.1% at each one.
    """
    exact = {1: 0.207899, 2: 0.084570, 5: 0.0200645, 10: 0.00420923, 20: 0.000370494}
    counts = (2e5, 1.4e5, 1.1e5, 8e4, 3e4)
    for (radius, answer), count in zip(exact.items(), counts, strict=True):
        wall = radius + 25  # so far that it takes less than 0.03% of the fluence
        width = min(0.1 * radius, 0.3)
        shell = f"exp(-((sqrt(x^2 + y^2 + z^2) - {radius})/{width})^2)"
        # Divided by r, and not by r^2, it averages r * fluence, which is nearly straight.
        weight = f"{shell} / sqrt(x^2 + y^2 + z^2 + 1e-12) / {4 * math.pi**1.5 * width * radius}"
        scenario = {
            "domain": {"bounds": [[-wall, wall]] * 3, "cells": 1, "boundary": "vacuum"},
            "time": "steady",
            "medium": {"absorption": 0.01, "sigma": 10, "anisotropy": 0.9},
            "initial": {"kind": "point", "position": [0, 0, 0]},
            "objective": {"kind": "linear", "weight": weight},
        }
        result = rtegrad.simulate(scenario, particles=effort * count)
        found = result.objective, result.objective_stderr
        yield Check("Infinite medium", f"fluence at r = {radius}", answer, *found)


def _ball(radius):
    return f"((x - 30)^2 + (y - 30)^2 + (z - 30)^2 < {radius}^2)"


def _cube(labels, rows, beam, **medium):
    tissues = {n: dict(zip(("mua", "mus", "g"), row, strict=True)) for n, row in enumerate(rows, 1)}
    changes = {"medium": {"labels": labels, "tissues": tissues, **medium}, "objective": None}
    return rtegrad.load("cube60b", changes | {"initial.position": beam})


def spherebox():
    return _cube(
        f"1 + {_ball(10)}", [(0.002, 1, 0.01), (0.05, 5, 0.9)], [29.5, 29.5, 0], speed=218.83
    )


def sphshells():
    return _cube(f"1 + {_ball(25)} + {_ball(23)} + {_ball(10)}", SHELLS, [30, 30.1, 0], index=1.37)


def absorbed_share(scenario, particles):
    """Of the light that enters. A path's share is between 0 and 1, which bounds the error."""
    balance = rtegrad.simulate(scenario, particles=particles).balance
    share = balance["absorbed"] / (balance["initial"] - balance["specular"])
    return share, math.sqrt(share * (1 - share) / particles)


def cubes(effort) -> Iterator[Check]:
    """What MCX's own tests expect, and for sphshells what MCX-CL gives."""
    cases = {"cube60b": ("cube60b", 0.272), "spherebox": (spherebox(), 0.110)}
    for case, (scenario, answer) in (cases | {"sphshells": (sphshells(), 0.515)}).items():
        yield Check(case, "absorbed", answer, *absorbed_share(scenario, 1e6 * effort))


def mean_path(effort) -> Iterator[Check]:
    """A body under even, diffuse light holds a mean path of 4 V n^2 / S, however it scatters."""
    side, index = 2.0, 1.4
    for sigma in (0.5, 5):
        beam = {"kind": "beam", "position": [1, 1, 0], "size": [side, side], "aperture": 1}
        scenario = {
            "domain": {"bounds": [[0, side]] * 3, "cells": 1, "boundary": "vacuum"},
            "time": "steady",
            "medium": {"sigma": sigma, "anisotropy": 0.5, "index": index},
            "initial": beam,  # by symmetry, one face stands for all six
        }
        result = rtegrad.simulate(scenario, particles=1e6 * effort)
        found = (one.item() * side**3 for one in (result.fluence, result.fluence_stderr))
        yield Check(
            f"Evenly lit cube, sigma = {sigma}", "mean path", 4 * side * index**2 / 6, *found
        )


def fourier_transform(effort) -> Iterator[Check]:
    """The answer is from gates, in another run whose noise is in the standard error."""
    frequency, scenario = 0.08, slab_scenario(SLAB | {"sigma": 5}, 2, 1)
    pulse = rtegrad.load(scenario, {"time": {"final": 100}, "objective.gates": 5000})
    gated = rtegrad.simulate(pulse, particles=2e6 * effort, seed=1)
    times = (gated.gates[1:] + gated.gates[:-1]) / 2
    exact = gated.readings @ np.exp(-2j * math.pi * frequency * times)
    modulated = rtegrad.load(scenario, {"time": {"frequencies": [frequency]}})
    result = rtegrad.simulate(modulated, particles=2e6 * effort)
    for part in (np.real, np.imag):
        found = part(result.readings[1, 0]), result.readings_stderr[1, 0] * math.sqrt(2)
        yield Check(
            "A frequency against gates", f"transmitted, {part.__name__}", part(exact[1]), *found
        )


CASES = (half_space, refracting_slab, three_layers, infinite_medium, mean_path, fourier_transform)
