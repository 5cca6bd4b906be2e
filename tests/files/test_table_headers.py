"""The header decides what a table's rows and columns are, and in which units."""

import tracemalloc
from pathlib import Path

import numpy as np
import openpyxl
import pytest

import rtegrad
from rtegrad._files.tables.reader import text_contents

NAN = np.nan
PULSE = {"time": {"final": 2}, "objective.gates": 4}
MODULATED = {"time": {"frequencies": [0.1]}}
CURVES = [[1, 2, 3, 4], [5, 6, 7, 8]]
PICOHARP = (
    "#PicoHarp 300  Histogram Data\n#channels per curve\n{}\n#display curve no.\n0\n"
    "#memory block no.\n0\n#ns/channel\n{}\n#counts\n{}\n"
)
BLOCK = "*BLOCK {} Decay  ( Time[ns]  No_of_photons )\n0.25 {}\n0.75 {}\n1.25 {}\n1.75 {}\n*END\n"


@pytest.fixture(autouse=True)
def _in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def load(text, detectors=2, changes=None, sources=1, key=None, name="data.csv", use="target"):
    """Detectors lie 5, 10 and 15 mm from the first source, and each source is 1 mm further."""
    if text is not None:
        Path(name).write_text(text, "utf-8")
    scenario = {
        "units": {"length": "mm", "time": "ns"},
        "domain": {"bounds": [[-20, 20], [0, 10]], "cells": 2, "boundary": "vacuum"},
        "time": "steady",
        "medium": {"sigma": 1, "absorption": 0.01},
        "sources": [{"kind": "beam", "position": [-n, 0]} for n in range(sources)],
        "objective": {
            "kind": "detectors",
            "detectors": [{"position": [5 + 5 * n, 0], "radius": 1} for n in range(detectors)],
            use: {"file": name, "key": key},
        },
    }
    return rtegrad.load(scenario, changes)


def recorded(scenario):
    each = (experiment.comparison for experiment in scenario._problem.experiments)
    return np.squeeze([own.joined(np.where(own.present, own.recorded, NAN)) for own in each])


def assert_reads(scenario, expected, warning=None):
    np.testing.assert_allclose(recorded(scenario), expected)
    assert [warning in own for own in scenario.warnings] == ([True] if warning else [])


def curves(header, times, form="{0},{1},{2}"):
    return "\n".join([header, *map(form.format, times, *CURVES)])


@pytest.mark.parametrize(
    "text",
    [
        curves("time,det1,det2", [0, 0.5, 1, 1.5]),
        curves("Time [ps],near,far", [250, 750, 1250, 1750]),
        curves("t / ns,D1,D0", [0.5, 1, 1.5, 2], "{0},{2},{1}"),
        curves("ch2,ch1,TimePs", [0, 500, 1000, 1500], "{2},{1},{0}"),
        curves("time,10 mm,0.5 cm\n\N{MICRO SIGN}s,,", [0, 5e-4, 1e-3, 15e-4], "{0},{2},{1}"),
        curves("time in sec det 1 det 2", [0, 5e-10, 1e-9, 15e-10], "{0} {1} {2}"),
        curves("Zeit (ps);A;B", ["0,0", "500,0", "1.000,0", "1.500,0"], "{0};{1};{2}"),
        curves(",D2,D1\ngate,counts,counts", [1, 2, 3, 4], "{0},{2},{1}"),
        curves("time,10,5", [0, 0.5, 1, 1.5], "{0},{2},{1}"),
        "detector\\time (ps),750,250,1250,1750\n1,2,1,3,4\n2,6,5,7,8",
        "distance,gate 0,gate 1,gate 2,gate 3\n10,5,6,7,8\n5,1,2,3,4",
        "detector,time,value\n"
        + "".join(f"{d},{g / 2},{CURVES[d][g]}\n" for g in (3, 1, 0, 2) for d in (0, 1)),
        "  Title : phantom\n\n" + BLOCK.format(1, *CURVES[0]) + BLOCK.format(2, *CURVES[1]),
        PICOHARP.format(6, "0,5\t0,5\t", "1\t5\t\n2\t6\t\n3\t7\t\n4\t8\t\n0\t0\t\n0\t0\t"),
    ],
    ids=range(14),
)
def test_curves_are_placed_by_their_times_and_labels(text):
    assert_reads(load(text, 2, PULSE), CURVES)


@pytest.mark.parametrize(
    ("name", "text", "expected"),
    [
        ("bh.asc", "  Title : a\n  Contents : \n\n" + BLOCK.format(1, 1, 20, 3, 1), [1, 20, 3, 1]),
        ("pico.dat", PICOHARP.format(4, 0.5, "1\n30\n9\n2"), [1, 30, 9, 2]),
    ],
)
def test_an_instruments_file_is_a_target_or_a_response(name, text, expected):
    assert_reads(load(text, 1, PULSE, name=name), expected)
    scenario = load(text, 1, PULSE, name=name, use="response")
    response = scenario._problem.experiments[0].measurement.response
    np.testing.assert_allclose(
        [response.times, response.values], [np.arange(0.25, 2, 0.5), expected]
    )


@pytest.mark.parametrize(
    ("text", "key"),
    [
        ("distance (mm),reflectance\n5,0.1\n10,0.01\n15,0.001", None),
        ("distance (mm),reflectance\n15,0.001\n10,0.01\n5,0.1", "reflectance"),
        ("rho_cm,R (%),T\n1.5,0.1,7\n0.5,10,7\n1,1,7", "R"),
        ("r,R\n10,0.01\n5,0.1\n15,0.001", None),
        ("Abstand [m],value,stderr\n0.01,0.01,1\n0.005,0.1,1\n0.015,0.001,1", None),
        ("detector,rho\nD3,0.001\nD1,0.1\nD2,0.01", None),
    ],
)
def test_distances_place_their_rows(text, key):
    assert_reads(load(text, 3, key=key), [0.1, 0.01, 0.001])


@pytest.mark.parametrize(
    "text",
    [
        ",S1,S2\nD1,11,21\nD2,12,22",
        "D1 D2\nS2 21 22\nS1 11 12",
        "detector\\source,0,1\n0,11,21\n1,12,22",
        "receiver,emitter,value\n1,1,11\n2,1,12\n1,2,21\n2,2,22",
        "S2-D1,S1-D1,S1-D2,S2-D2\n21,11,12,22",
        "channel,value\nS2_D1,21\nS1_D1,11\nS1_D2,12\nS2_D2,22",
        ",source A,source B\ndetector A,11,21\ndetector B,12,22",
        "distance,value\n5,11\n6,21\n10,12\n11,22",
        "source,distance,value\n0,5,11\n1,6,21\n0,10,12\n1,11,22",
    ],
    ids=range(9),
)
def test_sources_and_detectors_are_as_labelled(text):
    assert_reads(load(text, 2, sources=2), [[11, 12], [21, 22]])


def test_rings_are_at_their_radii():
    rings = [{"position": [0, 0], "inner_radius": r, "radius": r + 2} for r in (2, 4)]
    assert_reads(load("distance,value\n5,7\n3,9", 2, {"objective.detectors": rings}), [9, 7])


@pytest.mark.parametrize(
    "text",
    [
        "detector amplitude phase (deg)\n0 1 3\n1 0.1 6",
        "detector,amplitude,phase\n,V,deg\n0,1,3\n1,0.1,6",
        "# det amp phase\n# - V \N{DEGREE SIGN}\n0 1 3\n1 0.1 6",
        "distance,frequency (MHz),amplitude,phase delay in degrees\n10,100,0.1,6\n5,100,1,3",
        "frequency,amp D2,phase_deg D2,amp D1,phase_deg D1\n0.1,0.1,6,1,3",
    ],
    ids=range(5),
)
def test_a_phase_is_in_its_headers_unit(text):
    assert_reads(load(text, 2, MODULATED), np.array([1, 0.1]) * np.exp(-1j * np.radians([3, 6])))


@pytest.mark.parametrize(
    ("header", "unit", "form"),
    [
        ("time (s) counts", 1e-9, "{0} {1}"),
        ("Zeit/s,counts", 1e-9, "{0},{1}"),
        ("time (ps shifted),counts", 1e3, "{0},{1}"),
        ("time (sec),counts", 1e-9, "{0},{1}"),
        ("counts;t [\N{GREEK SMALL LETTER MU}s]", 1e-3, "{1};{0}"),
        ("time,counts\nps,-", 1e3, "{0},{1}"),
        ("# time [ps] photon counts", 1e3, "{0} {1}"),
        ("Time (picoseconds),IRF,remark", 1e3, "{0},{1},fine"),
    ],
)
def test_a_response_is_in_its_headers_unit(header, unit, form):
    rows = [form.format(time * unit, value) for time, value in ((0.1, 0), (0.2, 1), (0.3, 0))]
    scenario = load("\n".join([header, *rows]), 1, PULSE, use="response")
    response = scenario._problem.experiments[0].measurement.response
    np.testing.assert_allclose([response.times, response.values], [[0.1, 0.2, 0.3], [0, 1, 0]])
    assert scenario.warnings == ()


@pytest.mark.parametrize(
    ("text", "expected", "warning"),
    [
        ("detector,gate,value\n1,1,11\n1,2,12", [NAN, 11, 12, NAN], "gate counts from 0 or 1"),
        ("detector,gate,value\n1,0,\n1,1,11\n1,2,12", [NAN, 11, 12, NAN], None),
        ("detector,gate,value\n0,3,11\n0,4,12", [NAN, NAN, 11, 12], None),
        ("gate,time,value\n1,0.25,11\n2,0.75,12", [11, 12, NAN, NAN], None),
        ("gate,time,value\n0,1.25,11\n1,1.75,12", [11, 12, NAN, NAN], "does not fit the gate"),
        ("time,value\n0.5,11\n1,12", [NAN, 11, 12, NAN], "starts or their ends"),
        ("end,value\n0.5,11\n1,12", [11, 12, NAN, NAN], None),
        ("time,value\n0.25,11\n1.25,12", [11, NAN, 12, NAN], "1 apart"),
        ("time,value\n0.3,1\n0.8,2\n1.3,3\n1.8,4", [1, 2, 3, 4], "10% of a gate"),
        ("time,value\n1.25,1\n1.75,2\n2.25,3", [NAN, NAN, 1, 2], "outside the gates"),
        ("# times in ps\ntime,value\n0,1\n0.5,2", [1, 2, NAN, NAN], "mentions ps"),
        ("gate;value\n0;1.125\n1;2.125", [1.125, 2.125, NAN, NAN], "decimals or thousands"),
        (PICOHARP.format(4, 0.5, "1\n2\n3"), [1, 2, 3, NAN], "header says 4"),
    ],
    ids=range(13),
)
def test_what_stays_open_is_warned_of(text, expected, warning):
    assert_reads(load(text, 1, PULSE), expected, warning)


def test_unknown_names_are_warned_of():
    text = "a,b,value\n0,0,11\n0,1,12\n1,0,21\n1,1,22"
    assert_reads(load(text, 2, sources=2), [[11, 12], [21, 22]], "source, detector and value")
    assert_reads(load("pos,R\n15,1\n10,2\n5,3", 3, key="R"), [1, 2, 3], "'pos' is not read")
    assert_reads(load("pos,R\n10,1\n5,2", 2, key="R"), [1, 2], "'pos' is not read")


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        ("detector,amplitude (dB),phase (deg)\n0,60,10\n1,40,20", {"changes": MODULATED}, "decib"),
        ("detector,amplitude,phase (gon)\n0,6,1\n1,4,2", {"changes": MODULATED}, "unit of angle"),
        ("detector,power (dB re 1 V)\n0,-1\n1,-2", {}, "decibels"),
        ("time [10 ps],counts\n0,1\n1,2", {"changes": PULSE, "use": "response"}, "not known"),
        ("detector,log10(R)\n0,-1\n1,-2", {}, "a logarithm"),
        ("time (ns),counts\n3,1\n5,2\n7,3\n9,4", {"changes": PULSE, "key": "counts"}, "no gates"),
        ("time,a,b\n0,1,1\n500,2,2\n1000,3,3\n1500,4,4", {"changes": PULSE}, "fit no gates"),
        ("time,counts,fit\n0,1,1\n0.5,2,2", {"changes": PULSE}, "Add key"),
        ("time,counts\n0,1\n1,2", {"key": "counts"}, "only a pulse has gates"),
        ("distance,value\n5,1\n12,2", {}, "distance = 12 on line 3 is that of no detector"),
        ("distance,value\n10,1", {"sources": 6}, "several channels"),
        ("detector,mean,max\n0,1,2\n1,3,4", {"sources": 2}, "Add key"),
        ("wavelength,detector,value\n690,0,1\n830,1,2", {}, "several wavelengths"),
        ("detector;value\n0;1.520\n1;987", {}, "decimals or thousands"),
        ("bin,counts\n0,1\n1,2", {"changes": PULSE, "use": "response"}, "is no time"),
        (PICOHARP.format(8, 0.25, "1\n" * 8), {"changes": PULSE, "detectors": 1}, "0.25 apart"),
        (BLOCK.format(1, 1, 2, 3, 4)[:-6], {"changes": PULSE, "detectors": 1}, "cut short"),
        ("", {"name": "data.xlsx"}, "damaged"),
        ("", {"name": "data.xls"}, "Save it as .xlsx"),
        ("", {}, r"no rows of numbers.*Expected shape \(2, 1\)"),
    ],
    ids=range(20),
)
def test_what_cannot_be_placed_is_refused(text, options, words):
    with pytest.raises(rtegrad.InputError, match=rf"objective\.\w+: data\.\w+: .*{words}"):
        load(text, **options)


def test_cells_take_their_headers_units():
    text = "x (cm),y (cm),mus (1/cm)\n-1,0.25,10\n-1,0.75,20\n1,0.25,30\n1,0.75,40"
    changes = {"objective.target": None, "medium.sigma": {"file": "data.csv"}}
    np.testing.assert_allclose(load(text, 1, changes).sigma, [[1, 2], [3, 4]])


def test_a_workbook_is_read_by_its_sheets():
    book = openpyxl.Workbook()
    book.active.append(["Measured in the dark"])
    first = book.create_sheet("Phantom A")
    for row in [[], [None, "time (ns)", "det1", "det2"], [None, 0.25, 1.125, "5,5"]]:
        first.append(row)
    for time, near, far in zip((0.75, 1.25, 1.75), (2, 3, 4), (6, 7, None), strict=True):
        first.append([None, time, near, far])
    book.save("data.xlsx")
    expected = [[1.125, 2, 3, 4], [5.5, 6, 7, NAN]]
    assert_reads(load(None, 2, PULSE, name="data.xlsx"), expected)
    book.create_sheet("B").append([9, 8, 7, 6])
    book.save("data.xlsx")
    with pytest.raises(rtegrad.InputError, match=r"several sheets.*Phantom A"):
        load(None, 2, PULSE, name="data.xlsx")
    assert_reads(load(None, 1, PULSE, name="data.xlsx", key="B"), [9, 8, 7, 6])
    assert_reads(load(None, 1, PULSE, name="data.xlsx", key="Phantom A.det1"), expected[0])


def test_a_long_table_takes_little_memory_and_keeps_its_lines():
    rows = [f"{s},{d},{g},{s + d + g}.5" for s, d, g in np.ndindex(5, 3, 4000)]
    changes = PULSE | {"objective.gates": 4000}
    text = "\n".join(["source,detector,gate,value", *rows])
    tracemalloc.start()
    text_contents(text, None)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_reads(load(text, 3, changes, sources=5), np.indices((5, 3, 4000)).sum(axis=0) + 0.5)
    assert peak < 120 * len(rows)
    with pytest.raises(rtegrad.InputError, match="'x' on line 60001 is not a number"):
        load(text.removesuffix("4005.5") + "x", 3, changes, sources=5)


def test_too_many_readings_are_refused_before_they_are_stored(monkeypatch):
    monkeypatch.setattr("rtegrad._sampling.machine.memory_available", lambda: 2**27)
    with pytest.raises(rtegrad.InputError, match="40 sources by 3 detectors by 10,000 gates"):
        load("never read", 3, PULSE | {"objective.gates": 10_000, "sources": [1] * 40})
