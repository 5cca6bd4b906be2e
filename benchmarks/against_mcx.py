"""rtegrad against MCX-CL, each on one thread. Needs pmcxcl and an OpenCL driver for the CPU."""

import contextlib
import ctypes
import importlib
import os

import numpy as np

import rtegrad
from benchmarks.report import table, with_spread
from benchmarks.timing import REPEATS, timed

LIGHT = 299.792458e9  # mm/s
PHOTONS = 400_000
SHALLOW = {
    "domain": {"bounds": [[0, 60]] * 3, "cells": 60, "boundary": "vacuum"},
    "time": {"final": 25},
    "medium": {"sigma": 0.2},
    "initial": {"kind": "point", "position": [30, 30, 5]},
    "objective": {"kind": "detectors", "detectors": [{"position": [30, 30, 0], "radius": 20}]},
}


def load_peer():
    os.environ["POCL_MAX_PTHREAD_COUNT"] = "1"
    try:
        ctypes.CDLL("libstdc++.so.6", mode=ctypes.RTLD_GLOBAL)  # or its kernel fails to build
        return importlib.import_module("pmcxcl")
    except (ImportError, OSError):
        return None


@contextlib.contextmanager
def silenced():
    saved = os.dup(1)
    with open(os.devnull, "w") as nowhere:  # noqa: PTH123
        os.dup2(nowhere.fileno(), 1)
        try:
            yield
        finally:
            ctypes.CDLL(None).fflush(None)
            os.dup2(saved, 1)
            os.close(saved)


def run_peer(peer, seconds, **settings):
    cube = {"vol": np.ones((60, 60, 60), np.uint8), "issrcfrom0": 1, "isreflect": 0, "seed": 1}
    gate = {"tstart": 0, "tend": seconds, "tstep": seconds, "isnormalized": 0, "nphoton": PHOTONS}
    with silenced():
        return peer.run(cube | gate | settings)


def peer_cube60(peer):
    beam = {"srcpos": [29, 29, 0], "srcdir": [0, 0, 1], "issavedet": 0}
    found = run_peer(peer, 5e-9, prop=[[0, 0, 1, 1], [0.005, 1, 0.01, 1.37]], **beam)
    return 0.005 * found["flux"].sum(dtype=float) / PHOTONS


def peer_shallow(peer, seed=1, photons=PHOTONS):
    """The share detected, and dJ/dsigma: collisions over sigma, less lengths, of those photons."""
    settings = {
        "prop": [[0, 0, 1, 1], [0, 0.2, 0, 1]],
        "srctype": "isotropic",
        "srcpos": [30, 30, 5],
        "srcdir": [0, 0, 1],
        "detpos": [[30, 30, 0, 20]],
        "maxdetphoton": photons,
        "nphoton": photons,
        "savedetflag": "dp",
    }
    found = run_peer(peer, 25 / LIGHT, seed=seed, issaveseed=1, issave2pt=0, **settings)
    in_time = found["detp"][1] <= 25
    replay = {"seed": found["seeds"][:, in_time], "detphotons": found["detp"][:, in_time]}
    collisions, lengths = (
        run_peer(peer, 25 / LIGHT, outputtype=kind, **settings | replay)["flux"].reshape(60, 60, 60)
        for kind in ("wp", "jacobian")
    )
    return in_time.sum() / photons, (collisions.astype(float) / 0.2 - lengths) / photons


def in_blocks(gradient, size=5):
    count = 60 // size
    return gradient.reshape(count, size, count, size, count, size).sum(axis=(1, 3, 5))


def measure():
    peer = load_peer()
    if peer is None:
        print("pmcxcl is not installed, so MCX-CL is left out.")
        return {}
    cube60 = rtegrad.load("cube60", {"objective": None, "solver.particles": PHOTONS})
    peer_cube60(peer), rtegrad.simulate(cube60)
    pairs = [
        (timed(peer_cube60, peer), timed(rtegrad.simulate, cube60, threads=1))
        for _ in range(REPEATS)
    ]
    theirs, ours = pairs[0]
    absorbed = f"absorbed: {theirs.result:.2%} and {ours.result.balance['absorbed']:.2%}"
    rows = [_row("cube60, forward", pairs, PHOTONS, 1.0, absorbed)]

    # One seed is timed, as a new one makes MCX-CL compile again. Its noise is from several.
    photons, shallow = 5 * PHOTONS, rtegrad.load(SHALLOW)
    shares, gradients = map(
        np.array, zip(*(peer_shallow(peer, n, photons) for n in range(1, 5)), strict=True)
    )
    rtegrad.gradient(shallow)
    pairs = [
        (
            timed(peer_shallow, peer, 1, photons),
            timed(rtegrad.gradient, shallow, threads=1, particles=photons),
        )
        for _ in range(REPEATS)
    ]
    ours = pairs[0][1].result
    variance_ratio = gradients.var(axis=0, ddof=1).sum() / np.sum(ours.gradient_stderr**2)
    detected = f"detected: {shares.mean():.2%} and {ours.objective:.2%}"
    rows.append(
        _row("`shallow`, to the same standard error", pairs, photons, variance_ratio, detected)
    )

    again = [rtegrad.gradient(shallow, particles=photons, seed=n).gradient for n in range(1, 5)]
    agreement = []
    for size in (1, 5):
        sides = [np.array([in_blocks(one, size) for one in side]) for side in (gradients, again)]
        norm = np.linalg.norm(sides[1].mean(axis=0))
        apart = np.linalg.norm(sides[0].mean(axis=0) - sides[1].mean(axis=0)) / norm
        noise = np.sqrt(sum(side.var(axis=0, ddof=1).sum() / len(side) for side in sides)) / norm
        agreement.append([f"{size} mm", f"{apart:.2%}", f"{noise:.2%}"])
    header = ["Work", "MCX-CL, photons/s", "rtegrad, photons/s", "Ratio", "MCX-CL and rtegrad"]
    return {
        "mcx": table(header, rows)
        + "\n\n"
        + table(
            ["`shallow` gradient, summed over cubes of", "Difference", "Noise of both"], agreement
        )
    }


def _row(work, pairs, photons, variance_ratio, remark):
    theirs, ours = np.array([[run.cpu_seconds for run in pair] for pair in pairs]).T
    rates = (f"{float(f'{photons / np.median(times):.3g}'):,.0f}" for times in (theirs, ours))
    return [work, *rates, with_spread(variance_ratio * theirs / ours), remark]
