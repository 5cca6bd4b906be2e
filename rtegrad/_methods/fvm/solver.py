"""The forward sweep, and the backward sweep that is its exact transpose."""

import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from rtegrad._methods.estimate import (
    Estimate,
    Gradient,
    Progress,
    Request,
    Solution,
    over_experiments,
)
from rtegrad._methods.fvm.outflow import Face
from rtegrad._methods.fvm.resolution import Missed, missed_part
from rtegrad._methods.fvm.scheme import (
    STABILITY,
    Discretization,
    Stretched,
    cell_factors,
    coarsen_cells,
    lane_count,
    points_a_side,
    refine_cells,
    step_count,
)
from rtegrad._model import velocity
from rtegrad._model.arrays import Array, dot
from rtegrad._model.fields.field import Field, cell_averages
from rtegrad._model.problem import Experiment, Problem
from rtegrad._model.settings import Scheme
from rtegrad._model.sources import FieldSource
from rtegrad._model.statistics import Measured
from rtegrad._sampling.machine import available_cores

HISTORY_BYTES = 2**28  # a longer history is recomputed from checkpoints
_FIRST_ORDER_WARNING = (
    "fvm of order 1, the paper's scheme, is biased by numerical diffusion, often by 10% or more. "
    "Set solver.fvm.order to 5 for an accurate answer."
)


def checkpoint_interval(steps: int, state_bytes: int) -> int:
    return 1 if steps * state_bytes <= HISTORY_BYTES else math.ceil(math.sqrt(steps))


def memory_needed(problem: Problem, scheme: Scheme, gradient: bool) -> int:
    grid, velocities = problem.grid, lane_count(problem, scheme)
    state = 8 * grid.size * math.prod(cell_factors(scheme, grid.dimension)) * velocities
    states = STABILITY[scheme.order][0] + 3
    if gradient:
        steps = step_count(problem, scheme)
        interval = checkpoint_interval(steps, state)
        states += 3 + interval + steps // interval
    kernel = 32 * velocities**2 * bool(problem.medium.mean.anisotropy)
    entries = sum(math.prod(one.measurement.shape) for one in problem.experiments)
    return state * states + kernel + 16 * entries


def solve(problem: Problem, scheme: Scheme, request: Request) -> tuple[Estimate, list[Missed]]:
    """All experiments by one scheme, and what it misses of their sources and weights."""
    threads, each, missed = min(request.executor.width, available_cores()), [], []
    with ThreadPoolExecutor(threads) as pool:
        for number, experiment in enumerate(problem.experiments):
            bins = experiment.measurement.velocity_bins
            discrete = Discretization(problem, scheme, bins, pool, threads)
            report = request.as_part("fvm", number, 1, len(problem.experiments)).report
            sweeps = Sweeps(problem, experiment, discrete, report)
            each.append(sweeps.solve(request.gradient))
            missed += sweeps.missed
    return over_experiments(each), missed


class Sweeps:
    def __init__(
        self,
        problem: Problem,
        experiment: Experiment,
        discrete: Discretization,
        report: Callable[[Progress], None],
    ) -> None:
        assert isinstance(experiment.source, FieldSource)  # others are refused before
        self.problem = problem
        self.f_in = experiment.source.field
        self.measurement, self.misfit = experiment.measurement, experiment.misfit
        self.discrete = discrete
        self.report = report
        grid = discrete.grid
        self.omega = velocity.measure(grid.dimension)
        self.masses = discrete.ordinates.weights * self.omega * grid.cell_volume
        self.detectors = self.measurement.detectors
        self.faces = [
            Face(number, discrete, self.detectors)
            for number in range(2 * grid.dimension)
            if not grid.periodic[number // 2]
        ]
        self.interval = checkpoint_interval(discrete.steps, 8 * grid.size * len(self.masses))
        self.checkpoints: list[Array] = []
        self.missed: list[Missed] = []
        if self.measurement.weight is not None:
            self.weight = self._sampled(self.measurement.weight)

    def solve(self, wants_gradient: bool) -> Estimate:
        solution = self._forward(wants_gradient)
        measurement = solution.measurement.value
        objective = None if self.misfit is None else Measured.exact(self.misfit.value(measurement))
        gradient = None
        if wants_gradient and self.misfit is not None:
            gradient = self._backward(self.misfit.derivative(measurement))
        biased = [_FIRST_ORDER_WARNING] if self.discrete.scheme.order == 1 else []
        warnings = (*biased, *(text for one in self.missed for text in one.warnings))
        notes = self._notes(wants_gradient)
        return Estimate((solution,), objective, gradient, notes=notes, warnings=warnings)

    def _forward(self, keep_history: bool) -> Solution:
        discrete = self.discrete
        state = self._sampled(self.f_in)
        self._check("source (initial)", self.f_in, state)
        balance = np.zeros(5 + 2 * discrete.grid.dimension)
        balance[0] = dot(state, self.masses)
        readings = np.zeros(self.measurement.shape if self.detectors else (0, 0))
        absorbs = discrete.absorption.any()
        for step in range(discrete.steps):
            if keep_history and step % self.interval == 0:
                self.checkpoints.append(state)
            state, mean = discrete.advance(state)
            if absorbs:
                lost = np.einsum("cv,v->c", mean, self.masses)
                balance[2] += discrete.step * dot(lost, discrete.absorption)
            for face in self.faces:
                escaped = face.escaped(mean)
                balance[4 + face.number] += escaped.sum()
                if self.detectors:
                    seen = np.einsum("dc,c->d", face.coverage, escaped)
                    readings += np.outer(seen, self._gate_shares(step))
            self.report(Progress("fvm", step + 1, discrete.steps * (3 if keep_history else 1)))
        balance[1] = dot(state, self.masses)

        fine = np.sum(state * discrete.ordinates.weights, axis=1)
        density = measurement = self._coarse(fine)
        if (weight := self.measurement.weight) is not None:
            measurement = np.array([dot(state * self.weight, self.masses)])
            self._check("objective.weight", weight, self.weight, fine)
        elif not (self.measurement.is_density or self.detectors):
            bins = self.measurement.velocity_bins
            shares = np.eye(bins)[self._bins(bins)] * discrete.ordinates.weights[:, None] * bins
            measurement = self._coarse(np.einsum("cv,vb->cb", state, shares))
        elif self.detectors:
            measurement = readings
        return Solution({"density": Measured.exact(density)}, Measured.exact(measurement), balance)

    def _backward(self, adjoint_source: Array) -> Gradient:
        discrete, grid = self.discrete, self.problem.grid
        adjoint = np.zeros_like(self.checkpoints[0])
        if self.measurement.weight is not None:
            adjoint += self.weight * adjoint_source
        elif not self.detectors:
            payoffs = adjoint_source * self.measurement.per_mass
            payoffs = refine_cells(payoffs, discrete.factors)
            binned = payoffs.ndim > 1
            adjoint += payoffs[:, self._bins(payoffs.shape[1])] if binned else payoffs[:, None]
        for step, state in self._history_reversed():
            source = None
            if self.detectors:
                source = np.zeros_like(adjoint)
                by_detector = np.sum(adjoint_source * self._gate_shares(step), axis=1)
                for face in self.faces:
                    face.add_transpose(by_detector, source)
            adjoint = discrete.adjoint_step(adjoint, state, source)
            self.report(Progress("fvm", 3 * discrete.steps - 2 * step, 3 * discrete.steps))
        rows = discrete.gradients[: len(self.problem.medium.coefficients)]
        gradients = self.omega * np.array([self._coarse(row) for row in rows])
        return Gradient.exact(gradients, grid.cell_volume)

    def _history_reversed(self) -> Iterator[tuple[int, Array]]:
        while self.checkpoints:
            states = [self.checkpoints.pop()]
            first = len(self.checkpoints) * self.interval
            while len(states) < min(self.interval, self.discrete.steps - first):
                states.append(self.discrete.advance(states[-1])[0])
            while states:
                yield first + len(states) - 1, states.pop()

    def _sampled(self, field: Field) -> Array:
        """A field on the cells and ordinates."""
        grid, directions = self.discrete.grid, self.discrete.ordinates.directions
        points = points_a_side(self.discrete.scheme, grid.dimension)
        if not field.uses_velocity:
            values = cell_averages(field, grid, None, points).reshape(-1, 1)
            return np.repeat(values, directions.shape[1], axis=1)
        return np.stack([cell_averages(field, grid, v, points).ravel() for v in directions.T], 1)

    def _check(self, name: str, field: Field, sampled: Array, density: Array | None = None) -> None:
        if not isinstance(self.discrete.scheme, Stretched):  # it only corrects one that is checked
            self.missed.append(missed_part(name, field, sampled, self.discrete, density))

    def _coarse(self, values: Array) -> Array:
        return coarsen_cells(values, self.problem.grid, self.discrete.factors)

    def _bins(self, count: int) -> Array:
        return velocity.bin_index(self.discrete.ordinates.directions, count)

    def _gate_shares(self, step: int) -> Array:
        """The share of a step that falls in each gate."""
        assert self.detectors is not None
        edges = self.detectors.gates * (self.discrete.steps / self.problem.path_length)
        return np.diff(np.clip(edges - step, 0, 1))

    def _notes(self, wants_gradient: bool) -> tuple[str, ...]:
        scheme, steps, final = self.discrete.scheme, self.discrete.steps, self.problem.final_time
        notes = ["fvm has no noise, and its discretization error is not in the error bars."]
        if steps > self.problem.steps * scheme.refine:
            asked = final / (self.problem.steps * scheme.refine)
            notes.append(
                f"fvm shortened its step from {asked:.4g} to {final / steps:.4g} to stay stable."
            )
        if (velocities := np.count_nonzero(self.masses)) != scheme.velocities:
            notes.append(f"fvm rounded {scheme.velocities} velocities up to {velocities}.")
        if wants_gradient and self.interval > 1:
            notes.append(f"fvm saved memory by keeping a checkpoint every {self.interval} steps.")
        return tuple(notes)
