"""A few unknowns, one for each tissue and coefficient, with their standard errors."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rtegrad._inverse.newton import regression, sensing
from rtegrad._inverse.newton.fit import MOST_AT_ONE_SIZE, UNSETTLED, Findings, Fit, standard_errors
from rtegrad._inverse.newton.observations import Observations
from rtegrad._inverse.newton.residuals import Residuals
from rtegrad._inverse.newton.tissue_model import TissueModel
from rtegrad._inverse.problem import InverseProblem, State
from rtegrad._methods.estimate import Request
from rtegrad._model.arrays import Array

POOLS = 24
_LONGEST_STEP, _SHORT_STEP = 0.8, 0.1
_JACOBIAN_SHARE = 1 / 4  # of solver.particles, at most, for reciprocal
_JACOBIAN_ERROR = 0.05  # of the last step
_SMALL_MODEL_SHARE = 0.1  # of the variance
_FEW_SPARE_READINGS = 10
_LOOSE, _VERY_LOOSE = 0.15, 0.5  # relative standard errors
_ROUGH = 0.4  # the relative uncertainty of a variance
_CORRELATED, _INSEPARABLE = 0.95, 0.9995


class TissueFit(Fit):
    first_share = 1 / 16

    def __init__(self, inverse: InverseProblem, observations: Observations) -> None:
        super().__init__(inverse, observations)
        self._model = TissueModel(inverse, self.model, observations)

    def first_levels(self) -> Array:
        return self._model.start

    def fields(self, levels: Array) -> dict[str, Array]:
        return self._model.fields(levels)

    def memory(self, threads: int) -> int:
        return self._model.memory(threads)

    def iterate(self, state: State, request: Request) -> State:
        levels, observations, model = state["levels"], self.observations, self._model
        asked, paths = self.stream(state, request, 0), int(state["paths"])
        entries, found = model.sample(model.at(levels, paths), asked)
        before, deviations = entries, observations.deviations(observations.pooled(entries))
        if self.has_baseline:  # the same random numbers cancel some of the noise of the ratio
            before = model.sample(model.of_baseline(paths), asked)[0]
            deviations = deviations - observations.deviations(observations.pooled(before))
        mean, state = entries.mean(axis=0), state | {"before": before.mean(axis=0)}
        known = (observations.pooled(mean), observations.variances_of(deviations))
        earlier = observations.pooled(state["before"])
        factor = float(state["factor"]) or self._first_factor(
            observations.residuals(*known, 0.0, earlier)
        )
        if (rows := observations.residuals(*known, factor, earlier)).freedom >= 1:
            state |= self._derivatives(state, request, found)
            rows = rows.only(np.any(state["derivatives"], axis=(0, 2)))
        if rows.freedom < 1:
            return self.in_the_dark(
                state, entries, np.clip(levels - math.log(2), model.low, model.high)
            )

        derivatives = state["derivatives"][:, rows.used]
        rows, step, left, factor = self._step(levels, rows, derivatives, factor)
        freedom = rows.freedom - len(levels)
        deviations = deviations[rows.used] / math.sqrt(max(len(entries) * (len(entries) - 1), 1))
        guessed = None if self._trusts_scale(freedom) else left
        of_data, of_model, roughness = regression.covariances(
            rows, derivatives, factor, deviations, guessed
        )
        covariance = of_data + of_model + np.diag((_JACOBIAN_ERROR * step) ** 2)
        state = self._stepped(state, step, np.sqrt(np.diag(covariance)))
        change = state["derivatives"].mean(axis=0) @ state["step"]
        change = observations.pools(change) @ observations.pooling
        state |= self.judged(rows, left, factor, freedom) | {
            "visited": mean,
            "entries": mean * np.exp(change) if observations.logarithmic else mean + change,
            "stderr": standard_errors(entries),
            "covariance": covariance,
            "model_shares": np.diag(of_model) / np.diag(covariance),
            "freedom": np.array(freedom),
            "roughness": np.array(roughness),
        }
        return self._with_next_move(state, step, len(rows.used) / observations.row_count)

    def findings(self, state: State) -> Findings:
        common, errors = self.common_findings(state), np.full(len(state["levels"]), np.nan)
        if "covariance" in state:
            errors = np.sqrt(np.diag(state["covariance"])) * np.exp(state["levels"])
            summary = common.summary | {"model_noise_share": float(state["model_shares"].max())}
            common = replace(
                common, summary=summary, warnings=[*common.warnings, *self._doubts(state)]
            )
        by_unknown = zip(self.unknowns, np.split(errors, len(self.unknowns)), strict=True)
        return replace(common, errors=dict(by_unknown))

    def _stepped(self, state: State, step: Array, errors: Array) -> State:
        """After as much of the step as is trusted."""
        radius, last = float(state.get("radius", _LONGEST_STEP)), state.get("step", 0 * step)
        longest, settled = np.abs(step).max(), (np.abs(step) <= np.maximum(4 * errors, 1e-5)).all()
        if not settled and step @ last < -0.7 * (last @ last):  # it undoes the last step
            radius = min(radius, longest) / 2
        step = step * min(radius / (longest or 1), 1)
        return state | {
            "levels": state["levels"] + step,
            "lit_levels": state["levels"],
            "step": step,
            "is_settled": np.array(settled),
            "radius": np.array(min(1.2 * radius, _LONGEST_STEP)),
            "tries": state["tries"] + 1,
        }

    def _with_next_move(self, state: State, wanted: Array, used_share: float) -> State:
        """With a verdict, or a larger sample, or neither."""
        errors, sizes = np.sqrt(np.diag(state["covariance"])), np.abs(wanted)
        is_noisy, patience = self.model.method.has_noise, MOST_AT_ONE_SIZE
        if is_noisy:
            is_sharp = errors.max() < _LOOSE and used_share > 0.75
            is_enough = is_sharp and state["model_shares"].max() < _SMALL_MODEL_SHARE
            # An unknown that the data leave open may wander for ever.
            is_near = ((sizes < _SHORT_STEP) | (errors > _LOOSE)).all() and (
                wanted == state["step"]
            ).all()
            is_done = (
                state["is_settled"] and is_near and (is_enough or state["paths"] == self.most_paths)
            )
        else:
            is_done, patience = (sizes < np.maximum(errors / 10, 1e-5)).all(), 5 * patience
        if is_done:
            return state | {"verdict": np.array("its last step was within the standard errors")}
        grown = self.grown_if_due(state, bool(state["is_settled"] or sizes.max() < _SHORT_STEP))
        return grown or (state | UNSETTLED if state["tries"] >= patience else state)

    def _derivatives(
        self, state: State, request: Request, found: sensing.Derivatives | None
    ) -> State:
        """Nothing, if those of the state still serve."""
        levels, paths, model = state["levels"], int(state["paths"]), self._model
        if not model.uses_jacobians:
            requests = [self.stream(state, request, number) for number in (1, 2)]
            return {"derivatives": model.differences(levels, paths, requests)}
        if found is None:
            if sensing.jacobian_method(model.at(levels, paths)) == "reciprocal":
                most = max(
                    round(self.most_paths * _JACOBIAN_SHARE), int(self.first_state()["paths"])
                )
                paths = min(paths, most)
            is_known = state.get("derivative_paths") == paths
            if is_known and np.abs(levels - state["derivative_levels"]).max() < _SHORT_STEP:
                return {}
            asked = self.stream(state, request, 1)
            found = sensing.Derivatives.sampled(model.at(levels, paths), asked, self.observations)
        where = {"derivative_paths": np.array(paths), "derivative_levels": levels}
        return where | {"derivatives": model.in_levels(found, levels)}

    def _doubts(self, state: State) -> Iterator[str]:
        levels, model, errors = state["levels"], self._model, np.sqrt(np.diag(state["covariance"]))
        correlations, explained = state["covariance"] / np.outer(errors, errors), set()
        names = [
            f"the {one} of {tissue}" for one in self.unknowns for tissue in model.tissues.names
        ]
        if state["roughness"] > _ROUGH:
            yield (
                "The model's derivatives are so noisy that the standard errors are only rough, "
                "and another seed may give quite other ones. Raise solver.particles before you "
                "change the experiment."
            )
        for left, right in itertools.combinations(range(len(names)), 2):
            size = abs(correlations[left, right])
            if size > _INSEPARABLE or (size > _CORRELATED and max(errors[[left, right]]) > _LOOSE):
                explained |= {left, right}
                yield (
                    f"The data cannot tell {names[left]} from {names[right]}: their errors have a "
                    f"correlation of {correlations[left, right]:.3f}. Hold one fixed, or add "
                    "distances, gates or frequencies."
                )
        for row in sorted(set(np.flatnonzero(errors > _VERY_LOOSE).tolist()) - explained):
            yield (
                f"The data cannot tell {names[row]} apart from the other unknowns or from its "
                "start, so its value and its standard error are only rough. Hold it fixed, add "
                "channels that reach it, or raise solver.particles."
            )
        for row in np.flatnonzero(
            (levels <= model.low + 1e-9) | (levels >= model.high - 1e-9)
        ).tolist():
            yield f"The fit holds {names[row]} at a bound, so its standard error is only rough."
        if state["freedom"] < 1 and not self._trusts_scale(0):
            yield (
                "The data's noise is not known, and there are too few readings to show it, so the "
                "standard errors leave it out. Give misfit: log, with that noise as the scale."
            )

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
        room = (
            np.minimum(self._model.low - levels, 0),
            np.maximum(self._model.high - levels, 1e-12),
        )
        step, to_start = np.zeros(len(levels)), self.first_levels() - levels
        for _ in range(5):
            doubts = regression.derivative_doubts(
                derivatives, step.clip(-_LONGEST_STEP, _LONGEST_STEP)
            )
            rows = replace(sampled, model=sampled.model + doubts * self.observations.logarithmic)
            step, left = regression.best_step(rows, derivatives, factor, to_start, room)
            factor = self._factor(rows, left, rows.freedom - len(levels))
        return rows, step, left, factor
