"""Small problems for the tests of fits. They are 2D, where paths are cheap."""

import functools

import numpy as np

import rtegrad

TRUE = {"sigma": 2.0, "absorption": 0.02}
PER_TISSUE = {"unknowns": ["sigma", "absorption"], "per": "tissue"}


def reflectance(changes=None):
    """A pulse into a half plane, read at three distances."""
    detectors = [{"position": [x, 0], "radius": 1.5} for x in (-8, 11, -14)]
    scenario = {
        "units": {},
        "domain": {"bounds": [[-30, 30], [0, 24]], "cells": [30, 12], "boundary": "vacuum"},
        "time": {"final": 1.2},
        "medium": TRUE | {"anisotropy": 0.5, "index": 1.4},
        "initial": {"kind": "beam", "position": [0, 0]},
        "objective": {"kind": "detectors", "detectors": detectors, "gates": 12},
        "solver": {"particles": 4e4},
    }
    return rtegrad.load(scenario, changes)


@functools.cache
def curves():
    """Those of `reflectance`, by plain paths that share nothing with a fit's."""
    return rtegrad.simulate(reflectance(), particles=2e6, seed=99).readings


def square(changes=None):
    """Steady light through a square, with beams and detectors all around it."""
    sides = [(0, 1), (0, -1), (1, 1), (1, -1)]

    def around(places):
        return [np.roll([10 * side, at], axis).tolist() for axis, side in sides for at in places]

    scenario = {
        "units": {},
        "domain": {"bounds": [[-10, 10], [-10, 10]], "cells": 16, "boundary": "vacuum"},
        "time": "steady",
        "medium": {"sigma": 1, "absorption": 0.01, "index": 1.4},
        "sources": [{"kind": "beam", "position": one} for one in around((-3, 3))],
        "objective": {
            "kind": "detectors",
            "detectors": [{"position": one, "radius": 2.5} for one in around((-6, 0, 6))],
        },
        "solver": {"particles": 4000},
        "optimize": {"unknowns": ["absorption"], "smoothing": 2},
    }
    return rtegrad.load(scenario, changes)
