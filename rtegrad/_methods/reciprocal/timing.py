"""How two fields' columns make a reading: by a product, or for a pulse by a convolution."""

import math
from dataclasses import dataclass

import numpy as np

from rtegrad._measurements.readings import Readings
from rtegrad._methods.particles.walking import Clock
from rtegrad._methods.reciprocal.diffusion import leakage
from rtegrad._model.arrays import Array
from rtegrad._model.problem import Problem

STEPS = (12, 48)  # to the last gate's end: the fewest and the most
_FINE_BINS = 512
_STEPS_A_GATE = 4
_SPARE_STEPS = 4  # beyond that end, which the gates' weights reach
_FADING_A_STEP = 0.5  # e-folds
_MOST_GROWTH = 30.0  # e-folds


@dataclass(frozen=True, eq=False)
class Timing:
    clock: Clock
    terms: list[list[tuple[int, int, int]]]  # for each time: two columns, and the product's sign
    growth: float = 0.0  # of the paths' importance with their optical length, for late gates

    def at_steps(self, lengths: Array, light: Array) -> Array:
        """What products would make of light that arrives after these optical lengths."""
        # Each field shares it between two nodes, so their convolution does by a cubic B-spline.
        apart = np.abs(lengths * self.clock.node_rate - np.arange(len(self.terms))[:, None])
        spline = (np.maximum(2 - apart, 0) ** 3 - 4 * np.maximum(1 - apart, 0) ** 3) / 6
        return np.einsum("tl,l->t", spline, light)

    def mixing(self, problem: Problem, number: int) -> Array:
        """The weights of the times in each of an experiment's readings."""
        if not self.clock.node_rate:
            return np.eye(len(self.terms))
        measurement = problem.experiments[number].measurement
        if not isinstance(measurement, Readings) or measurement.response is None:
            return self._of_gates(_gates_of(problem, number))
        arrivals, shares = measurement.arrival_bins
        return np.einsum("bg,bt->gt", shares, self._of_gates(arrivals * problem.medium.speed))

    def mixing_over_length(self, problem: Problem, number: int, shortest: float) -> Array:
        """Likewise, for values that are first divided by their optical length, or by `shortest`."""
        measurement = problem.experiments[number].measurement
        assert isinstance(measurement, Readings)
        if measurement.response is None:
            gates = measurement.detectors.gates
            edges = np.union1d(gates, np.linspace(0, gates[-1], _FINE_BINS))
            shares = np.searchsorted(gates, edges[:-1], "right")[:, None] == np.arange(
                1, len(gates)
            )
        else:
            edges, shares = measurement.arrival_bins
            edges = edges * problem.medium.speed
        lengths = np.maximum((edges[1:] + edges[:-1]) / 2, shortest)
        return np.einsum("bg,bt->gt", shares / lengths[:, None], self._of_gates(edges))

    def _of_gates(self, gates: Array) -> Array:
        """The gates are optical lengths."""
        from scipy.special import ndtr

        # Sharing a piece between nodes blurs each field by a variance of 1/6, in steps. A gate's
        # edge adds a blur of its own, to be smooth on the nodes. The weights undo both.
        blur = 0.3
        offsets = (gates[:, None] * self.clock.node_rate - np.arange(len(self.terms))) / blur**0.5
        bell = np.exp(-(offsets**2) / 2) / math.sqrt(2 * math.pi)
        excess = (blur + 1 / 3) / (2 * blur)
        before = ndtr(offsets) + excess * offsets * bell
        return np.diff(before * (gates[:, None] > 0), axis=0)


def _gates_of(problem: Problem, number: int) -> Array:
    """With a response, they are spread evenly over the arrivals that any gate reads."""
    measurement = problem.experiments[number].measurement
    if not isinstance(measurement, Readings):
        return np.array([0, problem.path_length])
    if measurement.response is None:
        return measurement.detectors.gates
    end = min(measurement.arrival_bins[0][-1] * problem.medium.speed, problem.path_length)
    narrowest = max(np.diff(measurement.gates).min(), measurement.response.width)
    return np.linspace(0, end, math.ceil(end / (narrowest * problem.medium.speed)) + 1)


def build_timing(problem: Problem, steps: int | None = None) -> Timing:
    """A fit gives `steps`, in place of the number of steps in time that the gates ask for."""
    wavenumbers = problem.wavenumbers
    if problem.is_steady:
        clock = Clock(max(2 * len(wavenumbers), 1), wavenumbers)
        terms = []
        for n in range(0, 2 * len(wavenumbers), 2):
            terms += [[(n, n, 1), (n + 1, n + 1, -1)], [(n, n + 1, 1), (n + 1, n, 1)]]
        return Timing(clock, terms or [[(0, 0, 1)]])
    gates = [_gates_of(problem, number) for number in range(len(problem.experiments))]
    end, narrowest = max(one[-1] for one in gates), min(np.diff(one).min() for one in gates)
    medium, gated = problem.medium, any(len(one) > 2 or one[0] > 0 for one in gates)
    mean = medium.mean
    leak = leakage(problem, mean.reduced_sigma) if mean.reduced_sigma else 0.0
    decay = gated * (mean.absorption + leak) / mean.index
    wanted = max(_STEPS_A_GATE * end / narrowest, decay * end / _FADING_A_STEP)
    is_fit, steps = steps is not None, steps or int(np.clip(round(wanted), *STEPS))
    nodes, rate = steps + _SPARE_STEPS, float(steps / end)
    # Paths then last as if nothing were absorbed, and as if they leaked out half as fast.
    fading = float((medium.inside(medium.absorption).min() + leak / 2) / np.max(medium.index))
    growth = float(min(gated * fading * end, _MOST_GROWTH) - 2 * (not (is_fit and gated))) / float(
        end
    )
    terms = [[(n, time - n, 1) for n in range(time + 1)] for time in range(nodes)]
    return Timing(Clock(nodes + 1, wavenumbers, rate, 4 * rate), terms, growth)
