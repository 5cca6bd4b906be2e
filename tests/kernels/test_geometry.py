"""Every kernel puts a point on a face, an edge or a corner in the same cell: the one above."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rtegrad
from tests.support import assert_number_agrees, slow


@st.composite
def axes(draw):
    """An axis in round numbers, and the number of one of its faces."""
    low, spacing = draw(st.integers(-30, 30)) / 10, draw(st.sampled_from([0.1, 0.2, 0.3, 0.07, 5]))
    cells = draw(st.integers(1, 12))
    return low, spacing, cells, draw(st.booleans()), draw(st.integers(0, cells))


def face_at(axis, number=None):
    low, spacing, _, _, face = axis
    return round(low + spacing * (face if number is None else number), 9)


def cell_above(axis):
    _, _, cells, periodic, face = axis
    return face % cells if periodic else min(face, cells - 1)


@pytest.mark.parametrize("method", ["coupled", "pdto"])
@pytest.mark.parametrize("dimension", [2, slow(3)])
@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(st.data())
def test_a_beam_along_faces_keeps_to_one_row_of_cells(method, dimension, data):
    """It flies along x from the face numbered 1, and its time is up on the one numbered 4."""
    across = [data.draw(axes()) for _ in range(dimension - 1)]
    along = (data.draw(st.sampled_from([-1, -0.7, 0.1])), 0.2, 6, False, 1)
    every, number = [along, *across], data.draw(st.sampled_from([float, np.float32]))
    slant = data.draw(st.sampled_from([0, np.cos(np.pi / 2), -np.sin(np.pi), -4e-8]))
    shape, row = [axis[2] for axis in every], tuple(map(cell_above, across))
    weight = np.zeros(shape)
    weight[(4, *row)] = 1
    scenario = {
        "domain": {
            "bounds": [[face_at(axis, 0), face_at(axis, axis[2])] for axis in every],
            "cells": shape,
            "boundary": ["periodic" if axis[3] else "vacuum" for axis in every],
        },
        "time": {"final": 0.6, "step": 0.01},
        "medium": {"sigma": 0, "absorption": 0},
        "initial": {
            "kind": "beam",
            "position": [number(face_at(axis)) for axis in every],
            "direction": [1] + [slant] * len(across),
        },
        "objective": {"kind": "linear", "weight": weight},
    }
    result = rtegrad.gradient(scenario, method=method, particles=300, threads=1)
    assert result.objective == pytest.approx(1)
    assert np.array_equal(result.density > 0, weight > 0)
    for gradient in (result.gradient_absorption, result.gradient):
        assert (gradient[(slice(1, 4), *row)] < 0).all()
        gradient[(slice(1, 5), *row)] = 0
        assert not gradient.any()


@pytest.mark.parametrize("method", ["coupled", "pdto"])
@pytest.mark.parametrize("absorption", [0.1, "0.1 + x^2"])
@settings(max_examples=25, derandomize=True, deadline=None, database=None)
@given(axes(), axes(), st.sampled_from([1, -1]), st.sampled_from([1, 2]))
def test_leaving_by_a_corner_as_a_gate_opens(method, absorption, first, second, way, gates):
    """The first axis's face has it, and the later gate. At the final time it has left."""
    bounds = np.array([[face_at(axis, 0), face_at(axis, axis[2])] for axis in (first, second)])
    start, end = bounds.T[::way]
    scenario = {
        "domain": {"bounds": bounds, "cells": [first[2], second[2]], "boundary": "vacuum"},
        "time": {"final": gates * np.linalg.norm(end - start)},
        "medium": {"sigma": 0, "absorption": f"({absorption})/1e6"},
        "initial": {"kind": "beam", "position": start, "direction": end - start},
        "objective": {"kind": "detectors", "detectors": [{"position": end, "radius": 0.01}]},
    }
    scenario["objective"]["gates"] = gates
    result = rtegrad.simulate(scenario, method=method, particles=100, threads=1)
    escaped = result.balance["escaped"]["x_high" if way > 0 else "x_low"]
    assert escaped > 0.5 and result.readings[0, -1] == pytest.approx(escaped)


def test_a_scattering_row_on_a_grid_line_counts_its_gradient_once():
    sigma = np.zeros((10, 10))
    sigma[:, 1] = 0.8
    scenario = {
        "domain": {"bounds": [[-1, 1], [-1, 1]], "cells": 10, "boundary": "vacuum"},
        "time": {"final": 3},
        "medium": {"sigma": 0},
        "initial": {"kind": "beam", "position": [-1, -0.8], "direction": [1, 0]},
        "objective": {"kind": "detectors", "detectors": [{"position": [1, -0.8], "radius": 0.02}]},
    }
    rows = rtegrad.gradient(scenario, particles=1e5).gradient.sum(axis=0) * 0.04
    assert rows[0] == 0 and rows[1] == pytest.approx(-1.96, abs=0.015)
    on_line = rtegrad.gradient(scenario, sigma=sigma, particles=4e5)
    inside = rtegrad.load(scenario, {"initial.position": [-1, -0.79999], "medium.sigma": sigma})
    inside = rtegrad.gradient(inside, particles=4e5, seed=1)
    stderr = np.hypot(on_line.gradient_integral_stderr, inside.gradient_integral_stderr)
    assert_number_agrees(on_line.gradient_integral, stderr, inside.gradient_integral)
