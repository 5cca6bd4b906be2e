"""What a window of a SNIRF file holds, however the file lists its gates, blocks and units."""

import tracemalloc

import h5py
import numpy as np
import pytest
from scipy.io import savemat

import rtegrad

NAMES = ("sourceIndex", "detectorIndex", "wavelengthIndex", "dataType", "dataTypeIndex")
PULSE = {"time": {"final": 1}}
COUNTS = PULSE | {"objective.misfit": "poisson", "objective.gain": "free"}
TWO_GATES = {"timeDelays": [0, 2e-10], "timeDelayWidths": [2e-10]}


@pytest.fixture(autouse=True)
def _in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(lists, *blocks, unit="s", data_units=None, **probe):
    """One channel. A list is a wavelength, a type and a parameter, and a block times and data."""
    with h5py.File("a.snirf", "w") as file:
        tags = {"LengthUnit": "mm", "TimeUnit": unit, "FrequencyUnit": "Hz"}
        places = {"sourcePos3D": [[0.0, 0, 0]], "detectorPos3D": [[20.0, 0, 0]]}
        for group, entries in (
            ("metaDataTags", tags),
            ("probe", places | {"wavelengths": [830]} | probe),
        ):
            for name, value in entries.items():
                file[f"nirs/{group}/{name}"] = value
        for number, (times, data) in enumerate(blocks, start=1):
            block = file.create_group(f"nirs/data{number}")
            block["time"], block["dataTimeSeries"] = times, np.array(data, float)
            for name, values in zip(
                NAMES, np.transpose([(1, 1, *own) for own in lists]), strict=True
            ):
                block[f"measurementLists/{name}"] = values
            if data_units:
                block["measurementLists/dataUnit"] = data_units


def load(changes=None, window=(0, 1), name="a.snirf"):
    scenario = {
        "units": {},
        "domain": {"bounds": [[-30, 30], [-30, 30], [0, 20]], "cells": 2, "boundary": "vacuum"},
        "time": "steady",
        "medium": {"sigma": 0.1, "absorption": 0.01},
        "recording": {"file": name, "wavelength": 830},
        "objective": {"target": {"window": list(window)}},
    }
    return rtegrad.load(scenario, changes)


def recorded(scenario, name="recorded"):
    comparison = scenario._problem.experiments[0].comparison
    return comparison.joined(getattr(comparison, name)).ravel()


def gates(*indices, wavelength=1):
    return [(wavelength, 201, index) for index in indices]


def test_counts_are_summed_and_other_readings_averaged():
    frames = np.random.default_rng(0).poisson([30, 5], (100, 2))
    write(gates(1, 2), (np.arange(100), frames), **TWO_GATES)
    np.testing.assert_allclose(recorded(load(COUNTS, (0, 99))), frames.sum(axis=0))
    np.testing.assert_allclose(recorded(load(PULSE, (0, 99))), frames.mean(axis=0))
    scenario = load(COUNTS | {"objective.baseline": {"window": [0, 9]}}, (50, 99))
    np.testing.assert_allclose(recorded(scenario), frames[50:].sum(axis=0))
    np.testing.assert_allclose(recorded(scenario, "baseline"), 5 * frames[:10].sum(axis=0))


def test_a_lost_sample_does_not_dent_a_curve_of_counts():
    write(gates(1, 2), ([0, 1, 2], [[4, 2], [np.nan, 2], [4, 2]]), **TWO_GATES)
    np.testing.assert_allclose(recorded(load(COUNTS, (0, 2))), [12, 6])


def test_the_first_of_two_blocks_is_read_unless_the_second_follows_it():
    write([(1, 1, 1)], ([0, 1, 2], [[1]] * 3), ([0, 1, 2], [[9]] * 3))
    scenario = load()
    assert recorded(scenario) == 1
    assert any("data2 repeats readings of /nirs/data1" in note for note in scenario.notes)
    write([(1, 1, 1)], ([0, 1, 2], [[1]] * 3), ([3, 4, 5], [[9]] * 3))
    assert [recorded(load(window=window)) for window in ((3, 5), (2, 3))] == [9, 5]


def test_indices_may_count_from_0():
    times = {"timeDelays": np.arange(4) * 2e-10, "timeDelayWidths": [2e-10] * 4}
    write(gates(0, 1, 2, 3), ([0], [[10, 20, 30, 40]]), **times)
    assert recorded(load(PULSE)).tolist() == [10, 20, 30, 40]
    write([(0, 1, 1), (1, 1, 1)], ([0], [[3, 7]]), wavelengths=[830, 690])
    assert recorded(load()) == 3
    write(gates(0, 1, 2), ([0], [[10, 20, 30]]), **TWO_GATES)
    with pytest.raises(rtegrad.InputError, match="gate 3, but the file lists 2"):
        load(PULSE)


@pytest.mark.parametrize(
    ("count", "stored"),
    [(256, lambda t: np.round(t, 14)), (256, lambda t: np.round(t, 12)), (1024, np.float32)],
)
def test_rounded_gates_follow_each_other(count, stored):
    edges = np.linspace(0, 12.5e-9, count + 1)
    times = {"timeDelays": stored(edges[:-1]), "timeDelayWidths": stored(np.diff(edges))}
    write(gates(*range(1, count + 1)), ([0], [np.arange(count)]), **times)
    scenario = load({"time": {"final": 12.5}})
    np.testing.assert_array_equal(recorded(scenario), np.arange(count))
    found = scenario._problem.experiments[0].measurement.gates
    np.testing.assert_allclose(found, edges * 1e9, atol=1e-3)


@pytest.mark.parametrize("shift", [0, 1e-10])
def test_each_wavelength_may_have_its_own_gates(shift):
    times = {"timeDelays": [shift, shift + 2e-10, 0, 2e-10], "timeDelayWidths": [2e-10] * 4}
    lists = gates(1, 2) + gates(3, 4, wavelength=2)
    write(lists, ([0], [[10, 20, 30, 40]]), wavelengths=[690, 830], **times)
    scenario = load(PULSE)
    assert recorded(scenario).tolist() == [30, 40]
    np.testing.assert_allclose(scenario._problem.experiments[0].measurement.gates, [0, 0.2, 0.4])


def test_gates_that_overlap_are_refused():
    write(gates(1, 2), ([0], [[1, 2]]), timeDelays=[0, 1e-10], timeDelayWidths=[2e-10])
    with pytest.raises(rtegrad.InputError, match="gates overlap"):
        load(PULSE)


def test_a_frequency_may_be_listed_for_each_wavelength():
    lists = [(number, kind, number) for number in (1, 2) for kind in (101, 102)]
    probe = {"wavelengths": [690, 830], "frequencies": [1e8, 1e8]}
    write(lists, ([0], [[2, 30, 3, 40]]), data_units=["V", "deg"] * 2, **probe)
    changes = {"time": {"frequencies": [0.1]}}
    np.testing.assert_allclose(recorded(load(changes)), 3 * np.exp(-1j * np.radians(40)))
    write(lists, ([0], [[2, 30, 3, 40]]), data_units=["dB", "deg"] * 2, **probe)
    with pytest.raises(rtegrad.InputError, match="decibels"):
        load(changes)


@pytest.mark.parametrize("unit", ["\N{GREEK SMALL LETTER MU}s", "\N{MICRO SIGN}s", "microseconds"])
def test_microseconds(unit):
    write([(1, 1, 1)], ([0, 1e6, 2e6], [[1], [3], [5]]), unit=unit)
    assert recorded(load()) == 2


def test_only_the_window_is_read_and_sizes_are_checked_first():
    def enlarge(name, shape):
        with h5py.File("a.snirf", "a") as file:
            del file[name]
            file.create_dataset(name, shape, float, chunks=(1000, 1)[: len(shape)], fillvalue=7)

    write([(1, 1, 1)], ([0, 0.1], [[1]] * 3))
    enlarge("nirs/data1/dataTimeSeries", (10**10, 1))
    tracemalloc.start()
    found, peak = recorded(load(window=(5000, 5001))), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found == 7 and peak < 2e7
    with pytest.raises(rtegrad.InputError, match="Choose a shorter window"):
        load(window=(0, 1e9))
    enlarge("nirs/probe/wavelengths", (10**10,))
    with pytest.raises(rtegrad.InputError, match="wavelengths has 10,000,000,000 entries"):
        load()


def test_a_file_that_changed_is_not_mixed_with_its_old_self():
    write([(1, 1, 1)], ([0, 1, 2], [[1], [3], [5]]))
    scenario = load()
    write([(1, 1, 1)], (np.arange(900), [[8]] * 900))
    assert recorded(rtegrad.load(scenario, {"solver.seed": 1})) == 2
    with pytest.raises(rtegrad.InputError, match="has changed"):
        rtegrad.load(scenario, {"objective.target": {"window": [1, 2]}})


def test_a_homer_file_is_named():
    savemat("a.nirs", {"d": np.ones((5, 2)), "t": np.arange(5), "SD": {"Lambda": [690, 830]}})
    with pytest.raises(rtegrad.InputError, match=r"a\.nirs: this is a Homer.*Nirs2Snirf"):
        load(name="a.nirs")
