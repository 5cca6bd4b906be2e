"""SNIRF files, written here with the liberties that makers take."""

import h5py
import numpy as np
import pytest

import rtegrad

SOURCES = np.array([[10.0, 20, 0], [50, 20, 0]])
DETECTORS = np.array([[x, 40.0, 0] for x in (10, 30, 50)])
PAIRS = [(0, 0), (0, 1), (1, 1), (1, 2), (1, 0), (0, 2)]  # twelve lists, so that 10 follows 9
WINDOWS = {"objective.target": {"window": [2, 3]}, "objective.baseline": {"window": [0, 1]}}


def level(source, detector):
    return 100.0 * (1 + source) + 10 * detector


def write(
    path, kinds=((1, 1),), unit="mm", size=1.0, loose=False, flat=False, listed=False, **probe
):
    """Each column is its level times its wavelength's index, plus the time and its parameter."""

    def scalar(value):
        return np.array([value], "S9" if isinstance(value, str) else float) if loose else value

    columns = [(*pair, w, *kind) for w in (1, 2) for pair in PAIRS for kind in kinds]
    with h5py.File(path, "w") as file:
        nirs = file.create_group("nirs1" if loose else "nirs")
        tags = {"LengthUnit": unit, "TimeUnit": "ms" if loose else "s", "FrequencyUnit": "MHz"}
        for name, value in tags.items():
            nirs[f"metaDataTags/{name}"] = scalar(value)
        for name, positions in (("source", SOURCES), ("detector", DETECTORS)):
            nirs[f"probe/{name}Pos{3 - flat}D"] = size * positions[:, : 3 - flat]
        for name, values in ({"wavelengths": [690, 830]} | probe).items():
            nirs[f"probe/{name}"] = values
        times = np.arange(5.0)
        nirs["data1/time"] = [0, 1000] if loose else times
        nirs["data1/dataTimeSeries"] = np.transpose(
            [
                level(s, d) * w + times + n - 1 if k != 102 else 0 * times + 30
                for s, d, w, k, n in columns
            ]
        )
        names = ("sourceIndex", "detectorIndex", "wavelengthIndex", "dataType", "dataTypeIndex")
        for name, values in zip(names, np.add(columns, [1, 1, 0, 0, 0]).T, strict=True):
            if listed:
                nirs[f"data1/measurementLists/{name}"] = values
            for number, value in enumerate(values * 1 if not listed else (), 1):
                nirs[f"data1/measurementList{number}/{name}"] = scalar(value)
    return path


def load(path, changes=None):
    scenario = {
        "units": {},
        "domain": {"bounds": [[0, 60], [0, 60], [0, 20]], "cells": [6, 6, 2], "boundary": "vacuum"},
        "time": "steady",
        "medium": {"sigma": 0.1, "absorption": 0.01},
        "recording": {"file": path, "wavelength": 830},
    }
    return rtegrad.load(scenario, changes)


def recorded(scenario):
    return np.array([one.comparison.recorded for one in scenario._problem.experiments])


@pytest.mark.parametrize(
    "style",
    [
        {},
        {"loose": True},
        {"listed": True},
        {"unit": "m", "size": 1e-3},
        {"unit": "cm", "size": 0.1, "flat": True},
    ],
)
def test_each_style_gives_the_probe_and_the_means(tmp_path, style):
    scenario = load(write(tmp_path / "a.snirf", **style), WINDOWS)
    experiments, levels = scenario._problem.experiments, np.fromfunction(level, (2, 3))
    np.testing.assert_allclose([one.source.position for one in experiments], SOURCES)
    np.testing.assert_allclose(experiments[0].measurement.detectors.positions, DETECTORS)
    np.testing.assert_allclose(recorded(scenario)[..., 0], 2 * levels + 2.5)
    np.testing.assert_allclose(experiments[1].comparison.baseline[:, 0], 2 * levels[1] + 0.5)


def test_a_stored_scenario_needs_no_file(tmp_path):
    path = write(tmp_path / "a.snirf")
    scenario = load(path, WINDOWS | {"objective.channels": {"max_distance": 30}})
    result = rtegrad.simulate(scenario, particles=1000, out=tmp_path, plots=False)
    path.unlink()
    assert np.isfinite(result.readings[..., 0]).tolist() == [
        [True, True, False],
        [False, True, True],
    ]
    np.testing.assert_array_equal(rtegrad.simulate(result.folder).readings, result.readings)


def test_amplitudes_and_phases_are_complex_readings(tmp_path):
    path = write(tmp_path / "a.snirf", [(101, 1), (102, 1)], frequencies=[110])
    scenario = load(path, WINDOWS | {"time": {"frequencies": [0.11]}})
    np.testing.assert_allclose(recorded(scenario)[0, 0, 0], 202.5 * np.array([0.75**0.5, -0.5]))
    with pytest.raises(rtegrad.InputError, match=r"no frequency of 0\.2.*0\.11"):
        load(path, WINDOWS | {"time": {"frequencies": [0.2]}})


def test_gates_come_from_the_file(tmp_path):
    times = {"timeDelays": [1e-9, 2e-9, 4e-9], "timeDelayWidths": [1e-9] * 3}
    path = write(tmp_path / "a.snirf", [(201, n) for n in (1, 2, 3)], **times)
    scenario = load(path, WINDOWS | {"time": {"final": 5}})
    np.testing.assert_allclose(scenario._problem.experiments[0].measurement.gates, [1, 2, 3, 4, 5])
    np.testing.assert_allclose(recorded(scenario)[0, 0], [202.5, 203.5, 0, 204.5])


def test_a_wrong_unit_and_another_frame_can_be_mended(tmp_path):
    changes = {
        "recording.length_unit": "cm",
        "recording.transform": [[0, 1, 0, 5], [1, 0, 0, 0], [0, 0, 1, 20]],
    }
    scenario = load(write(tmp_path / "a.snirf", size=0.1), changes)
    assert scenario._problem.experiments[1].source.position == pytest.approx((25, 50, 20))


@pytest.mark.parametrize(
    ("style", "changes", "words"),
    [
        ({"kinds": [(99999, 1)]}, WINDOWS, "processed data"),
        ({"kinds": [(301, 1)]}, WINDOWS, "moments in time"),
        (
            {},
            {"recording.wavelength": 760},
            "no readings at the wavelength 760 nm. It lists: 690, 830",
        ),
        ({}, {"recording.wavelength": None}, "has 690, 830 nm"),
        ({"size": 0.1}, {}, "implausible"),
        ({"unit": "unknown"}, {}, "no known unit of length"),
        ({"size": 2.5}, {}, "off the body"),
        ({}, {"objective.target": {"window": [9, 12]}}, "runs from 0 to 4 s"),
        ({}, {"initial": 1}, "the recording gives the optodes"),
    ],
)
def test_what_cannot_be_used_is_named(tmp_path, style, changes, words):
    with pytest.raises(rtegrad.InputError, match=words):
        load(write(tmp_path / "a.snirf", **style), changes)


def test_a_damaged_file_is_named(tmp_path):
    path = write(tmp_path / "a.snirf")
    path.write_bytes(path.read_bytes()[:3000])
    with pytest.raises(rtegrad.InputError, match=r"a\.snirf: the file is damaged"):
        load(path)
