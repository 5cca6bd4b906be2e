"""An image: one unknown for each cell, under a prior that it differs smoothly from the start.

The levels are the logarithms of (value + floor) over (start + floor), on the Jacobian's cells. The
model's readings are far noisier than a change that data can show, so each iteration also predicts
them from the last, by the Jacobians at both ends of the step, and weighs the two.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.ndimage import gaussian_filter1d

from rtegrad._inverse.newton import prior, sensing
from rtegrad._inverse.newton.applicability import reads_by_products
from rtegrad._inverse.newton.fit import Findings, Fit, standard_errors
from rtegrad._inverse.newton.observations import Observations, Residuals
from rtegrad._inverse.problem import InverseProblem, State
from rtegrad._methods.estimate import Request
from rtegrad._model.arrays import Array

POOLS = 10
_FLOOR = 3.0  # of the typical value
_WIDTH = 0.8  # of optimize.smoothing: the standard deviation of the prior's filter
_QUIET = 0.1  # of the image's peak, below which the prior narrows no further
_FOCUS = 0.4  # the power of the local mean square that the prior's width follows
_LONGEST_STEP, _SHORT_STEP = 1.5, 0.01
_FEWEST_TO_SHOW_NOISE = (
    16  # readings; fewer whose noise is not stated are taken to have next to none
)
_FIRST_NOISE = 1e-3  # relative, of data whose noise is not stated
_INNER_STEPS = 4
_JACOBIAN_ERROR = 0.03  # of a predicted change
_READING_PATHS = 16  # for each of solver.particles, where they need no Jacobian
_SMALL_MODEL_NOISE = 0.25  # of the data's variance
_MOST_AT_ONE_SIZE = 8  # iterations


class CellFit(Fit):
    def __init__(self, inverse: InverseProblem, observations: Observations) -> None:
        super().__init__(inverse, observations)
        self._jacobian_paths = self.most_paths
        # With a baseline only the Jacobian matters, and it has the whole sample from the start.
        self._reads_apart = not (self.has_baseline or reads_by_products(self.model))
        self.most_paths *= _READING_PATHS if self._reads_apart else 1
        self.first_share = 1.0 if self.has_baseline else 1 / 16
        problem, search, grid = inverse.problem, inverse.search, inverse.problem.grid
        self.model = sensing.for_jacobians(
            self.model, search.smoothing, not self.has_baseline, is_fine=False
        )
        coarsen = self.model.solver.coarsen or 1
        self._blocks, self._shape = grid.coarse_numbers(coarsen), grid.coarse_cells(coarsen)
        body = np.ones(grid.cells, bool) if problem.medium.body is None else problem.medium.body
        self._body, self._free = body, body if search.where is None else body & search.where
        self._start = inverse.start_fields
        typical = np.array([one[self._free].mean() for one in self._start])
        shape = (-1, *[1] * grid.dimension)
        self._floors = (_FLOOR * np.where(typical > 0, typical, inverse.least_size)).reshape(shape)
        self._low, self._high = np.transpose(search.bounds).reshape(2, *shape)
        self._sizes = np.bincount(self._blocks, body.ravel()).clip(1)
        self._filters = [
            _smoothing(count, _WIDTH * search.smoothing / (spacing * coarsen), periodic)
            for count, spacing, periodic in zip(
                self._shape, grid.spacing, grid.periodic, strict=True
            )
        ]
        self._widenings = [_interpolation(count, coarsen) for count in grid.cells]

    def first_levels(self) -> Array:
        return np.zeros((len(self.unknowns), *self._shape))

    def fields(self, levels: Array) -> dict[str, Array]:
        return dict(zip(self.unknowns, self._values(levels)[0], strict=True))

    def memory(self, threads: int) -> int:
        model = self.model.using(method=sensing.jacobian_method(self.model))
        design = 40 * self.observations.row_count * len(self.unknowns) * math.prod(self._shape)
        return model.check_jacobian(threads) + design

    def iterate(self, state: State, request: Request) -> State:
        levels, observations, paths = state["levels"], self.observations, int(state["paths"])
        medium = self.model.problem.medium.with_coefficients(self.fields(levels))
        model = self.model.at(medium).using(particles=paths)
        fewer = min(-(-paths // 4), self._jacobian_paths) if self._reads_apart else paths
        found = sensing.Derivatives.sampled(
            model.using(particles=fewer), self.stream(state, request, 1), observations
        )
        entries = found.entries
        if self._reads_apart:
            entries = sensing.sampled_entries(model, self.stream(state, request, 0), observations)
        jacobian = found.by_cell(self.unknowns, len(self._sizes)).reshape(
            observations.row_count, -1
        )
        if self.has_baseline:  # otherwise a Jacobian's bias slows the fit, and does not bias it
            state = state | {"biases": np.array(found.warnings, dtype=str)}
        if self.has_baseline and "pools" not in state:
            state = state | self._baseline(state, request, entries)
        pools, variances = self._known_pools(state, observations.pooled(entries), jacobian)
        before = observations.pooled(state.get("before", entries.mean(axis=0)))

        factor = float(state["factor"])
        if not factor:
            nominal = observations.residuals(pools, variances, 0.0, before).nominal
            factor = (
                _FIRST_NOISE / math.sqrt(nominal.min(initial=math.inf) or 1)
                if len(nominal)
                else 1.0
            )
        rows = observations.residuals(pools, variances, factor, before).only(
            np.asarray(jacobian.any(axis=1))
        )
        if rows.freedom < 1:
            state = {name: values for name, values in state.items() if name != "pools"}
            return self.in_the_dark(state, entries, self._thinner(levels))
        wanted, solution, factor = self._solved(levels, rows, jacobian[rows.used], factor)
        longest = float(np.abs(wanted - levels).max())
        wanted = levels + (wanted - levels) * min(_LONGEST_STEP / (longest or 1), 1)
        step = (self._means(wanted) - self._means(levels)).ravel()
        change = jacobian @ step.astype(np.float32)

        visited, stderr = self._entries(state, entries, pools, variances)
        freedom = rows.freedom - solution.resolved
        left = rows.whitened((rows.values - change[rows.used])[:, None], factor)[
            :, 0
        ] / rows.weights(factor)
        found_state = (
            state
            | self.judged(rows, left, factor, freedom)
            | {
                "levels": wanted,
                "lit_levels": levels,
                "pools": pools,
                "variances": variances,
                "step": step,
                "change": change,
                "is_followed": np.asarray(jacobian.any(axis=1)),
                "visited": visited,
                "entries": visited * np.exp(observations.pools(change) @ observations.pooling),
                "stderr": stderr,
                "resolved": np.array(solution.resolved),
                "tries": state["tries"] + 1,
            }
        )
        moved = float(np.sum(rows.whitened(change[rows.used, None], factor) ** 2))
        settled = longest <= _LONGEST_STEP and moved < 2 * solution.resolved + 4
        found_state["is_settled"] = np.array(settled or longest < _SHORT_STEP)
        is_noisy = np.median(rows.model) > _SMALL_MODEL_NOISE * factor**2 * np.median(rows.nominal)
        wants_more = paths < self.most_paths and (is_noisy or fewer < self._jacobian_paths)
        if wants_more and (settled or found_state["tries"] >= _MOST_AT_ONE_SIZE // 2):
            return found_state | {"paths": self.grown(state["paths"]), "tries": np.array(0)}
        if settled:
            return found_state | {"verdict": np.array("its last step was within the noise")}
        if found_state["tries"] >= _MOST_AT_ONE_SIZE:
            return found_state | {"verdict": np.array("its steps did not settle")}
        return found_state

    def findings(self, state: State) -> Findings:
        common = self.common_findings(state)
        summary = common.summary | {"resolved_features": float(state.get("resolved", 0))}
        return replace(common, summary=summary | {"coarsen": self.model.solver.coarsen})

    def _thinner(self, levels: Array) -> Array:
        """With about half of each unknown."""
        values = self._means(levels).mean(axis=1).reshape(self._floors.shape)
        return levels + np.log((values / 2 + self._floors) / (values + self._floors))

    def _values(self, levels: Array) -> tuple[Array, Array]:
        """The unknown fields, and their derivatives in the levels."""
        raised = (self._start + self._floors) * np.exp(_along_axes(levels, self._widenings))
        values = np.clip(raised - self._floors, self._low, self._high)
        inside = np.abs(raised - self._floors - values) <= 1e-9 * raised
        return np.where(self._free & levels.any(), values, self._start), raised * (
            inside & self._free
        )

    def _means(self, levels: Array) -> Array:
        return self._on_blocks(self._values(levels)[0])

    def _on_blocks(self, fields: Array) -> Array:
        return np.array(
            [np.bincount(self._blocks, (one * self._body).ravel()) / self._sizes for one in fields]
        )

    def _entries(
        self, state: State, sample: Array, pools: Array, variances: Array
    ) -> tuple[Array, Array]:
        """The entries with the sums that are known of their pools, and their standard errors."""
        observations, shapes = self.observations, state.get("before", sample.mean(axis=0))
        sums, count = observations.pooled(shapes), len(observations)
        ratios = np.where(sums == 0, 1, pools / np.where(sums == 0, 1, sums))
        entries = shapes * (1 + (ratios - 1) @ observations.pooling)
        if not self.has_baseline:
            variances = variances - observations.variances(observations.pooled(sample))
        squares = np.abs(entries) ** 2 * (variances[:count] @ observations.pooling)
        is_sampled = ~(np.ones(count) @ observations.pooling > 0) | (not self.has_baseline)
        return entries, np.sqrt((squares + is_sampled * standard_errors(sample) ** 2).clip(0))

    def _baseline(self, state: State, request: Request, entries: Array) -> State:
        """Unless another medium is given, it is the start, and their ratio has no noise."""
        if (medium := self.model.problem.baseline_medium) is None:
            return {"before": entries.mean(axis=0), "ratio_variances": np.zeros(())}
        model = self.model.at(medium).using(particles=int(state["paths"]))
        before = sensing.sampled_entries(model, self.stream(state, request, 2), self.observations)
        each = (
            self.observations.variances(self.observations.pooled(one)) for one in (before, entries)
        )
        return {"before": before.mean(axis=0), "ratio_variances": np.sum(list(each), axis=0)}

    def _known_pools(self, state: State, replicates: Array, jacobian: Array) -> tuple[Array, Array]:
        """The model's pools, and the variances of their rows, from this sample and all before."""
        observations = self.observations
        measured, variances = replicates.mean(axis=0), observations.variances(replicates)
        dark = observations.rows((measured == 0) * (1 + 1j if observations.paired else 1)) > 0
        variances = np.where(dark, 1.0, variances)
        if "pools" not in state:
            return measured, state["ratio_variances"] + dark if self.has_baseline else variances
        ahead = jacobian @ state["step"].astype(np.float32)
        change = (state["change"] + ahead) / 2
        # A Jacobian is about as poor as its reading, but shares much of its noise with it.
        errors = _JACOBIAN_ERROR**2 + np.minimum(variances, 1) / 16
        doubts = state["variances"] + ((ahead - state["change"]) / 4) ** 2 + errors * change**2
        doubts = doubts + (
            ~np.asarray(jacobian.any(axis=1)) | ~state["is_followed"]
        )  # its change is unknown
        predicted = state["pools"] * np.exp(observations.pools(change))
        if self.has_baseline:  # a sample's ratio would have the noise of the baseline's too
            return predicted, doubts
        both = (measured != 0) & (predicted != 0)
        surprise = observations.rows(
            np.log(np.where(both, measured / np.where(both, predicted, 1), 1))
        )
        trust = doubts / (doubts + variances + 1e-300)
        merged = predicted * np.exp(observations.pools(trust * surprise))
        unknown = observations.rows((predicted == 0) * (1 + 1j if observations.paired else 1)) > 0
        return np.where(predicted == 0, measured, merged), np.where(
            unknown, variances, doubts * (1 - trust)
        )

    def _spreads(self, levels: Array) -> Array:
        """The prior's relative width in each place: wider where the image has features already."""
        axes, weights = (
            tuple(range(1, levels.ndim)),
            self._on_blocks(self._free[None]).reshape(self._shape),
        )
        usual = (
            np.zeros(len(levels))
            if self.has_baseline
            else np.median(levels[:, weights > 0], axis=1)
        )
        squares = (levels - usual.reshape(self._floors.shape)) ** 2 * weights
        squares = _along_axes(
            squares, [one / one.sum(axis=1, keepdims=True) for one in self._filters]
        )
        peaks = squares.max(axis=axes, keepdims=True)
        shares = np.where(peaks > 0, squares / np.where(peaks > 0, peaks, 1), 1)
        return (shares + _QUIET**2) ** _FOCUS

    def _solved(
        self, levels: Array, rows: Residuals, jacobian: Array, factor: float
    ) -> tuple[Array, prior.Solution, float]:
        """The likeliest levels if the rows are linear in the fields, and the noise's factor."""
        here, trial, count = self._means(levels), levels, len(self.unknowns)
        least = float(self.observations.is_declared)
        shows_noise = rows.freedom >= _FEWEST_TO_SHOW_NOISE
        for number in range(_INNER_STEPS):
            values, slopes = self._values(trial)
            spreads = self._spreads(trial)
            by_level = jacobian * self._on_blocks(slopes).ravel()
            target = (
                rows.values
                - jacobian @ (self._on_blocks(values) - here).ravel()
                + by_level @ trial.ravel()
            )
            by_level = by_level.reshape(len(jacobian), *levels.shape)
            design = _along_axes(by_level * spreads, [one.T for one in self._filters]).reshape(
                len(jacobian), -1
            )
            offsets = by_level.reshape(len(jacobian), count, -1).sum(axis=2)[
                :, : count * (not self.has_baseline)
            ]
            data_share = float(np.mean(factor**2 * rows.nominal * rows.weights(factor) ** 2))
            least_excess = max(1 - data_share * (1 - (least / factor) ** 2), 1e-4)
            excesses = (least_excess, math.inf) if shows_noise else (1.0, 1.0)
            solution = prior.solve(rows, target, design, offsets, factor, excesses)
            wanted = _along_axes(solution.weights.reshape(levels.shape), self._filters) * spreads
            wanted[: len(solution.offsets)] += solution.offsets.reshape(
                self._floors[: len(solution.offsets)].shape
            )
            trial = trial + (wanted - trial) * min(
                _LONGEST_STEP / (np.abs(wanted - trial).max() or 1), 1
            )
            if shows_noise and number + 1 < _INNER_STEPS:
                unit = 1 / rows.weights(factor)
                factor = (
                    self.noise_factor(rows, unit * math.sqrt(solution.excess), len(unit))
                    or factor / 3
                )
        return trial, solution, factor


def _along_axes(fields: Array, matrices: list[Array]) -> Array:
    """Apply a matrix along each of the last axes."""
    for axis, matrix in enumerate(matrices, fields.ndim - len(matrices)):
        fields = np.moveaxis(np.tensordot(matrix, fields, (1, axis)), 0, axis)
    return fields


def _smoothing(count: int, width: float, periodic: bool) -> Array:
    """It takes independent unit normals to smooth ones, which still have a variance of 1."""
    matrix = np.eye(count)
    if width > 0.1:
        matrix = gaussian_filter1d(
            matrix, min(width, count), axis=0, mode="wrap" if periodic else "reflect"
        )
    return matrix / np.linalg.norm(matrix, axis=1, keepdims=True)


def _interpolation(count: int, coarsen: int) -> Array:
    """From the centres of blocks to those of their cells."""
    cells = np.arange(count)
    centres = np.bincount(cells // coarsen, cells) / np.bincount(cells // coarsen)
    return np.array([np.interp(cells, centres, row) for row in np.eye(len(centres))]).T
