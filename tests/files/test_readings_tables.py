"""One table for all sources, as instruments and spreadsheets write it."""

import numpy as np
import pytest

import rtegrad

VALUES = np.arange(1.0, 13).reshape(2, 3, 2) / 2
ROWS = [(*place, VALUES[place]) for place in np.ndindex(VALUES.shape)]
MODULATED = {"time": {"frequencies": [0, 0.1]}, "objective.gates": 1}


def load(tmp_path, text, changes=None):
    (tmp_path / "data.csv").write_text(text, "utf-8")
    scenario = {
        "domain": {"bounds": [[0, 9], [0, 9]], "cells": 3, "boundary": "vacuum"},
        "time": {"final": 9},
        "medium": {"sigma": 1},
        "sources": [{"kind": "beam", "position": [x, 0]} for x in (2, 6)],
        "objective": {
            "kind": "detectors",
            "detectors": [{"position": [x, 9], "radius": 1} for x in (2, 4, 6)],
            "gates": 2,
            "target": {"file": tmp_path / "data.csv"},
        },
    }
    return rtegrad.load(scenario, changes)


def targets(scenario):
    each = (one.data for one in scenario._problem.experiments)
    return np.array(
        [np.where(one.weights * np.ones_like(one.target), one.target, np.nan) for one in each]
    )


def lines(form, rows=ROWS):
    return "".join(form(*row) + "\n" for row in rows)


@pytest.mark.parametrize(
    "text",
    [
        "source,detector,gate,value\n" + lines(lambda *row: "{},{},{},{}".format(*row)),
        lines(lambda *row: "{} {} {} {}".format(*row), ROWS[::-1]),
        "Counts\tGate\tDet\tSourceIndex\n"
        + lines(lambda s, d, g, v: f"{v}\t{g + 1}\t{d + 1}\t{s + 1}"),
        "Run 4\n\nsource;detector;gate;value;stderr\n"
        + lines(lambda s, d, g, v: f"{s};{d};{g};{v};0".replace(".", ",")),
        "# source,detector,gate,value\n" + lines(lambda *row: "{:e},{:e},{:e},{:e}".format(*row)),
        ",source,detector,gate,value\n" + lines(lambda s, d, g, v: f"{2 * v:.0f},{s},{d},{g},{v}"),
    ],
)
def test_each_form_gives_the_same_readings(tmp_path, text):
    scenario = load(tmp_path, text)
    np.testing.assert_array_equal(targets(scenario), VALUES)
    assert scenario.warnings == ()


@pytest.mark.parametrize("gap", [None, "", "NaN", "#N/A", "-"])
@pytest.mark.parametrize("row", [0, 5, 11])
def test_a_missing_reading_is_left_out_with_a_note(tmp_path, gap, row):
    rows = [(*one[:3], gap) if n == row else one for n, one in enumerate(ROWS)]
    text = lines(
        lambda *one: "{},{},{},{}".format(*one), [one for one in rows if one[3] is not None]
    )
    scenario, expected = load(tmp_path, f"source,detector,gate,value\n{text}"), VALUES.copy()
    expected.flat[row] = np.nan
    np.testing.assert_array_equal(targets(scenario), expected)
    assert any("1 of the channels' readings are missing" in note for note in scenario.notes)
    stored = rtegrad.simulate(scenario, particles=100, out=tmp_path, plots=False).folder
    np.testing.assert_array_equal(targets(rtegrad.load(stored)), expected)


def test_a_dead_first_source_does_not_shift_the_numbers(tmp_path):
    text = "source,detector,gate,value\n" + lines(lambda *row: "{},{},{},{}".format(*row), ROWS[6:])
    np.testing.assert_array_equal(targets(load(tmp_path, text)), [VALUES[0] * np.nan, VALUES[1]])
    assert "from 0 or 1" in load(tmp_path, "source,detector,gate,value\n1,1,1,5\n").warnings[0]


def test_a_matrix_may_have_a_row_for_each_source(tmp_path):
    found = targets(load(tmp_path, "1,2,3\n4,5,6\n", {"objective.gates": 1}))
    np.testing.assert_array_equal(found[..., 0], [[1, 2, 3], [4, 5, 6]])


@pytest.mark.parametrize(
    ("names", "parts"),
    [
        ("amplitude,phase", lambda v: (v, 0.5)),
        ("Amplitude (V),Phase (deg)", lambda v: (v, np.degrees(0.5))),
        ("real,imaginary", lambda v: (v * np.cos(0.5), -v * np.sin(0.5))),
    ],
)
def test_a_phase_is_a_delay(tmp_path, names, parts):
    text = lines(lambda s, d, f, v: "{},{},{},{},{}".format(s, d, f, *parts(v)))
    found = targets(load(tmp_path, f"source,detector,frequency,{names}\n{text}", MODULATED))
    np.testing.assert_allclose(found[..., 0] + 1j * found[..., 1], VALUES * np.exp(-0.5j))


@pytest.mark.parametrize("changes", [{}, MODULATED, {"objective.channels": [[0, 1], [1, 2]]}])
def test_exported_readings_are_a_target(tmp_path, changes):
    bare = load(tmp_path, "", changes | {"objective.target": None})
    result = rtegrad.simulate(bare, particles=2000, out=tmp_path, plots=False)
    (table,) = (one for one in rtegrad.export(result.folder, "csv") if one.name == "readings.csv")
    found = targets(load(tmp_path, table.read_text("utf-8"), changes))
    found = found[..., 0] + 1j * found[..., 1] if found.ndim > 3 else found
    np.testing.assert_allclose(found, result.readings)


@pytest.mark.parametrize(
    ("text", "changes", "words"),
    [
        ("source,detector,gate,value\n0,0,0,1\n0,0,0,2\n", {}, "lines 2 and 3 are for the same"),
        ("source,detector,gate,value\n0,0,0,1\n5,0,0,2\n", {}, "source = 5 on line 3"),
        ("source,detector,value\n0,0,1\n", {}, "add a column named gate"),
        ("source,detector,gate,value\n0,0,0,inf\n0,1,0,1\n", {}, "infinite"),
        ("source,detector,frequency,value\n0,0,0,1\n", MODULATED, "amplitude and phase"),
        ("source,detector,gate,amplitude,phase\n0,0,0,1,1\n", {}, "need time.frequencies"),
        ("source,detector,gate,value\n0,0,0,-1\n", {"objective.misfit": "poisson"}, "negative"),
        (
            "source,detector,gate,value\n0,0,0,-1\n",
            {"objective.misfit": "log"},
            "no reading is left",
        ),
        ("1\n2\n3\n", {"objective.gates": 1, "objective.gain": "free"}, "one reading"),
        ("1,2\n" * 3, {"objective.response": [[20, 1], [30, 1]]}, "one clock"),
        ("1,2\n" * 3, {"objective.baseline": {"window": [0, 1]}}, "Add recording"),
    ],
)
def test_a_fault_is_named(tmp_path, text, changes, words):
    with pytest.raises(rtegrad.InputError, match=words):
        load(tmp_path, text, changes)


def test_a_responses_unit_of_time_is_converted(tmp_path):
    (tmp_path / "irf.csv").write_text("time (ps),counts\n100,0\n200,5\n300,0\n")
    changes = {"units": {}, "objective.response": {"file": tmp_path / "irf.csv"}}
    response = load(tmp_path, "1,2\n" * 3, changes)._problem.experiments[0].measurement.response
    assert response.quantile(0.5) == pytest.approx(0.2)


@pytest.mark.parametrize(
    "text",
    [
        "Time [ps],Ch1,Ch2,Ch3\n15,0,0,0\n45,1,2,3\n",
        "detector,time_ps,counts\n" + lines(lambda s, d, g, v: f"{d},{30 * g},{v}", ROWS[:6]),
    ],
)
def test_times_that_fit_no_gates_are_called_so(tmp_path, text):
    with pytest.raises(rtegrad.InputError, match=r"times fit no gates.*0\.03 apart.*4\.5 wide"):
        load(tmp_path, text, {"units": {}})


def test_guessed_columns_are_called_so(tmp_path):
    with pytest.raises(rtegrad.InputError) as caught:
        load(tmp_path, "a,b,c,e\n15,0,0,0\n45,1,2,3\n")
    message = str(caught.value)
    assert "guessed to be source, detector, gate and value" in message and "not an index" in message
    assert "detector,gate,value" in message and "final/gates" in message
