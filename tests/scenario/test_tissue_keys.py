"""What the keys of tissue optics mean, and what is said when they are wrong."""

import numpy as np
import pytest

import rtegrad
from rtegrad import InputError
from rtegrad._scenario.bundled import bundled_names

pytestmark = pytest.mark.filterwarnings("error")

LAYERS = """\
units: {length: mm, time: ns}
domain: {bounds: [0, 4], cells: 4, boundary: vacuum}
time: steady
medium:
  labels: (x > 1) + (x > 3)
  n: 1.4
  tissues:
    1: {name: top, musp: 1, mua: 0.1, g: 0.9}
    2: {mus: 5, mua: 0.2, g: 0.5, n: 1.5}
sources:
  - {kind: beam, position: 1}
  - {kind: point, position: 2}
objective:
  kind: detectors
  detectors: [{position: 4, radius: 0.1}]
"""
PLAIN = {
    "domain": {"bounds": [0, 4], "cells": 4, "boundary": "vacuum"},
    "time": {"final": 1},
    "medium": {"sigma": 1},
    "initial": 1,
    "objective": {"kind": "linear", "weight": "x"},
}


@pytest.fixture
def layers(tmp_path):
    def load(changes=None, *edits):
        text = LAYERS
        for old, new in edits:
            text = text.replace(old, new)
        (tmp_path / "s.yaml").write_text(text)
        return rtegrad.load(tmp_path / "s.yaml", changes)

    return load


def faults(load, *arguments):
    with pytest.raises(InputError) as caught:
        load(*arguments)
    return [line.rpartition("s.yaml:")[2] for line in str(caught.value).splitlines()]


def test_tissues_fill_their_cells(layers):
    medium = layers()._problem.medium
    assert medium.sigma == pytest.approx([0, 10, 10, 5])
    assert medium.absorption == pytest.approx([0, 0.1, 0.1, 0.2])
    assert medium.index[1:] == pytest.approx([1.4, 1.4, 1.5])
    assert (medium.speed, medium.tissues) == (pytest.approx(299.792458), {1: "top", 2: "tissue 2"})
    other = layers({"units": {"length": "µm", "time": "ps"}})
    assert other._problem.medium.speed == pytest.approx(299.792458)


@pytest.mark.parametrize(
    ("changes", "sigma"),
    [
        ({"medium.mus": 3}, [0, 3, 3, 3]),
        ({"medium.musp": 1}, [0, 10, 10, 2]),
        ({"medium.sigma": np.arange(1, 5)}, [0, 2, 3, 4]),
        ({"medium.sigma.file": "sigma.npy"}, [0, 2, 3, 4]),
        ({"medium.tissues.1.sigma": 7}, [0, 7, 7, 5]),
        ({"medium.tissues[2].musp": 1}, [0, 10, 10, 2]),
        ({"medium.g": 0}, [0, 1, 1, 5]),
        ({"medium.labels": [2, 1, 0, 2]}, [5, 10, 0, 5]),
        ({"medium.labels": lambda x: 1 + (x > 2)}, [10, 10, 5, 5]),
        ({"medium.tissues": {n: {"mus": n} for n in np.unique([1, 2])}}, [0, 1, 1, 2]),
    ],
)
def test_overrides_of_a_labelled_medium(layers, tmp_path, changes, sigma):
    np.save(tmp_path / "sigma.npy", np.arange(1, 5))
    assert layers(changes).sigma == pytest.approx(sigma)
    assert rtegrad.load(layers(), changes).sigma == pytest.approx(sigma)


def test_the_truth_follows_the_medium_where_it_is_silent(layers):
    true = layers({"truth.tissues": {2: {"musp": 1}, 1: {"mua": 1}}})._truth.medium
    assert (true.sigma, true.absorption) == (
        pytest.approx([0, 10, 10, 2]),
        pytest.approx([0, 1, 1, 0.2]),
    )


def test_an_override_changes_the_kind_of_light(layers):
    modulated = rtegrad.load(layers({"time.final": 1}), {"time.frequencies": [0.1]})
    assert modulated._problem.frequencies == (0.1,)
    assert rtegrad.load(modulated, {"time.final": 2})._problem.final_time == 2


@pytest.mark.parametrize(
    ("changes", "start"),
    [
        ({"medium.tissues.2.mua": -1}, "medium.tissues.2.mua: -1 is negative"),
        ({"medium.tissues.2.absorption": -1}, "medium.tissues.2.absorption: -1 is negative"),
        ({"medium.tissues.2": {"mus": 1, "g": 1}}, "medium.tissues.2.g: 1 is too large"),
        ({"medium.n": "x - 2"}, "medium.n: -0.5 is too small"),
        ({"truth.musp": -1}, "truth.musp: the value is negative"),
        ({"truth.tissues.3.mua": 1}, "truth.tissues.3: medium.tissues has no such label"),
        ({"medium.labels": [0, 1.5, 1, 2]}, "medium.labels: the label at [1] is 1.5"),
        ({"sources.1.position": 0.5}, "sources.1.position: the point is in label 0"),
        ({"sources.1.kind": "laser"}, "sources.1.kind: 'laser' is not known"),
        ({"sources.0.aperture": 1.1}, "sources.0.aperture: a numerical aperture is at most"),
        ({"objective.gates": 2}, "objective.gates: only a pulse"),
        ({"time": "steady state"}, "time: 'steady state' is not a mapping. Write"),
    ],
)
def test_an_override_is_named_as_it_was_typed(layers, changes, start):
    (fault,) = faults(layers, changes)
    assert fault.startswith(f"option or argument: {start}")


def test_all_faults_are_listed_with_their_lines(layers):
    edits = [("mua: 0.1", "mua: -1"), ("mus: 5, ", ""), ("musp: 1, ", ""), ("(x > 3)", "2*(x > 3)")]
    found = faults(layers, None, *edits, ("position: 4", "position: 9"))
    assert sorted(": ".join(line.split(": ")[:2]) for line in found) == [
        "15: objective.detectors.0.position",
        "7: medium.tissues",
        "8: medium.tissues.1.mua",
        "8: medium.tissues.1.sigma",
        "9: medium.tissues.2.sigma",
    ]
    (fault,) = faults(layers, None, ("n: 1.4", "n: 1.4\n  index: 1.3"))
    assert fault.startswith("6: medium.n: it is another name for index")


def test_no_steady_state_is_listed_with_other_faults():
    changes = {"time": "steady", "domain.boundary": "mirror", "solver.seed": -1}
    assert sum("no steady state" in line for line in faults(rtegrad.load, PLAIN, changes)) == 1
    assert rtegrad.load(PLAIN, changes | {"solver.seed": 0, "medium.mua": 0.1})


@pytest.mark.parametrize("time", ["steady", "{final: 5}"])
def test_a_run_that_would_not_end_is_refused(layers, time):
    (fault,) = faults(layers, None, ("steady", time), ("mus: 5", "mus: 1e6"))
    assert fault.startswith("9: medium.tissues.2.mus: one cell is up to 1e+06 free paths wide")


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"medium.speed": 214}, "divided by the index again"),
        ({"medium.speed": 0.214, "units": None}, "divided by the index again"),
        ({"medium.speed": 0.3}, "light in vacuum has 299.792 mm/ns"),
        ({"time.frequencies": [1e8]}, "Check the unit"),
        ({"time.final": 5e-9}, "Check the unit"),
        ({"medium.tissues.1.mua": 1e6}, "medium.tissues.1.mua: one cell is up to 1e+06"),
        ({"sources.0.position": -30}, "far from any surface"),
        ({"objective.detectors.0.position": 2.6}, "further than a cell"),
    ],
)
def test_likely_mistakes_are_warned_of(layers, changes, words):
    (warning,) = layers(changes).warnings
    assert words in warning


def test_defaults_that_may_surprise_are_noted(layers):
    assert "[1] give no index, so theirs is 1" in layers({"medium.n": None}).notes[0]
    assert "periodic" in layers({"domain.boundary": None, "objective": None}).notes[0]


@pytest.mark.parametrize("name", bundled_names())
def test_bundled_scenarios_raise_no_alarm(name):
    scenario = rtegrad.load(name)
    assert not scenario.warnings
    assert name not in ("skin", "head", "cube60b") or not scenario.notes


@pytest.mark.parametrize("method", ["potd", "pdto", "fvm"])
@pytest.mark.parametrize(
    "changes",
    [
        {"time": "steady"},
        {"medium.n": 1.4},
        {"medium.outside_index": 1.4},
        {"medium.labels": "x > 1"},
        {"medium.g": "x / 10"},
        {"domain.boundary": ["mirror", "vacuum"]},
        {"objective": {"kind": "fluence", "target": 0}},
        {"initial": {"kind": "beam", "position": -1, "direction": 1}},
        {
            "objective": {
                "kind": "detectors",
                "detectors": {"position": 0, "radius": 1, "aperture": 0.5},
            }
        },
    ],
)
def test_other_methods_refuse_tissue_optics(method, changes):
    for job in (rtegrad.gradient, rtegrad.simulate):
        with pytest.raises(InputError, match=rf"{method} cannot .*\. Use the method coupled\.$"):
            job(rtegrad.load(PLAIN, changes), method=method)


def test_complex_targets(layers, tmp_path):
    def target(objective):
        scenario = layers({"time.frequencies": [0, 0.1]} | objective)
        for name, contents in scenario._files().items():
            (tmp_path / name).write_bytes(contents)
        assert rtegrad.load(tmp_path)._fingerprint() == scenario._fingerprint()
        return scenario._problem.experiments[0].data.target @ [1, 1j]

    readings = np.array([[1, 2 - 3j]])
    for given in (readings, readings[0], readings.tolist(), [["1", "2 - 3i"]]):
        assert target({"objective.target": given}) == pytest.approx(readings)
    with pytest.raises(InputError, match="Give complex numbers"):
        target({"objective.target": readings.real})
    fluence = np.arange(8).reshape(2, 4) * (1 + 2j)
    for given, meant in (
        (fluence, fluence),
        ([1, 2, 3, 4], [[1, 2, 3, 4]] * 2),
        (3, np.full((2, 4), 3)),
    ):
        found = target({"objective": {"kind": "fluence", "target": given}})
        assert pytest.approx(np.array(meant)) == found.T


def test_slips_of_units_are_doubted(layers):
    (late,) = layers({"time": {"final": 3000}}).warnings
    assert late.startswith("time.final") and "across the box" in late
    (dense,) = layers(None, ("musp: 1,", "musp: 16,")).warnings
    assert dense.startswith("medium.tissues.1.musp") and "per cm" in dense
    assert not layers({"time": {"final": 50}}, ("musp: 1,", "musp: 7,")).warnings
    assert not layers({"units.length": "cm"}, ("musp: 1,", "musp: 16,")).warnings


def test_tissues_with_no_index_get_a_note(layers):
    scenario = layers({"medium.n": None}, (", n: 1.5", ""))
    assert "refractive index" in scenario.notes[0] and not scenario.warnings
    assert not layers({"medium.n": 1}, (", n: 1.5", "")).notes


def test_the_reduced_scattering_in_the_wrong_place_or_spelling_has_a_remedy(layers):
    (unknown,) = faults(layers, {"optimize.unknowns": ["musp", "mua"]})
    assert "Write sigma or mus" in unknown
    (misspelt,) = faults(layers, None, ("musp:", "mu_sp:"))
    assert "Did you mean 'musp'?" in misspelt
