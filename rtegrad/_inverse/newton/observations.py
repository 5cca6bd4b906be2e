"""The data as Gauss-Newton sees them: a residual for each, with the variance of its noise.

Readings fall exponentially with the medium, so their residuals are logarithms, and neighbouring
gates are pooled. Fields are compared as they are. A complex reading has two residuals, for its
amplitude and its phase.
"""

import numpy as np
from scipy import sparse

from rtegrad._inverse.newton.applicability import reads_detectors
from rtegrad._inverse.newton.entries import Entries
from rtegrad._inverse.newton.residuals import Residuals
from rtegrad._model.arrays import Array
from rtegrad._model.problem import Problem

_NOISIEST_MODEL = 0.35  # of a reading, beyond which its logarithm says little
_CUSHION = 4.0  # standard deviations, added to both sides so that noisy data have a logarithm
_GAIN_STEPS = 4
_PLAUSIBLE = 3.0  # standard deviations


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
            Entries(one, simulated.get(n), noise, pools, self.paired)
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

    def on_rows(self, values: Array) -> Array:
        """Each pool's value, for each of its rows."""
        return np.concatenate([values, values[self._has_phase]])

    def by_experiment(self, entries: Array) -> list[Array]:
        return np.split(entries, self.starts[1:-1])

    def entries_in(self, rows: Array) -> Array:
        """1 for each entry that is in one of these rows, and 0 for the others."""
        return np.isin(np.arange(len(self)), rows) @ self.pooling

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
        return self.variances_of(self.deviations(replicates))

    def variances_of(self, deviations: Array) -> Array:
        """Of each row's mean, without the noise that a free gain takes up.

        They are raised so that their inverses, the weights, have no bias.
        """
        count, squares = deviations.shape[1], np.sum(deviations**2, axis=1)
        if (rows := np.flatnonzero((self._channels >= 0) & (squares[: len(self)] > 0))).size:
            channels, weights = self._channels[rows], 1 / squares[rows]
            totals = np.bincount(channels, weights)[channels]
            common = [np.bincount(channels, weights * one)[channels] for one in deviations[rows].T]
            own = np.sum((deviations[rows] - np.transpose(common) / totals[:, None]) ** 2, axis=1)
            squares[rows] = np.minimum(own + 1 / totals / 4, squares[rows])
        return squares / max(count * (count - 3), 1)

    def residuals(self, model: Array, variances: Array, factor: float, before: Array) -> Residuals:
        """`model` has the pools, and `variances` those of their rows.

        `before` is the model of the baseline's medium. The data's noise is `factor` times nominal.
        """
        if not self.logarithmic:
            nominal = self._absolute + self._relative * self.data**2
            rows = Residuals(
                np.arange(len(self)), self.data - model, nominal, variances, self._channels
            )
            return rows.only(nominal + variances > 0) if (nominal + variances).any() else rows
        own = variances[: len(self)]
        has_baseline = self.baseline != 0
        usable = (own < _NOISIEST_MODEL**2) & ((model != 0) if self.paired else (model > 0))
        usable &= ~has_baseline | (before != 0)
        units = np.where(has_baseline & usable, self.baseline / np.where(before == 0, 1, before), 1)
        model = np.where(usable, model, 1) * units
        values, nominal, lit = self._logarithms(model, np.abs(units), factor)
        if (free := usable & (self._channels >= 0)).any():
            model = model * self._by_channel(np.abs(self.data) * free, np.abs(model) * free, 1.0)
            for _ in range(_GAIN_STEPS):
                values, nominal, lit = self._logarithms(model, np.abs(units), factor)
                weights = (free & lit) / (factor**2 * nominal + own + 1e-280)
                model = model * np.exp(self._by_channel(weights * values.real, weights, 0.0))
        # A logarithm's noise lowers it, and weights from the same noise favour high readings.
        share = own / (factor**2 * nominal + own + 1e-280)
        values = values + (0 if self.paired else own * (share - 0.5))

        used = np.flatnonzero(self.on_rows(usable & lit))
        channels = np.append(self._channels, np.full(self._has_phase.sum(), -1))
        columns = (self.rows(values), self.on_rows(nominal), variances, channels)
        values, nominal, variances, channels = (one[used] for one in columns)
        return Residuals(used, values, nominal, variances, channels)

    def _by_channel(self, top: Array, bottom: Array, default: float) -> Array:
        """The quotient of their sums over each pool's channel, where its gain is free."""
        channels = self._channels.clip(0)
        top, bottom = (np.bincount(channels, one)[channels] for one in (top, bottom))
        known = (self._channels >= 0) & (top != 0)
        return np.where(known, top / np.where(known, bottom, 1), default)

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
