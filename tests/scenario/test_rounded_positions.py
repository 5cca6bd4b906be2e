"""Positions that rounding has moved off a face, and those that are meant to be off it."""

import numpy as np
import pytest

import rtegrad


def problem(bounds, initial, final=1.0, **detectors):
    scenario = {
        "domain": {"bounds": bounds, "cells": 4, "boundary": "vacuum"},
        "time": {"final": final},
        "medium": {"sigma": 1},
        "initial": initial,
    }
    if detectors:
        scenario["objective"] = {"kind": "detectors", **detectors}
    return rtegrad.load(scenario)._problem


@pytest.mark.parametrize("face", [0.1, 0.7, -0.3, np.pi, 1000.1])
@pytest.mark.parametrize("types", [(np.float32, float), (float, np.float32)], ids=["in", "on"])
def test_float32_rounding_does_not_take_a_position_off_a_face(face, types):
    position, end = (kind(face) for kind in types)
    for bounds in ([end, face + 1], [face - 1, end]):
        point = {"kind": "point", "position": np.array([position])}
        detector = {"position": [position], "radius": 1e-10}
        (experiment,) = problem([bounds], point, detectors=[detector], gates=1).experiments
        assert experiment.source.position == (float(end),)
        assert experiment.measurement.detectors.positions.tolist() == [[float(end)]]


def test_float32_gates_and_beams_may_fill_the_time_and_the_face():
    single = np.float32([0.1, 0.05, 0, 1e-9, 0.3])
    beam = {"kind": "beam", "position": single[:2], "direction": [-1, 0], "width": single[0]}
    detectors = [{"position": [0, 0], "radius": 1}]
    built = problem([[0, 0.1], [0, 0.1]], beam, 0.3, detectors=detectors, gates=single[2:])
    assert built.experiments[0].measurement.gates.tolist() == [0, float(single[3]), 0.3]
    assert built.experiments[0].source.width == pytest.approx(0.1, rel=1e-5)


def test_a_position_that_is_meant_to_be_off_a_face_stays_off_it():
    for bounds, position in (([0, 1], 1 - 1e-9), ([1e6, 1e6 + 1], 1e6 + 0.125)):
        built = problem([bounds], {"kind": "point", "position": [position]})
        assert built.experiments[0].source.position == (position,)
    for position in (0.1 + 1e-9, np.float32(0.10001)):
        with pytest.raises(rtegrad.InputError, match="outside the box"):
            problem([[0, 0.1]], {"kind": "point", "position": [position]})
