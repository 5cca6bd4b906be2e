"""Reading long tables of curves, as a whole `rtegrad check`."""

import json
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.report import table
from benchmarks.timing import whole_process

REPEATS = 3
SOURCES, DETECTORS = 10, 10
STYLES = {
    "Commas": lambda line: line,
    "Semicolons, decimal commas and a remark": lambda line: (
        line.replace(",", ";").replace(".", ",") + ";checked"
    ),
}


def write(folder, rows, style):
    """Returns the scenario, whose target has a row for each source, detector and gate."""
    gates, values = rows // (SOURCES * DETECTORS), np.random.default_rng(0).uniform(0, 1e4, rows)
    with (folder / "curves.csv").open("w") as file:
        print(style("source,detector,gate,value"), file=file)
        for place, value in zip(np.ndindex(SOURCES, DETECTORS, gates), values, strict=True):
            print(style("{},{},{},{:.4f}".format(*place, value)), file=file)
    scenario = {
        "domain": {"bounds": [[0, 50], [0, 20]], "cells": 4, "boundary": "vacuum"},
        "time": {"final": 100},
        "medium": {"sigma": 1},
        "sources": [{"kind": "beam", "position": [5 + 4 * n, 0]} for n in range(SOURCES)],
        "objective": {
            "kind": "detectors",
            "detectors": [{"position": [5 + 4 * n, 20], "radius": 1} for n in range(DETECTORS)],
            "gates": gates,
            "target": {"file": "curves.csv"},
        },
    }
    (folder / "scenario.yaml").write_text(json.dumps(scenario))
    return folder / "scenario.yaml"


def measure():
    rows = []
    for name, style in STYLES.items():
        seconds = []
        for count in (10**5, 10**6):
            with tempfile.TemporaryDirectory() as folder:
                line = f"check {write(Path(folder), count, style)}"
                runs = [whole_process(line) for _ in range(REPEATS)]
            seconds.append(min(run.seconds for run in runs))
        peak = max(run.megabytes for run in runs)
        rows.append([name, *(f"{own:.2g}" for own in seconds), f"{peak:.0f}"])
    header = ["`check` of a table with", "Seconds for 1e5 rows", "For 1e6 rows", "Peak MB for 1e6"]
    return {"tables": table(header, rows)}
