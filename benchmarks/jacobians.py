"""`jacobian` against MCX-CL's adjoint mode on one thread, and for a whole probe on a head.

The variable COLIN27 gives the path of MCX's mcxlab/examples/colin27_v3.mat.
"""

import json
import os
import tempfile
from pathlib import Path

import numpy as np
import yaml
from numpy.linalg import norm

import rtegrad
from benchmarks.against_mcx import load_peer, run_peer
from benchmarks.against_mcx_tissue import head_scenario
from benchmarks.report import table, with_spread
from benchmarks.timing import timed, whole_process
from rtegrad._scenario.bundled import bundled_text

GOAL = 0.05
SEEDS = range(1, 5)
PEER_PHOTONS, START_UP_PHOTONS = 100_000, 100


def peer_map(peer, seed, photons):
    """`channel`, whose lengths MCX-CL takes in cells. It shares the photons between the optodes."""
    found = run_peer(
        peer,
        2e-8,
        vol=np.ones((40, 30, 15), np.uint8),
        unitinmm=2,
        prop=[[0, 0, 1, 1], [0.01, 10, 0.9, 1.37]],
        srcpos=[12.5, 15, 0],
        srcdir=[0, 0, 1],
        detpos=[[27.5, 15, 0, 0.5]],
        detdir=[[0, 0, 1, 0]],
        outputtype="adjoint",
        isreflect=1,
        isnormalized=1,
        issavedet=0,
        nphoton=photons,
        seed=seed,
    )
    return np.array(found["jmua"], dtype=float).ravel()


def relative_spread(maps):
    """Of one map, against the norm of the true one, which the mean's own noise would inflate."""
    spread = norm(np.std(maps, axis=0, ddof=1))
    return spread / (norm(np.mean(maps, axis=0)) ** 2 - spread**2 / len(maps)) ** 0.5


def against_peer(peer):
    rtegrad.jacobian("channel", particles=100)
    theirs, seconds, ours = [], [], []
    for seed in SEEDS:
        peer_map(peer, seed, START_UP_PHOTONS)  # a new seed is compiled anew
        start_up = timed(peer_map, peer, seed, START_UP_PHOTONS)
        run = timed(peer_map, peer, seed, PEER_PHOTONS)
        theirs.append(run.result)
        seconds.append(run.cpu_seconds - start_up.cpu_seconds)
        ours.append(timed(rtegrad.jacobian, "channel", tolerance=GOAL, seed=seed, threads=1))
    needed = np.array(seconds) * (relative_spread(theirs) / GOAL) ** 2
    taken, results = np.array([one.cpu_seconds for one in ours]), [one.result for one in ours]
    readings = np.array([one.readings.item() for one in results])
    errors = np.array([one.readings_stderr.item() for one in results])
    spread = relative_spread([one.jacobian_absorption for one in results])
    paths = [-one.jacobian_absorption.sum() / one.readings.item() for one in results]
    rows = [
        [
            "MCX-CL: noise of the absorption map",
            f"{relative_spread(theirs):.0%} in {np.median(seconds):.0f} s",
        ],
        ["MCX-CL: seconds to 5%, scaled", with_spread(needed)],
        ["`--tolerance 0.05`: seconds", with_spread(taken)],
        ["Ratio", with_spread(needed / taken)],
        ["Noise of our absorption map, over seeds", f"{spread:.1%}"],
        [
            "Noise of our scattering map",
            f"{relative_spread([one.jacobian_sigma for one in results]):.1%}",
        ],
        [
            "Standard error of our reading",
            f"{np.max(errors / readings):.1%} at most",
        ],
        ["Mean reading, and mean path", f"{readings.mean():.4g}, {np.mean(paths):.1f} mm"],
    ]
    return table(["`channel`, on one thread", "Measured"], rows)


def probe_scenario(path):
    """A chessboard of 32 optodes over the crown, 17 mm apart."""
    scenario = head_scenario(path) | {"time": "steady"}
    labels = rtegrad.simulate(scenario, particles=1).labels
    del scenario["initial"]
    centre, optodes = np.array([90, 100, 90]), ([], [])
    for row, column in np.ndindex(4, 8):
        across, along = 0.2 * (row - 1.5), 0.2 * (column - 3.5)
        outward = np.array(
            [np.sin(across), np.cos(across) * np.sin(along), np.cos(across) * np.cos(along)]
        )
        points = (centre + np.arange(130)[:, None] * outward).clip(0, np.subtract(labels.shape, 1))
        last = np.flatnonzero(labels[tuple(points.astype(int).T)])[-1]
        optodes[(row + column) % 2].append((points[last] + outward).tolist())
    detectors = [{"position": one, "radius": 1.5} for one in optodes[1]]
    return scenario | {
        "sources": [{"kind": "beam", "position": one} for one in optodes[0]],
        "objective": {
            "kind": "detectors",
            "detectors": detectors,
            "channels": {"max_distance": 40},
        },
        "solver": {"coarsen": 2, "tolerance": 0.15},
    }


def whole_probe(path):
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "probe.yaml")
        file.write_text(json.dumps(probe_scenario(path)), "utf-8")
        done = whole_process(f"jacobian {file} --json --threads 2")
    summary = done.summary
    noise = f"{summary['relative_stderr']:.1%}"
    return table(
        [
            "`jacobian --tolerance 0.15`, two threads",
            "Channels",
            "Median noise",
            "Seconds",
            "Peak MB",
        ],
        [
            [
                "colin27",
                summary["channel_count"],
                noise,
                f"{done.seconds:.0f}",
                f"{done.megabytes:,.0f}",
            ]
        ],
    )


def against_optodes():
    """Every fourth, every other and then all optodes of tomography_3d, with all their pairs."""
    whole, rows = yaml.safe_load(bundled_text("tomography_3d")), []
    for stride in (16, 4, 2, 1):  # the first compiles
        detectors = whole["objective"]["detectors"][::stride]
        scenario = whole | {"sources": whole["sources"][::stride]}
        scenario["objective"] = {"kind": "detectors", "detectors": detectors}
        scenario["solver"] = {"particles": 3e4, "coarsen": 2}
        seconds, count = timed(rtegrad.jacobian, scenario, threads=1).cpu_seconds, len(detectors)
        rows.append([2 * count, count**2, f"{seconds:.1f}", f"{seconds / (2 * count):.2f}"])
    return table(["Optodes", "Channels", "Seconds", "For each optode"], rows[1:])


def measure():
    found = {"optodes": against_optodes()}
    if (peer := load_peer()) is None:
        print("pmcxcl is not installed, so MCX-CL is left out.")
    else:
        found["channel"] = against_peer(peer)
    if os.environ.get("COLIN27"):
        found["probe"] = whole_probe(os.environ["COLIN27"])
    else:
        print("COLIN27 does not give the path of colin27_v3.mat, so the head is left out.")
    return found
