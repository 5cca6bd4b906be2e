"""A run of `gauss_newton`."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from rtegrad._inverse.newton import by_cell, by_tissue
from rtegrad._inverse.newton.applicability import is_diffuse
from rtegrad._inverse.newton.fit import Fit
from rtegrad._inverse.newton.observations import Observations
from rtegrad._inverse.problem import InverseProblem, State
from rtegrad._methods.estimate import Estimate, Progress, Solution
from rtegrad._methods.particles.estimator import modelled_path_seconds
from rtegrad._methods.reciprocal.validity import BIAS_NOTE
from rtegrad._model.arrays import Array
from rtegrad._model.misfits import LeastSquares
from rtegrad._model.statistics import Measured
from rtegrad._results import result as results
from rtegrad._results.result import Result
from rtegrad._studies.search import Search, data_arrays, part, with_part

_FIELD_SECONDS = 1.0  # modelled, for the density or the fluence of the medium that was found
_MOSTLY = 0.5
_UNEVEN = 100.0  # the ratio of the brightest data to the median


def build_fit(inverse: InverseProblem, state: State, noise: float) -> Fit:
    data, errors = part(state, "data"), part(state, "data_stderr")
    simulated = {
        n: (data[str(n)], errors[str(n)]) if data else (np.ones(one.measurement.shape),) * 2
        for n, one in enumerate(inverse.problem.experiments)
        if one.simulates_data
    }
    if inverse.search.per_tissue:
        return by_tissue.TissueFit(
            inverse, Observations(inverse.problem, simulated, noise, by_tissue.POOLS)
        )
    return by_cell.CellFit(inverse, Observations(inverse.problem, simulated, noise, by_cell.POOLS))


class Fitting(Search):
    _fit: Fit | None = None

    def _completed(self) -> Result:
        self._simulate_data()
        if not is_diffuse(self._inverse.model):  # where it is, the scan is dear and steps are safe
            self._match_brightness()
        truth, iterations = self._scenario._truth, self._scenario._search.iterations
        fit = self._fit = build_fit(self._inverse, self._state, truth.noise if truth else 0.0)
        search = part(self._state, "search") or fit.first_state() | {"history": np.zeros(0)}
        while not str(search["verdict"]) and search["iteration"] < iterations:
            label = f"iteration {int(search['iteration']) + 1}"
            with threadpool_limits(1, "blas"):  # or the last bits would depend on the machine
                search = fit.iterate(search, self._request.labelled(label))
            visited = self._objective(search, search.pop("visited")).value
            search |= {
                "iteration": search["iteration"] + 1,
                "history": np.append(search["history"], visited),
            }
            state = with_part(
                self._state, "search", {name: np.asarray(one) for name, one in search.items()}
            )
            self._store(state)
            self._state = state
            self._report(
                Progress(
                    "optimize", int(search["iteration"]), iterations, f"objective {visited:.6g}"
                )
            )
        reason, warnings = str(search["verdict"]), []
        if not reason:
            reason = f"it reached optimize.iterations = {iterations}"
            if not search["is_settled"]:
                warnings.append(
                    "The search ran out of iterations before it settled. Raise optimize.iterations."
                )
        elif "not settle" in reason:
            warnings.append(
                "The fit did not converge: its steps did not settle. Raise solver.particles, or "
                "fit fewer unknowns."
            )
        return self._result(reason, warnings, self._plain_run(search))

    def _partial(self, reason: str, remedy: str = "") -> Result:
        return self._result(
            reason, [f"A partial result that did not converge: {reason}.{remedy}"], None
        )

    def _plain_run(self, search: State) -> list[dict[str, Measured]]:
        """The fields that the other optimizers' results have too."""
        assert self._fit is not None
        model = self._inverse.model
        if model.problem.is_steady and self._fit.observations.logarithmic:
            return [{} for _ in model.problem.experiments]
        model = model.at(model.problem.medium.with_coefficients(self._fit.fields(search["levels"])))
        if self._fit.observations.logarithmic and model.method.has_noise:
            cost = modelled_path_seconds(model.problem) * len(model.problem.experiments)
            paths = min(max(int(_FIELD_SECONDS / cost), 1000), model.solver.particles)
            model = model.using(method="coupled", particles=paths)
        asked = replace(self._request, smooth=True).labelled("final fit").whole()
        return [one.fields for one in model.using(tolerance=None, runs=1).predict(asked).solutions]

    def _measurements(self, entries: Array) -> list[Array]:
        assert self._fit is not None
        observations, experiments = self._fit.observations, self._inverse.problem.experiments
        each = observations.by_experiment(entries)
        if observations.paired:
            each = [np.stack([one.real, one.imag], axis=-1) for one in each]
        return [
            one.reshape(own.measurement.shape) for one, own in zip(each, experiments, strict=True)
        ]

    def _misfits(self, search: State) -> list[LeastSquares]:
        experiments, misfits = self._inverse.problem.experiments, []
        before = self._measurements(search.get("before", search["entries"]))
        for one, readings in zip(experiments, before, strict=True):
            assert one.comparison is not None
            misfits.append(one.data or one.comparison.calibrated(readings))
        return misfits

    def _objective(self, search: State, entries: Array) -> Measured:
        each = zip(
            self._misfits(search), self._measurements(entries), self._errors(search), strict=True
        )
        terms = [
            Measured(np.asarray(one.value(values)), np.asarray(one.change(values, errors)))
            for one, values, errors in each
        ]
        return Measured.sum_of(terms, [1.0] * len(terms))

    def _errors(self, search: State) -> list[Array]:
        is_paired = self._fit is not None and self._fit.observations.paired
        return self._measurements(search["stderr"] * ((1 + 1j) / math.sqrt(2) if is_paired else 1))

    def _result(
        self, reason: str, warnings: list[str], fields: list[dict[str, Measured]] | None
    ) -> Result:
        """It is partial if there are no `fields`."""
        search, fit, inverse = part(self._state, "search"), self._fit, self._inverse
        summary: dict[str, Any] = {"stop_reason": reason, "partial": fields is None, "penalty": 0.0}
        if fit is None or not search:
            arrays = {"objective_history": np.array([math.nan])}
            return self._assembled(
                inverse.fields(inverse.start), arrays, summary | {"warnings": warnings}
            )
        findings, objective = fit.findings(search), self._objective(search, search["entries"])
        problem, values = (
            inverse.problem.with_misfits(self._misfits(search)),
            self._measurements(search["entries"]),
        )
        each = zip(fields or [{}] * len(values), values, self._errors(search), strict=True)
        solutions = tuple(
            Solution(own, Measured(one, errors), np.zeros(0)) for own, one, errors in each
        )
        arrays = {"objective_history": np.append(search["history"], objective.value)}
        arrays |= results.solution_arrays(problem, Estimate(solutions, None, None))
        summary |= findings.summary | results.objective_entries(objective)
        summary |= {
            "samples": int(search["paths"]),
            "notes": [*findings.notes, *self._notes(fit, findings.summary)],
        }
        summary["converged"] = fields is not None and findings.fits and "within" in reason
        summary["warnings"] = [*warnings, *findings.warnings]
        arrays |= data_arrays(problem, values)
        if fit.observations.logarithmic and "used" in search:
            used = fit.observations.by_experiment(fit.observations.entries_in(search["used"]))
            shaped = (one.reshape(own.shape[:2]) for one, own in zip(used, values, strict=True))
            arrays |= results.by_experiment(problem, [{"readings_fitted": one} for one in shaped])
        return self._assembled(fit.fields(search["levels"]), arrays, summary, findings.errors)

    def _notes(self, fit: Fit, found: dict[str, object]) -> list[str]:
        notes, observations = [], fit.observations
        comparisons = [one.comparison for one in self._inverse.problem.experiments]
        is_absolute = all(
            one and one.kind == "difference" and one.scale is not None for one in comparisons
        )
        sizes = np.abs(observations.data)
        if (
            observations.logarithmic
            and is_absolute
            and not (observations.is_declared or observations.is_scaled)
            and sizes.max() > _UNEVEN * np.median(sizes)
        ):
            notes.append(
                "The brightest readings rule this misfit. For relative noise, give misfit: log."
            )
        used, share = found.get("readings_used"), found.get("model_noise_share")
        if isinstance(share, float) and share > _MOSTLY:
            notes.append(
                f"Up to {share:.0%} of a fitted value's variance is the model's own noise, and not "
                "the data's. More solver.particles would narrow the standard errors."
            )
        if isinstance(used, int) and used < observations.row_count:
            notes.append(
                f"{observations.row_count - used} of {observations.row_count} readings or pools of "
                "gates were not fitted, as the model is too faint or too noisy there."
            )
        if self._scenario._solver.method == "reciprocal":
            notes.append(BIAS_NOTE)
        return notes
