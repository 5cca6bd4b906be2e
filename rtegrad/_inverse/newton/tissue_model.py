"""The readings as a function of the tissues' levels: the logarithms of their values plus floors."""

import math
from dataclasses import replace

import numpy as np

from rtegrad._inverse.newton import sensing
from rtegrad._inverse.newton.applicability import has_jacobians, reads_by_products
from rtegrad._inverse.newton.observations import Observations
from rtegrad._inverse.newton.regridding import regridded
from rtegrad._inverse.problem import InverseProblem
from rtegrad._methods.estimate import Request
from rtegrad._methods.forward_model import ForwardModel
from rtegrad._model.arrays import Array
from rtegrad._model.sources import FieldSource

_FLOOR = 0.02  # of the starting value
_NUDGES = (1e-4, 0.2)  # of a level, for differences without noise and with it


class TissueModel:
    """Levels are flat, with each unknown's tissues together."""

    def __init__(
        self, inverse: InverseProblem, model: ForwardModel, observations: Observations
    ) -> None:
        assert inverse.tissues is not None
        self.tissues, self._inverse, self._observations = inverse.tissues, inverse, observations
        self._unknowns, self._count = inverse.search.unknowns, len(self.tissues.names)
        start = np.concatenate([self.tissues.means(one) for one in inverse.start_fields])
        self._floors = _FLOOR * start + (start == 0) * inverse.least_size / 4
        self._bounds = np.repeat(inverse.search.bounds, self._count, axis=0).T
        self.start, (self.low, self.high) = (
            np.log(start + self._floors),
            np.log(self._bounds + self._floors),
        )
        self.uses_jacobians, self._base = has_jacobians(model), self._relabelled(model)
        if self.uses_jacobians:
            self._base = sensing.for_jacobians(
                self._on_suitable_cells(), math.inf, for_readings=True, is_fine=True
            )

    def fields(self, levels: Array) -> dict[str, Array]:
        values = np.clip(np.exp(levels) - self._floors, *self._bounds).reshape(-1, self._count)
        each = zip(self._unknowns, values, self._inverse.start_fields, strict=True)
        return {name: self.tissues.filled(own, start) for name, own, start in each}

    def memory(self, threads: int) -> int:
        base = self._base
        if not reads_by_products(base):
            base.check(False, threads)
        if not self.uses_jacobians:
            return base.memory(False, threads)
        return base.using(method=sensing.jacobian_method(base)).check_jacobian(threads)

    def at(self, levels: Array, paths: int) -> ForwardModel:
        medium, fields = self._base.problem.medium, {}
        assert medium.labels is not None
        free = (medium.labels > 0) & (medium.labels <= self._count)
        values = (np.exp(levels) - self._floors).clip(0).reshape(-1, self._count)
        for name, own in zip(self._unknowns, values, strict=True):
            fields[name] = np.where(
                free, own.take(medium.labels - 1, mode="clip"), medium.coefficients[name]
            )
        return self._base.at(medium.with_coefficients(fields)).using(particles=paths)

    def of_baseline(self, paths: int) -> ForwardModel:
        problem = self._base.problem
        return self._base.at(problem.baseline_medium or problem.medium).using(particles=paths)

    def sample(
        self, model: ForwardModel, request: Request
    ) -> tuple[Array, sensing.Derivatives | None]:
        """Replicates of the entries, and the derivatives if the same run gives them."""
        if not reads_by_products(model):
            return sensing.sampled_entries(model, request, self._observations), None
        found = sensing.Derivatives.sampled(model, request, self._observations)
        return found.entries, found

    def in_levels(self, found: sensing.Derivatives, levels: Array) -> Array:
        """Replicates of each row's derivatives."""
        return found.by_tissue(self._unknowns, self._count) * np.exp(levels)

    def differences(self, levels: Array, paths: int, requests: list[Request]) -> Array:
        """Likewise: one steps up and the other down. Each keeps its random numbers throughout."""
        observations, noisy, halves = self._observations, self._base.method.has_noise, []
        has_room = np.exp(levels - _NUDGES[noisy]) >= self._floors
        for way, request in zip((1, -1) if noisy else (1,), requests, strict=False):
            asked = replace(request.whole(), smooth=True, rough=True)
            nudges, found = np.diag(_NUDGES[noisy] * np.where(has_room, way, 1)), []
            for nudge in (0, *nudges):
                solutions = self.at(levels + nudge, max(paths // 2, 1)).predict(asked).solutions
                found.append(
                    observations.entries([one.measurement.value[None] for one in solutions])
                )
            pools = observations.pooled(np.concatenate(found))
            changes, middles = pools[1:] - pools[0], (pools[1:] + pools[0]) / 2
            if observations.logarithmic:
                changes = changes / np.where(middles == 0, np.inf, middles)
            halves.append(observations.rows(changes.T) / np.diag(nudges))
        return np.array([halves[0], halves[-1]])

    def _relabelled(self, model: ForwardModel) -> ForwardModel:
        """With the labels 1, 2, ... for the tissues that change, and one more for the rest."""
        medium = model.problem.medium.with_coefficients(self.fields(self.start))
        labels = (self.tissues.numbers + 1) * (1 if medium.body is None else medium.body)
        tissues = dict.fromkeys(range(1, self._count + 2), "")
        return model.at(replace(medium, labels=labels, tissues=tissues))

    def _on_suitable_cells(self) -> ForwardModel:
        model, problem = self._base, self._base.problem
        is_tied = any(isinstance(one.source, FieldSource) for one in problem.experiments)
        if is_tied or problem.baseline_medium or sensing.jacobian_method(model) != "reciprocal":
            return model
        return replace(model, problem=regridded(problem, sensing.resolving_length(model, True)))
