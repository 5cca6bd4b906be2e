"""`coupled` against the high-order finite volumes, in time and memory to 1%; and its two forms."""

from unittest import mock

import numpy as np

import rtegrad
from benchmarks.against_mcx import SHALLOW
from benchmarks.answers import displacement_scenario
from benchmarks.report import table
from benchmarks.timing import whole_process
from rtegrad._methods.coupled.from_source import FromSource
from rtegrad._methods.coupled.in_tissue import InTissue
from rtegrad._studies.reference import relative_distance

# Cheapest first: (order, refine, velocities).
SCHEMES = {
    2: [(3, 1, 8), (5, 1, 8), (5, 1, 16), (5, 1, 32), (5, 2, 32)],
    3: [(3, 1, 8), (5, 1, 8), (3, 1, 18), (5, 1, 18), (5, 1, 32), (5, 1, 50), (5, 2, 32)],
}


def fvm_settings(order, refine, velocities):
    return {"solver.fvm": {"order": order, "refine": refine, "velocities": velocities}}


def crossover():
    rows = []
    for name, cells, finest in (
        ("inverse_2d", 40, (5, 4, 64)),
        ("inverse_3d", 32, (5, 2, 72)),
        ("inverse_3d", 64, (5, 1, 128)),
    ):
        # With one step asked for, fvm takes the longest that is stable.
        scenario = rtegrad.load(
            name, {"domain.cells": cells, "time.step": 0.5, "solver.method": "fvm"}
        )
        exact = rtegrad.gradient(rtegrad.load(scenario, fvm_settings(*finest))).gradient
        for scheme in SCHEMES[exact.ndim]:
            found = rtegrad.gradient(rtegrad.load(scenario, fvm_settings(*scheme))).gradient
            if (error := relative_distance(found, exact)) < 0.01:
                break
        line = f"run {name} --set domain.cells={cells} --set time.step=0.5 --threads 1 --no-plots"
        keys = zip(("order", "refine", "velocities"), scheme, strict=True)
        flags = "".join(f" --set solver.fvm.{key}={value}" for key, value in keys)
        tolerance = 0.01 if exact.ndim == 2 else 0.06
        memories = [
            f"{whole_process(f'{line} {tail}').megabytes:.0f} MB"
            for tail in (f"--method fvm{flags}", f"--method coupled --tolerance {4 * tolerance}")
        ]
        exactly = rtegrad.gradient(rtegrad.load(scenario, fvm_settings(*scheme)), threads=1)
        rtegrad.gradient(scenario, method="coupled", particles=1e5)
        sampled = rtegrad.gradient(scenario, method="coupled", tolerance=tolerance, threads=1)
        seconds = sampled.cpu_seconds * (sampled.relative_stderr / 0.01) ** 2
        rows.append(
            [
                f"`{name}`, {cells}^{exact.ndim}",
                *(f"{exactly.cpu_seconds:.2g} s", memories[0], f"{seconds:.3g} s", memories[1]),
                f"{scheme}, {error:.2%}",
            ]
        )
    header = ["Scenario", "`fvm`", "Memory", "`coupled`", "Memory"]
    return table([*header, "`fvm`: (order, refine, velocities), error"], rows)


def forms():
    tissue = rtegrad.load("tomography_2d")._tree
    beam = {"initial": tissue["experiments"][0]["initial"], "experiments": None}
    detector = {"kind": "detectors", "detectors": [{"position": [-10, 5], "radius": 1}]}
    tissue = rtegrad.load("tomography_2d", beam | {"objective": detector})
    cases = {"`shallow` (optical size 5)": rtegrad.load(SHALLOW)}
    for anisotropy in (0, 0.9):
        for sigma in (0.02, 0.25, 1, 10):
            label = f"A beam and a small detector, g = {anisotropy} (optical size {20 * sigma:g})"
            medium = {"medium.sigma": sigma, "medium.anisotropy": anisotropy}
            cases[label] = rtegrad.load(tissue, medium)
    for sigma, anisotropy in ((3, 0), (100, 0), (3, 0.9), (100, 0.9)):
        label = f"Displacement in 2D, g = {anisotropy} (optical size {sigma})"
        cases[label] = rtegrad.load(displacement_scenario(2, sigma, anisotropy, 0, 1, cells=20))
    rows = []
    for label, scenario in cases.items():
        chosen, costs = rtegrad.gradient(scenario, particles=100).notes[-1], []
        for forked in (True, False):

            def form(problem, experiment, world, forked=forked):
                estimator = InTissue if world.is_tissue else FromSource
                return estimator(problem, experiment, world, np.full(world.sigma.size, forked))

            with mock.patch("rtegrad._methods.coupled.method.choose_form", form):
                plain = rtegrad.load(
                    scenario, {"medium.absorption": None, "truth": None, "optimize": None}
                )
                runs = [rtegrad.gradient(plain, particles=n, threads=1) for n in (100, 1e5)]
            costs.append(runs[1].cpu_seconds * np.sum(runs[1].gradient_stderr ** 2))
        rows.append(
            [label, f"{float(f'{costs[0] / costs[1]:.2g}'):,g}", chosen.split()[3].strip(",.")]
        )
    return table(["Case", "Cost of branching over that of the score", "`coupled` uses"], rows)


def measure():
    return {"forms": forms(), "crossover": crossover()}
