"""rtegrad against MCX-CL in tissue, each on one thread, both reflecting and tallying the fluence.

The variable COLIN27 gives the path of MCX's mcxlab/examples/colin27_v3.mat.
"""

import json
import os
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import rtegrad
from benchmarks.against_mcx import load_peer, run_peer
from benchmarks.report import table, with_spread
from benchmarks.timing import timed, whole_process
from benchmarks.tissue_answers import SHELLS, sphshells

SEEDS = (1, 2, 3)
START_UP_PHOTONS = 100
WELL_LIT = 0.1  # the most noise, relative to the fluence, of a cell that is compared by itself
HEAD = [  # absorption, sigma, g and index
    (0.019, 7.8182, 0.89, 1.37),
    (0.019, 7.8182, 0.89, 1.37),
    (0.0004, 0.009, 0.89, 1.37),
    (0.02, 9, 0.89, 1.37),
    (0.08, 40.9, 0.84, 1.37),
    (0, 0, 0, 1),
]
HEAD_BEAM = ([75, 67.38, 167.5], [0.1636, 0.4569, -0.8743])


class Case(NamedTuple):
    name: str
    scenario: Any
    tissues: list
    beam: tuple
    peer_photons: int  # each side runs for several seconds
    photons: int


def head_scenario(path):
    cells, names = [181, 217, 181], ("mua", "mus", "g", "n")
    tissues = {n: dict(zip(names, row, strict=True)) for n, row in enumerate(HEAD, 1)}
    return {
        "units": {"length": "mm", "time": "ns"},
        "domain": {"bounds": [[0, n] for n in cells], "cells": cells, "boundary": "vacuum"},
        "time": {"final": 5},
        "medium": {"labels": {"file": str(Path(path).resolve())}, "tissues": tissues},
        "initial": {"kind": "beam", "position": HEAD_BEAM[0], "direction": HEAD_BEAM[1]},
    }


def given_head() -> dict[str, Any] | None:
    if path := os.environ.get("COLIN27"):
        return head_scenario(path)
    print("COLIN27 does not give the path of colin27_v3.mat, so the head is left out.")
    return None


def cases(head):
    cube, down = rtegrad.load("cube60b", {"objective": None}), [0, 0, 1]
    yield Case("cube60b", cube, [(0.005, 1, 0.01, 1.37)], ([29, 29, 0], down), 150_000, 10**6)
    shells = [(*row, 1.37) for row in SHELLS]
    yield Case("sphshells", sphshells(), shells, ([30, 30.1, 0], down), 30_000, 200_000)
    if head:
        yield Case("colin27", head, HEAD, HEAD_BEAM, 25_000, 300_000)


def peer_fluence(peer, case, labels, seed, photons):
    """For a unit of light that has entered, as its photons start inside the tissue."""
    position, direction = case.beam
    found = run_peer(
        peer,
        5e-9,
        vol=labels,
        prop=[[0, 0, 1, 1], *map(list, case.tissues)],
        srcpos=position,
        srcdir=(direction / np.linalg.norm(direction)).tolist(),
        isreflect=1,
        isspecular=0,
        issavedet=0,
        nphoton=photons,
        seed=seed,
    )
    return found["flux"][..., 0] / photons  # not normalized, it is weight times length


def compare(peer, case):
    """A row of each table."""
    first = rtegrad.simulate(case.scenario, fluence=True, particles=START_UP_PHOTONS).arrays
    absorption = first["absorption"]
    labels = np.asfortranarray(first.get("labels", np.ones(absorption.shape)), np.uint8)
    del first
    theirs, ours, variance = np.zeros((3, *labels.shape))
    rates = []
    for seed in SEEDS:
        peer_fluence(peer, case, labels, seed, START_UP_PHOTONS)  # a new seed is compiled anew
        start_up = timed(peer_fluence, peer, case, labels, seed, START_UP_PHOTONS)
        run = timed(peer_fluence, peer, case, labels, seed, case.peer_photons)
        theirs += run.result / len(SEEDS)
        loaded = rtegrad.load(
            case.scenario, {"solver.particles": case.photons, "solver.seed": seed}
        )
        job = timed(rtegrad.simulate, loaded, fluence=True, threads=1)
        scale = len(SEEDS) * (job.result.balance["initial"] - job.result.balance["specular"])
        ours += job.result.fluence / scale
        variance += (job.result.fluence_stderr / scale) ** 2
        peer_rate = case.peer_photons / (run.cpu_seconds - start_up.cpu_seconds)
        rates.append((peer_rate, case.photons / job.cpu_seconds))
        del loaded, job
    peer_rates, our_rates = np.transpose(rates)
    shown = (f"{float(f'{np.median(side):.3g}'):,.0f}" for side in (peer_rates, our_rates))
    speed = [case.name, *shown, with_spread(our_rates / peer_rates)]
    # Both sides tally the same track lengths, so one photon has the same variance on both.
    variance *= 1 + case.photons / case.peer_photons
    return speed, [case.name, *_agreement(theirs, ours, variance, absorption)]


def _agreement(theirs, ours, variance, absorption):
    """MCX-CL finds the fluence from the energy absorbed, so cells that absorb none are left out."""
    theirs, ours, variance, absorption = (
        one[absorption > 0] for one in (theirs, ours, variance, absorption)
    )
    norm, lit = np.linalg.norm(ours), variance < (WELL_LIT * ours) ** 2
    errors = np.sqrt(np.mean((theirs - ours)[lit] ** 2 / variance[lit]))
    return [
        f"{theirs @ absorption:.2%} and {ours @ absorption:.2%}",
        f"{np.linalg.norm(theirs - ours) / norm:.2%}",
        f"{np.sqrt(variance.sum()) / norm:.2%}",
        f"{errors:.2f}, in {lit.sum():,} cells",
    ]


def head_commands(head):
    rows = []
    for light, time in (("5 ns", head["time"]), ("steady", "steady")):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "colin27.yaml")
            text = json.dumps(head | {"time": time, "solver": {"particles": 100_000}})
            path.write_text(text, "utf-8")
            done = whole_process(f"simulate {path} --fluence --no-plots --threads 1")
        rows.append([light, f"{done.seconds:.1f}", f"{done.megabytes:,.0f}"])
    return table(
        ["`simulate --fluence --no-plots` on colin27, N = 1e5", "Seconds", "Peak MB"], rows
    )


def measure():
    peer = load_peer()
    if peer is None:
        print("pmcxcl is not installed, so MCX-CL is left out.")
        return {}
    head = given_head()
    speeds, agreements = zip(*(compare(peer, case) for case in cases(head)), strict=True)
    fluence = ["Difference of the fluences", "Noise of both", "Errors apart in well-lit cells"]
    tables = [
        table(["Case", "MCX-CL, photons/s", "rtegrad, photons/s", "Ratio"], speeds),
        table(["Case", "Absorbed in MCX-CL and rtegrad", *fluence], agreements),
        *([head_commands(head)] if head else []),
    ]
    return {"tissue": "\n\n".join(tables)}
