"""Find how much of each channel's path lies in the brain, for a probe in a SNIRF file.

    python docs/examples/head_sensitivity.py [PROBE.snirf [WAVELENGTH]]

With no file, it writes a small probe of its own. The head is a hemisphere around the origin, with
its crown at z = 80 mm. A probe in other coordinates needs a `recording.transform`. For a real head,
delete "domain" and write "labels": {"file": "head.nii.gz"}.
"""

import sys
from pathlib import Path

import h5py
import numpy as np

import rtegrad

RADIUS = 80  # millimetres
HEAD = {
    "name": "head_sensitivity",
    "units": {"length": "mm", "time": "ns"},
    "domain": {
        "bounds": [[-82, 82], [-82, 82], [0, 82]],
        "cells": [82, 82, 41],
        "boundary": "vacuum",
    },
    "time": "steady",
    "medium": {
        "labels": " + ".join(f"(x^2 + y^2 + z^2 < {RADIUS - depth}^2)" for depth in (0, 10, 12)),
        "g": 0.9,
        "n": 1.37,
        "tissues": {  # round, plausible values per millimetre, and no one's measurements
            1: {"name": "scalp and skull", "musp": 0.9, "mua": 0.018},
            2: {"name": "spinal fluid", "musp": 0.25, "mua": 0.003},
            3: {"name": "brain", "musp": 1.0, "mua": 0.02},
        },
    },
}


def write_probe(path):
    """One source on the crown, and detectors 15, 25 and 35 mm from it along the scalp."""
    angles = np.array([0, 15, 25, 35]) / RADIUS
    optodes = RADIUS * np.column_stack([np.sin(angles), 0 * angles, np.cos(angles)])
    with h5py.File(path, "w") as file:  # only the entries that rtegrad reads
        file["nirs/metaDataTags/LengthUnit"] = "mm"
        file["nirs/metaDataTags/TimeUnit"] = "s"
        file["nirs/probe/wavelengths"] = [830.0]
        file["nirs/probe/sourcePos3D"] = optodes[:1]
        file["nirs/probe/detectorPos3D"] = optodes[1:]
        file["nirs/data1/time"] = [0.0]
        file["nirs/data1/dataTimeSeries"] = np.ones((1, 3))
        for number in (1, 2, 3):
            channel = file.create_group(f"nirs/data1/measurementList{number}")
            channel.update(sourceIndex=1, detectorIndex=number, wavelengthIndex=1, dataType=1)
    return path


def sensitivity(probe, wavelength=None, **options):
    """The file gives the sources, the detectors and the channels."""
    scenario = HEAD | {"recording": {"file": probe, "wavelength": wavelength}}
    return rtegrad.jacobian(scenario, **options)


def report(result):
    """A row for each channel. The brain has the last label, so its path is the last column."""
    yield "source  detector  distance (mm)  mean path (mm)  in the brain (mm)"
    for (source, detector), paths in zip(result.channels, result.path_lengths, strict=True):
        apart = result.detector_positions[source, detector] - result.source_position[source]
        distance = np.linalg.norm(apart)
        yield f"{source:6}  {detector:8}  {distance:13.1f}  {paths.sum():14.1f}  {paths[-1]:17.2f}"


if __name__ == "__main__":
    Path("outputs").mkdir(exist_ok=True)
    probe = sys.argv[1] if len(sys.argv) > 1 else write_probe("outputs/probe.snirf")
    wavelength = float(sys.argv[2]) if len(sys.argv) > 2 else None
    result = sensitivity(probe, wavelength, tolerance=0.1, out="outputs")
    print(*report(result), *result.warnings, sep="\n")
    rtegrad.export(result, "nifti")
    print(f"The figures and the volumes are in {result.folder}.")
