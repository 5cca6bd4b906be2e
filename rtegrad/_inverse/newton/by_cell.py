"""An image: one unknown for each cell, under a prior that it differs smoothly from the start."""

import math
from dataclasses import replace

import numpy as np

from rtegrad._inverse.newton import evidence, sensing
from rtegrad._inverse.newton.applicability import reads_by_products
from rtegrad._inverse.newton.fit import MOST_AT_ONE_SIZE, UNSETTLED, Findings, Fit
from rtegrad._inverse.newton.image import WIDTHS, Image
from rtegrad._inverse.newton.observations import Observations
from rtegrad._inverse.newton.residuals import Residuals
from rtegrad._inverse.newton.tracking import Tracked
from rtegrad._inverse.problem import InverseProblem, State
from rtegrad._methods.estimate import Request
from rtegrad._model.arrays import Array

POOLS = 10
_LONGEST_STEP, _SHORT_STEP = 1.5, 0.01
_INNER_STEPS = 4
_FEWEST_TO_SHOW_NOISE = 16  # readings; fewer have their stated noise, or else next to none
_FIRST_NOISE = 1e-3  # relative
_READING_PATHS = 16  # for each of solver.particles, where they need no Jacobian
_SMALL_MODEL_NOISE = 0.25  # of the data's variance


class CellFit(Fit):
    def __init__(self, inverse: InverseProblem, observations: Observations) -> None:
        super().__init__(inverse, observations)
        # With a baseline only the Jacobian matters, and it has the whole sample from the start.
        absolute, self._jacobian_paths = not self.has_baseline, self.most_paths
        self._reads_apart = absolute and not reads_by_products(self.model)
        self.most_paths *= _READING_PATHS if self._reads_apart else 1
        self.first_share = 1 / 16 if absolute else 1.0
        widest = inverse.search.smoothing
        self._wanted_coarsen = self.model.solver.coarsen or sensing.suitable_coarsen(
            self.model, widest, for_readings=absolute
        )
        self.model = sensing.for_jacobians(self.model, widest, for_readings=absolute, is_fine=False)
        self._image = Image(inverse, self.model.solver.coarsen or 1)

    def first_levels(self) -> Array:
        return np.zeros(self._image.shape)

    def fields(self, levels: Array) -> dict[str, Array]:
        return dict(zip(self.unknowns, self._image.fields(levels), strict=True))

    def memory(self, threads: int) -> int:
        model = self.model.using(method=sensing.jacobian_method(self.model))
        design = 40 * self.observations.row_count * math.prod(self._image.shape)
        return model.check_jacobian(threads) + design

    def iterate(self, state: State, request: Request) -> State:
        levels, observations, image = state["levels"], self.observations, self._image
        state, entries, jacobian = self._sampled(state, request)
        tracked, is_followed = self._tracked(state, entries, jacobian), np.any(jacobian, axis=1)
        before = observations.pooled(state.get("before", entries.mean(axis=0)))
        if not (factor := float(state["factor"])):
            nominal = observations.residuals(*tracked, 0.0, before).nominal
            factor = _FIRST_NOISE / math.sqrt(nominal.min() or 1) if len(nominal) else 1.0
        rows = observations.residuals(*tracked, factor, before).only(is_followed)
        if rows.freedom < 1:
            state = {name: values for name, values in state.items() if name != "pools"}
            return self.in_the_dark(state, entries, image.halved(levels))

        wanted, resolved, factor = self._solved(levels, rows, jacobian[rows.used], factor)
        longest, wanted = float(np.abs(wanted - levels).max()), _towards(levels, wanted)

        def effects(reached: Array) -> tuple[Array, ...]:
            step = image.means(reached) - image.means(levels)
            change = jacobian @ step.astype(np.float32)
            both = np.column_stack([change[rows.used], rows.values])
            return step, change, *rows.whitened(both, factor).T

        step, change, moved, left = effects(wanted)
        settled = longest <= _LONGEST_STEP and float(moved @ moved) < 2 * resolved + 4
        if settled and self.has_baseline and "pools" in state:
            # Both ends fit as well, and each has the noise of its own Jacobian.
            step, change, moved, left = effects(wanted := (levels + wanted) / 2)
        left = (left - moved) / rows.weights(factor)
        visited, stderr = tracked.entries(observations, entries, state.get("before"))
        state = state | self.judged(rows, left, factor, rows.freedom - resolved) | tracked._asdict()
        state |= {
            "levels": wanted,
            "lit_levels": levels,
            "step": step,
            "change": change,
            "is_followed": is_followed,
            "visited": visited,
            "entries": visited * np.exp(observations.pools(change) @ observations.pooling),
            "stderr": stderr,
            "resolved": np.array(resolved),
            "tries": state["tries"] + 1,
            "is_settled": np.array(settled or longest < _SHORT_STEP),
        }
        is_noisy = np.median(rows.model) > _SMALL_MODEL_NOISE * factor**2 * np.median(rows.nominal)
        wants_more = is_noisy or self._paths_of_jacobian(state) < self._jacobian_paths
        if wants_more and (grown := self.grown_if_due(state, settled)):
            return grown
        if settled:
            return state | {"verdict": np.array("its last step was within the noise")}
        return state | UNSETTLED if state["tries"] >= MOST_AT_ONE_SIZE else state

    def findings(self, state: State) -> Findings:
        common = self.common_findings(state)
        summary = common.summary | {"resolved_features": float(state.get("resolved", 0))}
        coarsen, notes = self.model.solver.coarsen, []
        if coarsen != self._wanted_coarsen:
            notes.append(
                f"To save memory, the image was found on blocks of {coarsen} cells a side, which "
                "blur it and shift its peak. For a sharper one, cut the domain closer to the "
                f"optodes, or give solver.coarsen: {self._wanted_coarsen}."
            )
        if self.has_baseline:
            notes.append(
                "With a baseline, a reading's error bar is that of its change. Its level shares "
                "the model's noise with the calibrated data, so take levels from simulate."
            )
        return replace(common, summary=summary | {"coarsen": coarsen}, notes=notes)

    def _paths_of_jacobian(self, state: State) -> int:
        paths = int(state["paths"])
        return min(-(-paths // 4), self._jacobian_paths) if self._reads_apart else paths

    def _sampled(self, state: State, request: Request) -> tuple[State, Array, Array]:
        """The state with what else the sample shows, replicates of the entries, and a Jacobian."""
        observations, paths = self.observations, int(state["paths"])
        medium = self.model.problem.medium.with_coefficients(self.fields(state["levels"]))
        model = self.model.at(medium).using(particles=self._paths_of_jacobian(state))
        asked = replace(self.stream(state, request, 1), wants_sigma="sigma" in self.unknowns)
        found = sensing.Derivatives.sampled(model, asked, observations)
        entries, model = found.entries, model.using(particles=paths)
        if self._reads_apart:
            entries = sensing.sampled_entries(model, self.stream(state, request, 0), observations)
        if self.has_baseline:  # otherwise a Jacobian's bias slows the fit, and does not bias it
            state = state | {"biases": np.array(found.warnings, dtype=str)}
        if self.has_baseline and "pools" not in state:
            before, variances = entries, np.zeros(())  # the start's ratio to itself has no noise
            if (other := model.problem.baseline_medium) is not None:
                asked = self.stream(state, request, 2)
                before = sensing.sampled_entries(model.at(other), asked, observations)
                each = [Tracked.sampled(observations, one).variances for one in (before, entries)]
                variances = each[0] + each[1]
            state = state | {"before": before.mean(axis=0), "ratio_variances": variances}
        jacobian = found.by_cell(self.unknowns, math.prod(self._image.shape[1:]))
        return state, entries, jacobian.reshape(observations.row_count, -1)

    def _tracked(self, state: State, entries: Array, jacobian: Array) -> Tracked:
        observations, sampled = self.observations, Tracked.sampled(self.observations, entries)
        if "pools" in state:
            predicted = sampled.predicted(observations, state, jacobian)
            # A sample's ratio to the baseline would have the noise of both.
            return predicted if self.has_baseline else sampled.merged(observations, predicted)
        if self.has_baseline:
            dark = observations.on_rows(sampled.pools == 0)
            return sampled._replace(variances=state["ratio_variances"] + dark)
        return sampled

    def _solved(
        self, levels: Array, rows: Residuals, jacobian: Array, factor: float
    ) -> tuple[Array, float, float]:
        """The likeliest levels if the rows are linear in the fields.

        Also the number of features that the data resolve, and the factor on their noise.
        """
        here, shows_noise = self._image.means(levels), rows.freedom >= _FEWEST_TO_SHOW_NOISE
        has_offsets, images = not self.has_baseline, list(map(self._image.with_width, WIDTHS))

        def solved_with(image: Image, spreads: Array) -> evidence.Solution:
            by_level = jacobian * image.slopes(levels)
            values = (
                rows.values - jacobian @ (image.means(levels) - here) + by_level @ levels.ravel()
            )
            offsets = by_level.reshape(len(jacobian), len(levels), -1).sum(axis=2)
            return evidence.solve(
                rows,
                values,
                image.in_normals(by_level, spreads),
                offsets if has_offsets else offsets[:, :0],
                factor,
                (self._least_excess(rows, factor), math.inf) if shows_noise else (1.0, 1.0),
            )

        # A prior that follows the image would confirm whichever width made that image.
        image = min(images, key=lambda one: solved_with(one, np.ones(1)).cost)
        for number in range(_INNER_STEPS):
            found = solved_with(image, spreads := image.spreads(levels, has_offsets))
            levels = _towards(levels, image.levels_from(found.normals, spreads, found.offsets))
            if shows_noise and number + 1 < _INNER_STEPS:
                typical = math.sqrt(found.excess) / rows.weights(factor)
                factor = self.noise_factor(rows, typical, len(typical)) or factor / 3
        return levels, found.resolved, factor

    def _least_excess(self, rows: Residuals, factor: float) -> float:
        """The noise is at least the model's, and what is stated of the data's."""
        share = float(np.mean(factor**2 * rows.nominal * rows.weights(factor) ** 2))
        return max(1 - share * (1 - self.observations.is_declared / factor**2), 1e-4)


def _towards(levels: Array, wanted: Array) -> Array:
    return levels + (wanted - levels) * min(_LONGEST_STEP / (np.abs(wanted - levels).max() or 1), 1)
