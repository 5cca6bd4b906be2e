"""A few unknowns, one for each tissue and coefficient, with their standard errors.

Steps are taken in the logarithm of each value plus a floor. The residuals and the derivatives come
from separate samples, so the noise of the derivatives slows the fit and does not bias it.
"""

import itertools
import math
from dataclasses import replace

import numpy as np

from rtegrad._inverse.newton import regression, sensing
from rtegrad._inverse.newton.applicability import has_jacobians, reads_by_products
from rtegrad._inverse.newton.fit import Findings, Fit, standard_errors
from rtegrad._inverse.newton.observations import Observations, Residuals, variances_to_weigh_by
from rtegrad._inverse.newton.regridding import regridded
from rtegrad._inverse.problem import InverseProblem, State
from rtegrad._methods.estimate import Request
from rtegrad._methods.forward_model import ForwardModel
from rtegrad._model.arrays import Array
from rtegrad._model.medium import Medium
from rtegrad._model.sources import FieldSource

POOLS = 24
_FLOOR = 0.02  # of the starting value
_LONGEST_STEP, _SHORT_STEP = 0.8, 0.1
_NUDGES = (1e-4, 0.2)  # of a level, for differences without noise and with it
_JACOBIAN_SHARE = 1 / 4  # of solver.particles, at most, for reciprocal
_JACOBIAN_ERROR = 0.05  # of the last step
_SMALL_MODEL_SHARE = 0.1  # of the variance
_FEW_SPARE_READINGS = 10
_MOST_AT_ONE_SIZE = 8  # iterations
_LOOSE, _VERY_LOOSE = 0.15, 0.5  # relative standard errors
_CORRELATED, _INSEPARABLE = 0.95, 0.9995


class TissueFit(Fit):
    first_share = 1 / 16

    def __init__(self, inverse: InverseProblem, observations: Observations) -> None:
        super().__init__(inverse, observations)
        assert inverse.tissues is not None
        self._tissues = tissues = inverse.tissues
        self._start = np.concatenate([tissues.means(one) for one in inverse.start_fields])
        self._floors = _FLOOR * self._start + (self._start == 0) * inverse.least_size / 4
        bounds = np.repeat(inverse.search.bounds, len(tissues.names), axis=0).T
        self._bounds, (self._low, self._high) = bounds, np.log(bounds + self._floors)
        self._uses_jacobians = has_jacobians(self.model)
        self._base = self._relabelled()
        if self._uses_jacobians:
            self._base = sensing.for_jacobians(
                self._base, math.inf, for_readings=True, is_fine=True
            )

    def first_levels(self) -> Array:
        return np.log(self._start + self._floors)

    def fields(self, levels: Array) -> dict[str, Array]:
        rows = zip(self.unknowns, self._by_unknown(levels), self.inverse.start_fields, strict=True)
        return {name: self._tissues.filled(values, start) for name, values, start in rows}

    def memory(self, threads: int) -> int:
        self._base.check(False, threads)
        if not self._uses_jacobians:
            return self._base.memory(False, threads)
        method = sensing.jacobian_method(self._base)
        return self._base.using(method=method).check_jacobian(threads)

    def iterate(self, state: State, request: Request) -> State:
        levels, observations, paths = state["levels"], self.observations, int(state["paths"])
        asked, model = self.stream(state, request, 0), self._model_at(levels).using(particles=paths)
        entries, derivatives = self._sample(model, asked)
        before = entries
        if self.has_baseline:  # the same random numbers cancel some of the noise of the ratio
            before = self._sample(self._baseline_model(paths), asked)[0]
        pools, pools_before = observations.pooled(entries), observations.pooled(before)
        deviations = observations.deviations(pools)
        if self.has_baseline:
            deviations = deviations - observations.deviations(pools_before)
        variances = variances_to_weigh_by(deviations)
        deviations /= math.sqrt(max(len(pools) * (len(pools) - 1), 1))

        def residuals(factor: float) -> Residuals:
            return observations.residuals(
                pools.mean(axis=0), variances, factor, pools_before.mean(axis=0)
            )

        state = state | {"before": before.mean(axis=0)}
        factor = float(state["factor"]) or self._first_factor(residuals(0.0))
        if (rows := residuals(factor)).freedom >= 1:
            state = state | self._derivatives(state, request, derivatives)
            rows = rows.only(np.asarray(state["derivatives"].any(axis=(0, 2))))
        if rows.freedom < 1:
            thinner = np.clip(levels - math.log(2), self._low, self._high)
            return self.in_the_dark(state, entries, thinner)
        rows, step, left, factor = self._step(
            levels, rows, state["derivatives"][:, rows.used], factor
        )
        freedom = rows.freedom - len(levels)
        data_part, model_part = regression.covariances(
            rows,
            state["derivatives"][:, rows.used],
            factor,
            deviations[rows.used],
            None if self._trusts_scale(freedom) else left,
        )
        covariance = data_part + model_part + np.diag((_JACOBIAN_ERROR * step) ** 2)

        radius = float(state.get("radius", _LONGEST_STEP))
        longest, last = float(np.abs(step).max()), state.get("step", 0 * step)
        settled = np.abs(step) <= np.maximum(4 * np.sqrt(np.diag(covariance)), 1e-5)
        if not settled.all() and step @ last < -0.7 * (last @ last):  # it undoes the last step
            radius = min(radius, longest) / 2
        step = step * min(radius / (longest or 1), 1)
        change = observations.pools(state["derivatives"].mean(axis=0) @ step) @ observations.pooling
        mean = entries.mean(axis=0)
        found = (
            state
            | self.judged(rows, left, factor, freedom)
            | {
                "levels": levels + step,
                "lit_levels": levels,
                "step": step,
                "is_settled": np.array(settled.all()),
                "radius": np.array(min(1.2 * radius, _LONGEST_STEP)),
                "visited": mean,
                "entries": mean * np.exp(change) if observations.logarithmic else mean + change,
                "stderr": standard_errors(entries),
                "covariance": covariance,
                "model_shares": np.diag(model_part) / np.diag(covariance),
                "freedom": np.array(freedom),
                "tries": state["tries"] + 1,
            }
        )
        # An unknown that the data leave open may wander for ever.
        near = (np.abs(step) < _SHORT_STEP) | (np.diag(covariance) > _LOOSE**2)
        is_sharp = (
            np.diag(covariance).max() < _LOOSE**2 and len(rows.used) > 0.75 * observations.row_count
        )
        is_enough = paths == self.most_paths or (
            is_sharp and found["model_shares"].max() < _SMALL_MODEL_SHARE
        )
        if not model.method.has_noise:
            is_done = longest < 1e-5 or bool(
                (np.abs(step) < np.sqrt(np.diag(covariance)) / 10).all()
            )
        else:
            is_done = bool(is_enough and settled.all() and near.all() and longest <= radius)
        if is_done:
            return found | {"verdict": np.array("its last step was within the standard errors")}
        if paths < self.most_paths and (
            settled.all() or longest < _SHORT_STEP or found["tries"] >= _MOST_AT_ONE_SIZE // 2
        ):
            return found | {"paths": self.grown(state["paths"]), "tries": np.array(0)}
        if found["tries"] >= _MOST_AT_ONE_SIZE * (1 if model.method.has_noise else 5):
            return found | {"verdict": np.array("its steps did not settle")}
        return found

    def findings(self, state: State) -> Findings:
        common = self.common_findings(state)
        if "covariance" not in state:
            return replace(
                common,
                errors=dict.fromkeys(self.unknowns, np.full(len(self._tissues.names), np.nan)),
            )
        levels, covariance = state["levels"], state["covariance"]
        errors = np.sqrt(np.diag(covariance))
        correlations = covariance / np.outer(errors, errors)
        names = [
            f"the {one} of {tissue}" for one in self.unknowns for tissue in self._tissues.names
        ]
        warnings, explained = list(common.warnings), set()
        for left, right in itertools.combinations(range(len(names)), 2):
            size = abs(correlations[left, right])
            if size > _INSEPARABLE or (size > _CORRELATED and max(errors[[left, right]]) > _LOOSE):
                explained |= {left, right}
                warnings.append(
                    f"The data cannot tell {names[left]} from {names[right]}: their errors have a "
                    f"correlation of {correlations[left, right]:.3f}. Hold one fixed, or add "
                    "distances, gates or frequencies."
                )
        for row in np.flatnonzero(errors > _VERY_LOOSE):
            if row not in explained:
                warnings.append(
                    f"The data cannot tell {names[row]} apart from the other unknowns or from its "
                    "start, so its value and its standard error are only rough. Hold it fixed, "
                    "add channels that reach it, or raise solver.particles."
                )
        for row in np.flatnonzero((levels <= self._low + 1e-9) | (levels >= self._high - 1e-9)):
            warnings.append(
                f"The fit holds {names[row]} at a bound, so its standard error is only rough."
            )
        if state["freedom"] < 1 and not self._trusts_scale(0):
            warnings.append(
                "The data's noise is not known, and there are too few readings to show it, so the "
                "standard errors leave it out. Give misfit: log, with that noise as the scale."
            )
        summary = common.summary | {"model_noise_share": float(state["model_shares"].max())}
        by_unknown = np.split(errors * np.exp(levels), len(self.unknowns))
        return Findings(summary, dict(zip(self.unknowns, by_unknown, strict=True)), warnings)

    def _by_unknown(self, levels: Array) -> list[Array]:
        return np.split(np.clip(np.exp(levels) - self._floors, *self._bounds), len(self.unknowns))

    def _relabelled(self) -> ForwardModel:
        """The model with the labels 1, 2, ... for the tissues that change, and one for the rest."""
        problem, count = self.model.problem, len(self._tissues.names)
        medium = problem.medium.with_coefficients(self.fields(self.first_levels()))
        labels = (self._tissues.numbers + 1) * (1 if medium.body is None else medium.body)
        tissues = dict.fromkeys(range(1, count + 2), "")
        problem = replace(problem, medium=replace(medium, labels=labels, tissues=tissues))
        model = replace(self.model, problem=problem)
        has_spots = not any(isinstance(one.source, FieldSource) for one in problem.experiments)
        if (
            self._uses_jacobians
            and has_spots
            and problem.baseline_medium is None
            and sensing.jacobian_method(model) == "reciprocal"
        ):
            return replace(model, problem=regridded(problem, sensing.resolving_length(model, True)))
        return model

    def _model_at(self, levels: Array) -> ForwardModel:
        medium: Medium = self._base.problem.medium
        assert medium.labels is not None
        free, fields = (medium.labels > 0) & (medium.labels <= len(self._tissues.names)), {}
        for name, values in zip(
            self.unknowns,
            np.split((np.exp(levels) - self._floors).clip(0), len(self.unknowns)),
            strict=True,
        ):
            fields[name] = np.where(
                free, values.take(medium.labels - 1, mode="clip"), medium.coefficients[name]
            )
        return self._base.at(medium.with_coefficients(fields))

    def _baseline_model(self, paths: int) -> ForwardModel:
        medium = self._base.problem.baseline_medium or self._base.problem.medium
        return self._base.at(medium).using(particles=paths)

    def _sample(
        self, model: ForwardModel, request: Request
    ) -> tuple[Array, sensing.Derivatives | None]:
        if not reads_by_products(model):
            return sensing.sampled_entries(model, request, self.observations), None
        found = sensing.Derivatives.sampled(model, request, self.observations)
        return found.entries, found

    def _derivatives(
        self, state: State, request: Request, found: sensing.Derivatives | None
    ) -> State:
        """Replicates of each row's derivatives in the levels."""
        levels, model, paths = state["levels"], self._model_at(state["levels"]), int(state["paths"])
        if not self._uses_jacobians:
            return {"derivatives": self._differences(state, request)}
        if sensing.jacobian_method(model) == "reciprocal":
            paths = min(
                paths,
                max(round(self.most_paths * _JACOBIAN_SHARE), int(self.first_state()["paths"])),
            )
        known = state.get("derivative_paths") == paths
        if found is None:
            if known and np.abs(levels - state["derivative_levels"]).max() < _SHORT_STEP:
                return {}
            asked = self.stream(state, request, 1)
            found = sensing.Derivatives.sampled(
                model.using(particles=paths), asked, self.observations
            )
        each = found.by_tissue(self.unknowns, len(self._tissues.names)) * np.exp(levels)
        return {
            "derivatives": each,
            "derivative_paths": np.array(paths),
            "derivative_levels": levels,
        }

    def _differences(self, state: State, request: Request) -> Array:
        """One estimate steps up and the other down. Each keeps its random numbers throughout."""
        observations, levels, noisy = (
            self.observations,
            state["levels"],
            self.model.method.has_noise,
        )
        paths, halves = max(int(state["paths"]) // 2, 1), []
        for half, way in enumerate((1, -1) if noisy else (1,)):
            asked = replace(self.stream(state, request, 1 + half).whole(), smooth=True, rough=True)
            asked = replace(asked, stream=(asked.stream[0], -1 - asked.stream[1]))
            room = np.exp(levels - _NUDGES[noisy]) >= self._floors
            nudges = np.diag(_NUDGES[noisy] * np.where(room, way, 1))
            found = []
            for nudge in (0, *nudges):
                solutions = (
                    self._model_at(levels + nudge).using(particles=paths).predict(asked).solutions
                )
                found.append(
                    observations.pooled(
                        observations.entries([one.measurement.value[None] for one in solutions])
                    )[0]
                )
            changes = np.array(found[1:]) - found[0]
            if observations.logarithmic:
                middles = (np.array(found[1:]) + found[0]) / 2
                changes = changes / np.where(middles == 0, np.inf, middles)
            halves.append(observations.rows(changes.T) / np.diag(nudges))
        return np.array([halves[0], halves[-1]])

    def _first_factor(self, rows: Residuals) -> float:
        """Of noise that is not known yet: small, so that the residuals are plain logarithms."""
        sizes = 1.0 if self.observations.logarithmic else np.abs(rows.values).max(initial=0)
        return 1e-3 * sizes / math.sqrt(rows.nominal.max(initial=0) or 1)

    def _trusts_scale(self, freedom: float) -> bool:
        is_few = freedom < _FEW_SPARE_READINGS
        return self.observations.is_declared or (is_few and self.observations.is_scaled)

    def _factor(self, rows: Residuals, left: Array, freedom: float) -> float:
        """Noise that is stated stands, unless the residuals clearly exceed it."""
        if self._trusts_scale(freedom):
            spread = np.sum((left * rows.weights(1.0)) ** 2) - freedom
            if freedom < 1 or spread < 3 * math.sqrt(2 * freedom) + 3:
                return 1.0
        return self.noise_factor(rows, left, freedom) or self._first_factor(rows)

    def _step(
        self, levels: Array, sampled: Residuals, derivatives: Array, factor: float
    ) -> tuple[Residuals, Array, Array, float]:
        """The rows as they are weighed, the step, the residuals that it leaves, and the factor."""
        room = (np.minimum(self._low - levels, 0), np.maximum(self._high - levels, 1e-12))
        step, to_start = np.zeros(len(levels)), self.first_levels() - levels
        for _ in range(5):
            doubts = regression.derivative_doubts(
                derivatives, step.clip(-_LONGEST_STEP, _LONGEST_STEP)
            )
            rows = replace(sampled, model=sampled.model + doubts * self.observations.logarithmic)
            step, left = regression.best_step(rows, derivatives, factor, to_start, room)
            factor = self._factor(rows, left, rows.freedom - len(levels))
        return rows, step, left, factor
