"""Figures and tables of tissue optics show the right numbers, and no noise."""

import tracemalloc

import numpy as np
import pytest
from matplotlib.colors import LogNorm

import rtegrad
from rtegrad._report.channels import channels_of, rising_delay
from rtegrad._report.figures import figures_of
from rtegrad._report.tables import further_tables, show_result
from rtegrad._results.result import Result
from tests.support import beamed, shows_data, slow

MODULATED = {"frequencies": [0, 0.5]}
NAMES = {"1": "skin", "2": "$fat_$"}


def layers(dimension, time, changes=None):
    depth = "xyz"[dimension - 1]

    def on_top(x):
        return [*[x, 0][: dimension - 1], 0]

    tissues = {int(n): {"name": name, "sigma": 1, "absorption": 0.05} for n, name in NAMES.items()}
    scenario = {
        "units": {"length": "mm", "time": "ns"},
        "domain": {
            "bounds": [*[[-8, 8], [-6, 6]][: dimension - 1], [0, 6]],
            "cells": [*[8, 5][: dimension - 1], 6],
            "boundary": "vacuum",
        },
        "time": time,
        "medium": {"labels": f"({depth} < 5) * (1 + ({depth} > 2))", "tissues": tissues},
        "sources": [{"kind": "beam", "position": on_top(x)} for x in (-3, 1)],
        "objective": {"kind": "detectors", "detectors": [{"position": on_top(3), "radius": 1}]},
        "solver": {"particles": 1e4},
    }
    return rtegrad.load(scenario, changes)


def made_up(cells, **arrays):
    bounds = np.array([[0.0, count] for count in cells])
    common = {"bounds": bounds, "sigma": np.broadcast_to(1.0, cells)}
    summary = {"command": "simulate", "name": "made up", "partial": False, "method": "coupled"}
    return Result(common | arrays, summary | {"tissues": NAMES})


@pytest.mark.parametrize("dimension", [slow(1), 2, slow(3)])
def test_modulated_light_from_two_sources(dimension, capsys):
    result = rtegrad.simulate(layers(dimension, MODULATED), threads=1)
    figures = dict(figures_of(result))
    assert set(figures) == {"fluence", "tissues", "readings", *["fluence_f1"] * (dimension > 1)}
    names = [text.get_text() for text in figures["tissues"].legends[0].get_texts()]
    assert names == [*NAMES.values(), "source", "detector"]

    amplitude, phase = figures["readings"].axes
    assert amplitude.get_yscale() == "log" and phase.get_xlabel().endswith("(mm)")
    distances = [6, 2] if dimension > 1 else [0, 0]
    delays = -np.angle(result.readings[:, 0, 1])
    drawn = [bars.lines[0].get_xydata()[0] for bars in phase.containers]
    np.testing.assert_allclose(drawn, np.column_stack([distances, delays]))

    show_result(result)
    table = capsys.readouterr().out
    assert "500 MHz" in table and f"{delays[1]:.3f}" in table and "remaining" not in table


@pytest.mark.parametrize(("time", "kind"), [slow(MODULATED, "fluence"), ("steady", "absorbed")])
def test_a_fit_is_drawn_against_its_target(time, kind):
    changes = {
        "objective": {"kind": kind, "target": "simulated"},
        "truth": {"absorption": 0.1, "particles": 2000},
        "optimize": {"iterations": 1, "unknowns": ["absorption"]},
    }
    result = rtegrad.optimize(layers(1, time, changes), particles=1000, threads=1)
    axes = dict(figures_of(result))["fit_1"].axes[0]
    for line, name in zip(axes.lines, (f"{kind}_target", kind), strict=False):
        expected = np.abs(result.arrays[name][1]).reshape(-1, 6)[0]
        np.testing.assert_allclose(line.get_ydata(), [*expected[:5], np.nan])


def test_slices_pass_through_the_source_and_blank_noise_and_air():
    cells = (8, 6, 4)
    fluence = np.logspace(0, -20, 192).reshape(cells)
    stderr, labels = fluence / 10, np.ones(cells, np.uint8)
    stderr[5, 2, 1], labels[6, 3, 1] = fluence[5, 2, 1], 0
    source = np.array([2.5, 4.5, 1.5])
    result = made_up(
        cells, fluence=fluence, fluence_stderr=stderr, labels=labels, source_position=source
    )
    slices = dict(figures_of(result))["fluence"].axes[:3]
    assert [axes.get_title() for axes in slices] == ["$z$ = 1.5", "$y$ = 4.5", "$x$ = 2.5"]
    assert [axes.get_aspect() for axes in slices] == pytest.approx([1, 1, 1])
    image, expected = slices[0].images[-1], fluence[:, :, 1].copy()
    expected[5, 2] = expected[6, 3] = np.nan
    np.testing.assert_array_equal(image.get_array().filled(np.nan), expected.T)
    assert isinstance(image.norm, LogNorm)
    assert image.norm.vmax / image.norm.vmin == pytest.approx(1e8)


def test_a_volume_is_not_copied():
    fluence = np.ones((160, 160, 160))
    labels = np.ones(fluence.shape, np.uint8)
    result = made_up(fluence.shape, fluence=fluence, fluence_stderr=fluence / 9, labels=labels)
    tracemalloc.start()
    try:
        names = [name for name, _ in figures_of(result)]
        most = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert names == ["fluence", "tissues"] and most < fluence.nbytes / 2


def test_a_ring_is_as_far_as_its_middle():
    ring = {"position": [1, 0, 0], "inner_radius": 1, "radius": 2}
    scenario = layers(3, "steady", {"objective.detectors": [ring]})
    channels = channels_of(rtegrad.simulate(scenario, particles=500, threads=1))
    assert channels.distances.tolist() == [4, 1.5] and channels.half_widths.tolist() == [0, 0.5]


def test_phases_keep_rising_past_a_whole_turn():
    delays = np.linspace(-0.1, 14, 12)
    np.testing.assert_allclose(rising_delay(np.exp(-1j * delays)), delays)


def test_noise_gets_a_note_and_the_medium_is_drawn_in_its_place(tmp_path):
    scenario = {
        "domain": {"bounds": [[0, 1]], "cells": [20000]},
        "time": {"final": 0.1},
        "medium": {"sigma": 1},
        "initial": 1,
    }
    result = rtegrad.simulate(scenario, method="coupled", particles=300, threads=1, out=tmp_path)
    assert "density is only noise" in result.notes[-1]
    (figure,) = rtegrad.plot(result.folder)
    assert figure.name == "medium.png" and shows_data(figure)
    assert rtegrad.read(result.folder).notes == result.notes


def test_labels_without_tissues_are_drawn_as_one_body(tmp_path):
    scenario = beamed(2, {"medium.labels": "2 * (x + y < 1.2)", "solver.particles": 2000})
    result = rtegrad.simulate(scenario, out=tmp_path)
    assert shows_data(result.folder / "tissues.png")


def test_the_terminal_lists_the_first_channels_paths_in_each_tissue():
    lengths = np.arange(30.0).reshape(15, 2)
    lengths[0] = np.nan
    channels = np.column_stack([np.zeros(15, int), np.arange(15)])
    arrays = {"path_lengths": lengths, "path_lengths_stderr": lengths / 10}
    (table,) = further_tables(made_up((2,), channels=channels, **arrays))
    rows = list(zip(*(map(str, one.cells) for one in table.columns), strict=True))
    assert rows[0][3] == "no light" and rows[3] == ("0", "1", NAMES["2"], "3 +- 0.3")
    assert len(rows) == 24 and table.caption.startswith("3 more channels")
