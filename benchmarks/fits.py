"""The bundled fits: their time and their accuracy, and whether standard errors are honest."""

import numpy as np

import rtegrad
from benchmarks.report import table
from benchmarks.timing import timed, whole_process

BALL, ADDED = np.array([38, 24, 14]), 0.02 * 4 / 3 * np.pi * 6**3
NOISE_SETS = 20


def slab_row():
    run = timed(rtegrad.optimize, "tomography_3d", threads=2)
    image, change = run.result, run.result.absorption - run.result.absorption_start
    apart = np.stack(np.meshgrid(image.x, image.y, image.z, indexing="ij"), axis=-1) - BALL
    core, near = change > change.max() / 2, np.linalg.norm(apart, axis=-1) < 14
    distance = np.linalg.norm(np.average(apart[core], 0, change[core]))
    found = f"centre {distance:.1f} mm off, integral {8 * change[near].sum() / ADDED - 1:+.0%}"
    return ["`tomography_3d`", found, f"{run.seconds:.0f}"]


def disc_row():
    """The first call makes the data, which the second finds kept."""
    rtegrad.optimize(rtegrad.load("tomography_2d", {"optimize.iterations": 1}))
    run = timed(rtegrad.optimize, "tomography_2d", threads=2)
    found = f"error {run.result.absorption_error:.0%} of the start's"
    return ["`tomography_2d`, without making its data", found, f"{run.seconds:.0f}"]


def layers_row():
    run = whole_process("optimize two_layer_fit --threads 2 --json")
    true = {"top": (0.008, 1.2), "bottom": (0.02, 0.7)}
    found = [
        f"{tissue} {name.replace('_', ' ')} "
        f"{values[name]:.3g} +- {values[f'{name}_stderr']:.1g} ({one:g})"
        for tissue, values in run.summary["fitted"].items()
        for name, one in zip(("absorption", "reduced_sigma"), true[tissue], strict=True)
    ]
    return ["`two_layer_fit`, with the truth in brackets", "; ".join(found), f"{run.seconds:.0f}"]


def spread_row():
    """A uniform medium under the rings of two_layer_fit, with counts drawn anew for each fit."""
    uniform = {"medium": {"musp": 1, "mua": 0.02, "g": 0, "n": 1.4}, "truth": None}
    bare = dict.fromkeys(f"objective.{key}" for key in ("target", "gain", "misfit"))
    curves = rtegrad.simulate(rtegrad.load("two_layer_fit", uniform | bare), particles=4e6, seed=99)
    fits = []
    for seed in range(NOISE_SETS):
        counts = np.random.default_rng(seed).poisson(curves.readings / 100)
        changes = uniform | {"objective.target": counts, "medium.musp": 0.7, "medium.mua": 0.03}
        scenario = rtegrad.load("two_layer_fit", changes)
        fits.append(timed(rtegrad.optimize, scenario, particles=4e4, seed=seed, threads=2))
    each, ratios = [one.result.fitted["medium"] for one in fits], []
    for name in ("absorption", "sigma"):
        spread = np.std([one[name] for one in each], ddof=1)
        ratios.append(f"{spread / np.mean([one[f'{name}_stderr'] for one in each]):.2f} in {name}")
    seconds = np.median([one.seconds for one in fits])
    return [
        "A uniform medium under the same rings",
        f"spread {' and '.join(ratios)}",
        f"{seconds:.1f}",
    ]


def measure():
    rows = [row() for row in (disc_row, slab_row, layers_row, spread_row)]
    return {"fits": table(["Scenario", "Result", "Seconds"], rows)}
