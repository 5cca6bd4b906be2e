"""Weighted least squares for a few unknowns, where the derivatives themselves are noisy."""

import numpy as np

from rtegrad._inverse.newton.residuals import Residuals
from rtegrad._model.arrays import Array

PRIOR = 2.0  # the standard deviation of a level, which keeps what the data leave open in place
_LEAST_STEP = 0.05


def derivative_doubts(derivatives: Array, step: Array) -> Array:
    """A variance to add to each row, so that one with noisy derivatives has little say.

    `derivatives` are replicates, shaped (replicates, rows, unknowns).
    """
    noise = derivatives.var(axis=0) / (len(derivatives) - 1)
    return noise @ (step**2 + _LEAST_STEP**2) + noise.sum(axis=1) ** 2 / 4


def best_step(
    rows: Residuals, derivatives: Array, factor: float, to_start: Array, room: tuple[Array, Array]
) -> tuple[Array, Array]:
    """The step within its `room`, and the residuals that it leaves."""
    from scipy.optimize import lsq_linear

    columns = rows.whitened(np.column_stack([derivatives.mean(axis=0), rows.values]), factor)
    prior = np.column_stack([np.eye(len(to_start)), to_start]) / PRIOR
    system = np.linalg.qr(np.concatenate([columns, prior])).R
    system = system / np.abs(system[:, :-1]).max()
    step = lsq_linear(system[:, :-1], system[:, -1], room, method="bvls", tol=1e-14).x
    return step, (columns[:, -1] - columns[:, :-1] @ step) / rows.weights(factor)


def covariances(
    rows: Residuals, derivatives: Array, factor: float, deviations: Array, left: Array | None
) -> tuple[Array, Array, float]:
    """Of the unknowns: from the data's noise, and from the model's `deviations`.

    The last is their own relative uncertainty, at worst, from the noise of the derivatives.
    Give the residuals `left` where the rows' relative noise is only a guess.
    """
    each, weights = (
        np.array([rows.whitened(one, factor) for one in derivatives]),
        rows.weights(factor),
    )
    mean, count = each.mean(axis=0), len(each)
    strays = (each - mean) / np.sqrt(count * (count - 1))
    # The noise of the derivatives looks like information, so it is taken off, with a margin.
    strengths, axes = np.linalg.eigh(mean.T @ mean - np.einsum("rij,rik->jk", strays, strays))
    margins = np.array([_doubt(strays @ axis) for axis in axes.T])
    strengths = (strengths - margins).clip(0)
    inverse = (axes / (strengths + PRIOR**-2)) @ axes.T
    real = strengths / np.sum((mean @ axes) ** 2, axis=0).clip(1e-300)
    gain = inverse @ (axes * np.minimum(2 * np.sqrt(real), 1)) @ axes.T @ mean.T
    variances = factor**2 * rows.nominal * weights**2
    if left is not None:
        leverages = np.einsum("ri,ir->r", mean, gain).clip(0, 0.9)
        observed = (left * weights) ** 2 / (1 - leverages) - rows.model * weights**2
        guessed, seen = (gain**2 @ one for one in (variances, observed))
        variances = variances * max(float(np.max(seen / guessed.clip(1e-300))), 1)
    moves = gain @ (deviations * weights[:, None])
    of_data = (gain * variances) @ gain.T + inverse @ inverse / PRIOR**2
    return of_data, moves @ moves.T, float(np.max(2 * margins / (strengths + PRIOR**-2)))


def _doubt(strays: Array) -> float:
    """Half a standard deviation of the noise's power, from strays shaped (replicates, rows)."""
    count, gram = len(strays), strays @ strays.T
    squares = float(np.sum(np.sum(strays**2, axis=0) ** 2)) * (count - 1) / (count + 1)
    if count > 2:  # enough to see how the rows' noise is correlated
        excess = float(np.sum(gram**2) - np.trace(gram) ** 2 / (count - 1))
        squares = max(squares, excess * (count - 1) ** 2 / ((count + 1) * (count - 2)))
    return (squares / 2) ** 0.5
