"""How two fields' columns make a reading: by a product, or for a pulse by a convolution."""

import math
from dataclasses import dataclass

import numpy as np

from rtegrad._kernels.moments.tally import Clock
from rtegrad._model.arrays import Array
from rtegrad._model.problem import Problem

_STEPS = (12, 48)  # to the last gate's end: the fewest and the most
_STEPS_A_GATE = 4
_SPARE_STEPS = 4  # beyond that end, which the gates' weights reach
_PHASE_A_PIECE = 0.2  # radians
_MOST_GROWTH = 20.0  # e-folds


@dataclass(frozen=True, eq=False)
class Timing:
    clock: Clock
    terms: list[list[tuple[int, int, int]]]  # for each time: two columns, and the product's sign

    def mixing(self, gates: Array) -> Array:
        """The weights of the times in each reading. The gates are optical lengths."""
        if not self.clock.node_rate:
            return np.eye(len(self.terms))
        from scipy.special import ndtr

        # Sharing a piece between nodes blurs each field by a variance of 1/6, in steps. A gate's
        # edge adds a blur of its own, to be smooth on the nodes. The weights undo both.
        blur = 0.3
        offsets = (gates[:, None] * self.clock.node_rate - np.arange(len(self.terms))) / blur**0.5
        bell = np.exp(-(offsets**2) / 2) / math.sqrt(2 * math.pi)
        excess = (blur + 1 / 3) / (2 * blur)
        before = ndtr(offsets) + excess * offsets * bell
        return np.diff(before * (gates[:, None] > 0), axis=0)


def gates_of(problem: Problem, number: int) -> Array:
    detectors = problem.experiments[number].measurement.detectors
    return np.array([0, problem.path_length]) if detectors is None else detectors.gates


def build_timing(problem: Problem) -> Timing:
    wavenumbers = problem.wavenumbers
    if problem.is_steady:
        rate = float(wavenumbers.max(initial=0)) / _PHASE_A_PIECE
        clock = Clock(
            max(2 * len(wavenumbers), 1), wavenumbers, 0.0, rate, problem.path_length, 0.0
        )
        terms = []
        for n in range(0, 2 * len(wavenumbers), 2):
            terms += [[(n, n, 1), (n + 1, n + 1, -1)], [(n, n + 1, 1), (n + 1, n, 1)]]
        return Timing(clock, terms or [[(0, 0, 1)]])
    gates = [gates_of(problem, number) for number in range(len(problem.experiments))]
    end, narrowest = max(one[-1] for one in gates), min(np.diff(one).min() for one in gates)
    steps = int(np.clip(round(_STEPS_A_GATE * end / narrowest), *_STEPS))
    medium, nodes, rate = problem.medium, steps + _SPARE_STEPS, float(steps / end)
    gated = any(len(one) > 2 or one[0] > 0 for one in gates)
    fading = float(medium.inside(medium.absorption).min() / np.max(medium.index))
    growth = float(min(gated * fading * end / 2, _MOST_GROWTH) - 2) / float(end)
    clock = Clock(nodes + 1, wavenumbers, rate, 4 * rate, nodes / rate, growth)
    return Timing(clock, [[(n, time - n, 1) for n in range(time + 1)] for time in range(nodes)])
