"""Where the probe of a SNIRF file is put on a labelled body."""

import h5py
import numpy as np
import pytest

import rtegrad

DOME = "x^2 + y^2 + z^2 < 900"


def probe_on(tmp_path, labels, source, detector, changes=None):
    with h5py.File(path := tmp_path / "probe.snirf", "w") as file:
        for name, unit in (("Length", "mm"), ("Time", "s"), ("Frequency", "MHz")):
            file[f"nirs/metaDataTags/{name}Unit"] = unit
        file[f"nirs/probe/sourcePos{len(source)}D"] = np.array([source], float)
        file[f"nirs/probe/detectorPos{len(source)}D"] = np.array([detector], float)
        file["nirs/probe/wavelengths"] = [830.0]
        file["nirs/data1/time"], file["nirs/data1/dataTimeSeries"] = [0.0, 1.0], np.ones((2, 1))
        for name in (
            "sourceIndex",
            "detectorIndex",
            "wavelengthIndex",
            "dataType",
            "dataTypeIndex",
        ):
            file[f"nirs/data1/measurementList1/{name}"] = 1
    bounds = [[-32, 32], [-32, 32], [0, 32]]
    scenario = {
        "units": {},
        "domain": {"bounds": bounds, "cells": [32, 32, 16], "boundary": "vacuum"},
        "time": "steady",
        "medium": {"labels": labels, "sigma": 1, "index": 1.4},
        "recording": {"file": path},
    }
    (experiment,) = rtegrad.load(scenario, changes)._problem.experiments
    return experiment.source, experiment.measurement.detectors.positions[0]


def test_a_probe_above_a_head_comes_down_along_the_normals(tmp_path):
    normals = np.array([[2, -3, 6], [-4, 1, 8]]) / [[7], [9]]
    source, detector = probe_on(tmp_path, DOME, *(33 * normals))
    for found, normal in zip((source.position, detector), normals, strict=True):
        assert np.linalg.norm(np.cross(found, normal)) < 0.3
    assert source.direction == pytest.approx(-normals[0], abs=0.05)


@pytest.mark.parametrize("labels", [DOME, f"({DOME})*(z > 2)"])
def test_a_flat_probe_is_not_laid_on_the_cut_base_of_a_head(tmp_path, labels):
    with pytest.raises(rtegrad.InputError, match=r"only 2D positions.*recording\.transform"):
        probe_on(tmp_path, labels, [-10, 0], [10, 0])
    placed = {"recording.transform": np.eye(3, 4).tolist()}
    assert probe_on(tmp_path, labels, [-10, 0], [10, 0], placed)[0].direction == (0, 0, 1)


@pytest.mark.parametrize("labels", ["z > 2", "(x^2 + y^2 < 900)*(2 < z < 20)"])
def test_a_flat_probe_lies_on_a_slab(tmp_path, labels):
    source, detector = probe_on(tmp_path, labels, [-10, 0], [10, 0])
    assert (source.position, detector.tolist()) == ((-10, 0, 2), [10, 0, 2])
