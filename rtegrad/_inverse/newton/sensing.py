"""The model's readings and their derivatives, from whichever method gives them best."""

import math
from dataclasses import dataclass, replace

import numpy as np

from rtegrad._inverse.newton.applicability import channel_lengths, is_diffuse, reads_by_products
from rtegrad._inverse.newton.observations import Observations
from rtegrad._methods.estimate import Request
from rtegrad._methods.forward_model import ForwardModel
from rtegrad._methods.reciprocal.timing import STEPS
from rtegrad._methods.registry import method_named
from rtegrad._methods.replicated import ReplicatedSensitivity, ReplicatedSolution
from rtegrad._model.arrays import Array

_RUNS = 16  # that stand for replicates, where a method hands over none
_CELLS_A_CHANNEL, _CELLS_FOR_MIDWAY = 7, 12
_UNTRUSTED = 0.2  # of a pool's light, beyond which its derivatives are left at 0
_THICK_ENOUGH = 1.5  # transport free paths, from which retracing has more noise than this has bias
_ROUGH_STEPS = 20
_WIDEST_CELL = 0.8  # lengths over which diffuse light fades by e
_JACOBIAN_BYTES = 3e9  # not the machine's memory, so that a scenario gives one image everywhere


def sampled_entries(model: ForwardModel, request: Request, observations: Observations) -> Array:
    """Independent estimates of all entries, whose mean is from `solver.particles` paths."""
    request = replace(request.whole(), smooth=True, rough=True)
    if not model.method.has_noise:
        solutions = model.predict(request).solutions
        return observations.entries([one.measurement.value[None] for one in solutions])
    if model.solver.method == "reciprocal" and observations.logarithmic:
        found = [
            one for one in model.predict(request).solutions if isinstance(one, ReplicatedSolution)
        ]
        return observations.entries([one.replicates for one in found])
    share, (purpose, number) = (
        model.using(particles=-(-model.solver.particles // _RUNS)),
        request.stream,
    )
    runs = [
        share.predict(replace(request, stream=(purpose, -1 - number * _RUNS - run))).solutions
        for run in range(_RUNS)
    ]
    each = zip(*runs, strict=True)
    return observations.entries([np.array([one.measurement.value for one in own]) for own in each])


def jacobian_method(model: ForwardModel) -> str:
    is_thick = is_diffuse(model, _THICK_ENOUGH)
    return "reciprocal" if model.solver.method == "reciprocal" or is_thick else "coupled"


def resolving_length(model: ForwardModel, for_readings: bool) -> float:
    """The width of cells that still give `reciprocal` a good Jacobian, and perhaps readings."""
    problem, mean = model.problem, model.problem.medium.mean
    length = float(np.median(channel_lengths(problem))) or float(problem.grid.extent.min())
    fading = math.sqrt(problem.grid.dimension * mean.absorption * mean.reduced_sigma)
    by_midway = for_readings and problem.is_steady and reads_by_products(model)
    cells = _CELLS_FOR_MIDWAY if by_midway else _CELLS_A_CHANNEL
    return min(length / cells, _WIDEST_CELL / fading if fading else math.inf)


def suitable_coarsen(model: ForwardModel, widest: float, for_readings: bool) -> int:
    width = min(widest, resolving_length(model, for_readings))
    return max(int(width / model.problem.grid.spacing.max() + 0.05), 1)


def for_jacobians(
    model: ForwardModel, widest: float, for_readings: bool, is_fine: bool
) -> ForwardModel:
    """With the Jacobian's steps in time, and its cells: up to `widest`, or as memory needs."""
    needs_detail = is_fine or (for_readings and reads_by_products(model))
    model, grid = model.using(steps=STEPS[1] if needs_detail else _ROUGH_STEPS), model.problem.grid
    if model.solver.coarsen:
        return model
    method = method_named(jacobian_method(model))
    for coarsen in range(suitable_coarsen(model, widest, for_readings), max(grid.cells) + 1):
        model = model.using(coarsen=coarsen)
        if (method.jacobian_memory(model.problem, model.solver, 2) or 0) < _JACOBIAN_BYTES:
            break
    return model


@dataclass(frozen=True, eq=False)
class Derivatives:
    """Of the pools' logarithms. `entries` are replicates of the readings of the same run."""

    channels: list[ReplicatedSensitivity]
    entries: Array
    observations: Observations
    warnings: tuple[str, ...]

    @classmethod
    def sampled(
        cls, model: ForwardModel, request: Request, observations: Observations
    ) -> "Derivatives":
        asked = replace(request.whole(), gradient=False, jacobian=True, rough=True)
        if (method := jacobian_method(model)) == "coupled":
            asked = replace(asked, rough=False)  # which would give two replicates only
        found = model.using(method=method).estimate(asked)
        channels = [one for one in found.jacobian if isinstance(one, ReplicatedSensitivity)]
        count = min(len(one.readings) for one in channels)
        each = [np.zeros((count, *one.measurement.shape)) for one in model.problem.experiments]
        for one in channels:
            own = each[one.source][:, one.detector]
            own[:] = one.readings[:count].reshape(own.shape)
        biases = tuple(text for text in found.warnings if "biased" in text)
        return cls(channels, observations.entries(each), observations, biases)

    def by_cell(self, coefficients: tuple[str, ...], cells: int) -> Array:
        """Shaped (rows, coefficients, the Jacobian's cells)."""
        kind = np.complex64 if self.observations.paired else np.float32
        found = np.zeros((len(self.observations), len(coefficients), cells), kind)
        for one in self.channels:
            pools, mixing = self._mixing(one)
            for row, name in enumerate(coefficients):
                found[pools[:, None], row, one.cells] = mixing @ self._joined(
                    getattr(one, name).value
                )
        return self.observations.rows(found)

    def by_tissue(self, coefficients: tuple[str, ...], tissues: int) -> Array:
        """Shaped (replicates, rows, coefficients * the first tissues)."""
        kind, count = complex if self.observations.paired else float, len(self.entries)
        found = np.zeros((len(self.observations), count, len(coefficients) * tissues), kind)
        wanted = [("sigma", "absorption").index(name) for name in coefficients]
        for one in self.channels:
            pools, mixing = self._mixing(one)
            sums = one.by_tissue[:count][:, :, wanted, :tissues].reshape(count, -1, found.shape[2])
            sums = np.tensordot(mixing, self._joined(sums.swapaxes(0, 1)), 1)
            divisors = mixing @ self._joined(one.divisors[:count].T)  # their mean is 1
            found[pools] = sums - sums.mean(axis=1, keepdims=True) * (divisors[..., None] - 1)
        return self.observations.rows(found).swapaxes(0, 1)

    def _joined(self, rows: Array) -> Array:
        return rows[::2] + 1j * rows[1::2] if self.observations.paired else rows

    def _mixing(self, channel: ReplicatedSensitivity) -> tuple[Array, Array]:
        """A channel's pools, and what takes its derivatives to those of their logarithms."""
        divisors = self._joined(channel.divisors.mean(axis=0))
        first = self.observations.starts[channel.source] + channel.detector * len(divisors)
        own = self.observations.pooling[:, first : first + len(divisors)]
        pools = np.flatnonzero(np.diff(own.indptr))
        own = own[pools].toarray()
        sizes = np.abs(self._joined(channel.readings.mean(axis=0)))
        untrusted, own = (
            own @ (sizes * (divisors == 0)) > _UNTRUSTED * (own @ sizes),
            own * (divisors != 0),
        )
        totals = own @ divisors
        dark = untrusted | (totals == 0 if self.observations.paired else totals <= 0)
        return pools, own / np.where(dark, np.inf, totals)[:, None]
