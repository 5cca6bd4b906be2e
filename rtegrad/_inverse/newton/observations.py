"""The data as Gauss-Newton sees them: a residual for each, with the variance of its noise.

Readings fall exponentially with the medium, so their residuals are logarithms, and neighbouring
gates are pooled. Fields are compared as they are. A complex reading has two residuals, for its
amplitude and its phase.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from rtegrad._inverse.newton.applicability import reads_detectors
from rtegrad._model.arrays import Array
from rtegrad._model.problem import Experiment, Problem

_NOISIEST_MODEL = 0.35  # of a reading, beyond which its logarithm says little
_CUSHION = 4.0  # standard deviations, added to both sides so that noisy data have a logarithm
_PLAUSIBLE = 3.0  # standard deviations


@dataclass(frozen=True, eq=False)
class Residuals:
    """Data less model, in the rows that can be used."""

    used: Array
    values: Array
    nominal: Array  # the data's variance, which an unknown factor may still multiply
    model: Array  # the variance of the model's own noise
    channels: Array  # those whose gain each row bears, or -1
    gains: Array  # of all pools

    def weights(self, factor: float) -> Array:
        """1 over each row's standard deviation, if the data's noise is `factor` times nominal."""
        variances = factor**2 * self.nominal + self.model
        return np.maximum(variances, 1e-24 * variances.max(initial=0) + 1e-280) ** -0.5

    def whitened(self, columns: Array, factor: float) -> Array:
        """Columns of rows in units of their noise, without what the free gains explain."""
        weights = self.weights(factor)
        columns = columns * weights[:, None]
        if not (rows := np.flatnonzero(self.channels >= 0)).size:
            return columns
        own = self.channels[rows]
        unit = weights[rows] / np.sqrt(np.bincount(own, weights[rows] ** 2))[own]
        basis = sparse.csr_array((unit, (rows, own)), shape=(len(weights), own.max() + 1))
        return columns - basis @ (basis.T @ columns)

    def only(self, kept: Array) -> "Residuals":
        """`kept` has an entry for every row, used or not."""
        rows = (self.used, self.values, self.nominal, self.model, self.channels)
        used, values, nominal, model, channels = (one[kept[self.used]] for one in rows)
        return Residuals(used, values, nominal, model, channels, self.gains)

    @property
    def freedom(self) -> int:
        return len(self.values) - len(np.unique(self.channels[self.channels >= 0]))


class Observations:
    """Entries are all experiments' readings in a row, and each pool is a sum of some."""

    def __init__(
        self, problem: Problem, simulated: dict[int, tuple[Array, Array]], noise: float, pools: int
    ) -> None:
        """`simulated` has data and their sampling errors, with this relative `noise` added.

        A channel gets at most `pools`.
        """
        self.logarithmic = reads_detectors(problem)
        self.paired = self.logarithmic and bool(problem.frequencies)
        parts = [
            _Entries(one, simulated.get(n), noise, pools, self.paired)
            for n, one in enumerate(problem.experiments)
        ]
        self.starts = np.cumsum([0, *(one.pools.size for one in parts)])
        keys = np.concatenate(
            [
                np.where(one.pools < 0, -1, one.pools + start)
                for one, start in zip(parts, self.starts, strict=False)
            ]
        )
        present = np.flatnonzero(keys >= 0)
        _, first, rows = np.unique(keys[present], return_index=True, return_inverse=True)
        self.pooling = sparse.csr_array(
            (np.ones(len(rows)), (rows, present)), (len(first), len(keys))
        )

        def joined(name: str) -> Array:
            return np.concatenate([getattr(one, name) for one in parts])

        self.data, self.baseline = self.pooling @ joined("data"), self.pooling @ joined("baseline")
        self._absolute = self.pooling @ joined("absolute")
        self._absolute += (self.pooling @ joined("correlated")) ** 2
        sizes = self.pooling @ np.abs(joined("data"))
        spread = self.pooling @ (joined("relative") * np.abs(joined("data"))) ** 2
        self._relative = np.where(
            sizes > 0,
            spread / np.where(sizes > 0, sizes, 1) ** 2,
            joined("relative")[present[first]] ** 2,
        )
        self._counted = joined("counted")[present[first]]
        channels = np.concatenate(
            [
                np.where(one.channels < 0, -1, one.channels + start)
                for one, start in zip(parts, self.starts, strict=False)
            ]
        )
        self._channels = channels[present[first]]
        self._has_phase = joined("has_phase")[present[first]]
        self.is_declared = all(one.is_declared for one in parts)
        self.is_scaled = all(one.is_scaled for one in parts)

    def __len__(self) -> int:
        return len(self.data)

    @property
    def row_count(self) -> int:
        return len(self) + int(self._has_phase.sum())

    def entries(self, measurements: list[Array]) -> Array:
        """Each experiment's replicates of its measurement, side by side."""
        flat = np.concatenate([one.reshape(len(one), -1) for one in measurements], axis=1)
        return flat[:, ::2] + 1j * flat[:, 1::2] if self.paired else flat

    def pooled(self, entries: Array) -> Array:
        """Along the last axis."""
        return (self.pooling @ entries.T).T

    def rows(self, values: Array) -> Array:
        """Along the first axis: the real parts of the pools, and then the phases' own rows."""
        return (
            np.concatenate([values.real, values.imag[self._has_phase]]) if self.paired else values
        )

    def pools(self, rows: Array) -> Array:
        if not self.paired:
            return rows
        values = rows[: len(self)].astype(complex)
        values[self._has_phase] += 1j * rows[len(self) :]
        return values

    def deviations(self, replicates: Array) -> Array:
        """Of each replicate of the pools from their mean, shaped (rows, replicates)."""
        mean = replicates.mean(axis=0)
        unit = np.where(mean == 0, np.inf, mean) if self.logarithmic else 1
        return self.rows(((replicates - mean) / unit).T)

    def variances(self, replicates: Array) -> Array:
        return variances_to_weigh_by(self.deviations(replicates))

    def residuals(self, model: Array, variances: Array, factor: float, before: Array) -> Residuals:
        """`model` has the pools, and `variances` those of their rows.

        `before` is the model of the baseline's medium. The data's noise is `factor` times nominal.
        """
        if not self.logarithmic:
            nominal = self._absolute + self._relative * self.data**2
            used = np.flatnonzero(
                nominal + variances > 0 if (nominal + variances).any() else model == model
            )
            values = (self.data - model)[used]
            return Residuals(
                used,
                values,
                nominal[used],
                variances[used],
                self._channels[used],
                np.ones(len(self)),
            )
        own = variances[: len(self)]
        has_baseline = self.baseline != 0
        usable = (own < _NOISIEST_MODEL**2) & ((model != 0) if self.paired else (model > 0))
        usable &= ~has_baseline | (before != 0)
        units = np.where(has_baseline & usable, self.baseline / np.where(before == 0, 1, before), 1)
        model = np.where(usable, model, 1) * units
        channels, gains = self._channels.clip(0), np.ones(len(self))
        free = usable & (self._channels >= 0)
        for attempt in range(4 if free.any() else 1):
            if attempt == 0 and free.any():
                top, bottom = (
                    np.bincount(channels, np.abs(one) * free)[channels]
                    for one in (self.data, model)
                )
                gains = np.where(
                    (self._channels >= 0) & (top > 0), top / np.where(top > 0, bottom, 1), 1
                )
            values, nominal, lit = self._logarithms(model * gains, np.abs(units), factor)
            weights = (free & lit) / (factor**2 * nominal + own + 1e-280)
            if attempt < 3 and free.any():
                total = np.bincount(channels, weights)[channels]
                shifts = np.bincount(channels, weights * values.real)[channels] / np.where(
                    total > 0, total, 1
                )
                gains = gains * np.exp(shifts * (self._channels >= 0))
        # A logarithm's noise lowers it, and weights from the same noise favour high readings.
        share = own / (factor**2 * nominal + own + 1e-280)
        values = values + (0 if self.paired else own * (share - 0.5))

        def both(pools: Array, phases: Array | int) -> Array:
            return np.concatenate([pools, np.broadcast_to(phases, len(self))[self._has_phase]])

        used = np.flatnonzero(both(usable & lit, usable & lit))
        return Residuals(
            used,
            self.rows(values)[used],
            both(nominal, nominal)[used],
            variances[used],
            both(self._channels, -1)[used],
            gains,
        )

    def _logarithms(self, model: Array, units: Array, factor: float) -> tuple[Array, Array, Array]:
        """The residuals, their nominal variances, and which of them exist.

        Weights follow the model where it is plausible: those from noisy data would bias the fit.
        """
        sizes, data = np.abs(model), np.abs(self.data) if self.paired else self.data

        def variance(level: Array) -> Array:
            counts = level * (
                1 + level / np.where(self.baseline != 0, np.abs(self.baseline), np.inf)
            )
            return self._absolute * units**2 + self._relative * level**2 + self._counted * counts

        doubt = (
            _PLAUSIBLE * factor * np.sqrt(variance(data.clip(0)) + _PLAUSIBLE**2 * self._counted)
        )
        level = np.clip(sizes, data - doubt, data.clip(0) + doubt)
        lit = level > 0
        level = np.where(lit, level, 1)
        nominal = variance(level) / level**2
        if self.paired:
            return np.log(np.where(data > 0, self.data, model) / model), nominal, lit & (data > 0)
        # Only noise that does not scale with the data can take them to 0 or below.
        additive = (nominal - self._relative).clip(0) * (factor * np.minimum(level, sizes)) ** 2
        cushion = _CUSHION * np.sqrt(additive)
        lit &= (data > 0) | (cushion > 0)
        raised = np.where(lit, np.maximum(data + cushion, cushion / 10), 1)
        logarithms = np.log(raised / (sizes + cushion)) + additive / (2 * (sizes + cushion) ** 2)
        return logarithms * (1 + cushion / sizes), nominal, lit


def variances_to_weigh_by(deviations: Array) -> Array:
    """Of each row's mean, raised so that the weights, which are their inverses, have no bias."""
    count = deviations.shape[1]
    return np.sum(deviations**2, axis=1) / max(count * (count - 3), 1)


class _Entries:
    """One experiment's share, flat. The data's variance is `absolute`, `relative` and `counted`."""

    def __init__(
        self,
        experiment: Experiment,
        simulated: tuple[Array, Array] | None,
        noise: float,
        pools: int,
        paired: bool,
    ) -> None:
        comparison, measurement = experiment.comparison, experiment.measurement
        assert comparison is not None
        shape = measurement.shape

        def flat(values: Array | float, is_complex: bool = False) -> Array:
            values = np.broadcast_to(values, shape)
            if paired:
                values = values[..., 0] + 1j * values[..., 1] if is_complex else values[..., 0]
            return values.ravel()

        data = comparison.recorded if simulated is None else simulated[0]
        assert data is not None
        self.data = flat(data, True)
        self.baseline = flat(0.0 if comparison.baseline is None else comparison.baseline, True)
        self.absolute, self.relative, self.correlated = np.zeros((3, len(self.data)))
        self.counted = np.full(len(self.data), comparison.kind == "poisson")
        scale = flat(1.0 if comparison.scale is None else comparison.scale)
        self.is_scaled = bool((scale != 1).any())  # a scale of 1 is the default, and no noise
        self.is_declared = simulated is not None or comparison.kind == "poisson"
        self.is_declared |= comparison.kind == "log" and self.is_scaled
        if simulated is not None:
            self.relative += noise
            errors = np.abs(flat(simulated[1], True)) / math.sqrt(1 + paired)
            if measurement.response is None:
                self.absolute += errors**2
            else:  # neighbouring gates read the same paths
                self.correlated += errors
        elif comparison.kind == "log" or comparison.scale is None:
            self.relative += scale
        elif comparison.kind == "difference":
            self.absolute += scale**2

        present = flat(comparison.present)
        self.pools, self.channels = np.arange(len(self.data)), np.full(len(self.data), -1)
        self.has_phase = np.zeros(len(self.data), bool)
        if (detectors := measurement.detectors) is not None:
            columns = shape[1]
            if paired:
                self.has_phase = np.tile(detectors.wavenumbers > 0, shape[0])
            else:
                present = present & ((self.data != 0) | (simulated is None) | self.counted)
                rows = present.reshape(-1, columns)
                counts = rows.sum(axis=1, keepdims=True).clip(1)
                places = (np.cumsum(rows, axis=1) - 1) * np.minimum(counts, pools) // counts
                self.pools = (self.pools // columns * columns) + places.ravel()
            if comparison.free_gain:
                self.channels = np.arange(len(self.data)) // columns
        self.pools = np.where(present, self.pools, -1)
