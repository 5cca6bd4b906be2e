"""Builds the edges of the detectors' gates in time."""

import itertools
import math

import numpy as np

from rtegrad._errors import InputError
from rtegrad._model.arrays import Array
from rtegrad._scenario.build.context import Context
from rtegrad._scenario.read.python_input import onto_ends


def gate_edges(context: Context, gates: int | list[float]) -> Array:
    if math.isinf(final := context.final_time):
        if gates != 1:
            raise InputError("only a pulse has gates. Remove them, or give time.final.")
        return np.array([0, final])
    if isinstance(gates, int):
        return np.linspace(0, final, gates + 1)
    # An early edge stays where it is, however small.
    edges = [edge if 0 <= edge < final / 2 else onto_ends(edge, 0.0, final) for edge in gates]
    for earlier, later in itertools.pairwise(edges):
        if later <= earlier:
            raise InputError(f"{later:g} comes after {earlier:g}. List the edges in rising order.")
    if edges[0] < 0 or edges[-1] > final:
        raise InputError(
            f"the gates run from {edges[0]:g} to {edges[-1]:g}. Keep them between 0 and "
            f"time.final, which is {final:g}."
        )
    return np.array(edges)
