"""SciPy's L-BFGS-B, for exact gradients.

It first makes smooth changes only, which fit the signal in the data before their noise, and then
goes on with every cell free. Its inner state cannot be stored. So the state here is every
evaluation so far, and resuming feeds those back to it in order.
"""

from typing import Any

import numpy as np
from scipy.optimize import Bounds, minimize

from rtegrad._inverse.problem import Evaluation, Finished, InverseProblem, Optimizer, State
from rtegrad._methods.estimate import Request
from rtegrad._model.arrays import Array, dot

_FIRST_STEP = 0.1  # the largest change of a variable
_SMOOTH_WIDTH = 0.5  # the smoothing acts twice, on the gradient and on the change
_FIT_WIDTH = 0.7  # in its place, where there is noise to keep out
# The noise's level is itself unsure by a few percent, so smooth changes go on near it for as long
# as three iterations gain this share of it.
_NEAR_NOISE, _LEAST_GAIN = 1.1, 0.012
_AT_NOISE = "the misfit fell to the level of the data's noise"
_REMEMBERED = ("marks", "totals", "slopes")


def _refusal(inverse: InverseProblem) -> str | None:
    remedy = "needs exact gradients. Use stochastic, or the method fvm."
    return (
        remedy if inverse.model.method.has_noise and inverse.model.solver.method != "auto" else None
    )


def _descend(inverse: InverseProblem, request: Request, state: State, finished: Finished) -> str:
    search = _Search(inverse, request, state, finished)
    iterations = inverse.search.iterations
    if (inverse.low == inverse.high).all():
        return "the bounds leave nothing to change"
    status = 1
    first_width = _FIT_WIDTH if inverse.fits_data and search.is_patient else _SMOOTH_WIDTH
    for width, until in ((first_width, iterations // 2), (0.0, iterations)):
        if (left := until + 1 - len(search.history)) > 0:
            status = search.run(width, left)
        if search.verdict or search.history[-1] <= inverse.noise_level():
            return search.verdict or _AT_NOISE
    if status == 1:
        return f"it reached optimize.iterations = {iterations}"
    if status == 0:
        return "it converged: the objective or its projected gradient no longer changes"
    return "the line search found no better point"


OPTIMIZER = Optimizer(_descend, _refusal)


class _Search:
    def __init__(
        self, inverse: InverseProblem, request: Request, state: State, finished: Finished
    ) -> None:
        self._inverse, self._request, self._finished = inverse, request, finished
        self._seen = list(zip(*(state.get(name, ()) for name in _REMEMBERED), strict=True))
        self._calls = 0
        self._latest: Evaluation | None = None  # None while stored evaluations are replayed
        self._probe = np.cos(np.arange(inverse.start.size)).reshape(inverse.start.shape)
        # A checkpoint of the first release goes on with the smoothing and the stop that it had.
        self.is_patient = not state or bool(state.get("is_patient", False))
        self.history: list[float] = []
        self.verdict = ""  # a reason of our own to stop
        self._evaluate(inverse.start)
        self._accept(inverse.start)

    def run(self, width: float, iterations: int) -> int:
        """Descend from the last iterate, by changes smoothed over `width`; return the status."""
        inverse, origin = self._inverse, self._variables
        first_slope = inverse.smoothed(self._evaluate(origin)[1], width)
        unit = float(np.abs(first_slope).max()) / _FIRST_STEP or 1.0

        def unclipped(flat: Array) -> Array:
            return origin + inverse.smoothed(flat.reshape(origin.shape) - origin, width)

        def value_and_gradient(flat: Array) -> tuple[float, Array]:
            wanted = unclipped(flat)
            variables = np.clip(wanted, inverse.low, inverse.high)
            total, slope = self._evaluate(variables)
            slope = inverse.smoothed(slope * (np.abs(wanted - variables) < 1e-12), width)
            value = inverse.sign * total / inverse.problem.grid.cell_volume
            return value / unit, slope.ravel() / unit

        def after_iteration(intermediate_result: Any) -> None:
            self._accept(np.clip(unclipped(intermediate_result.x), inverse.low, inverse.high))
            if self._is_at_noise(smooth=width > 0 and self.is_patient):
                self.verdict = _AT_NOISE
            elif inverse.runs_away(self._variables):
                self.verdict = "sigma grows without limit"
            if self.verdict:
                raise StopIteration

        ends = (np.broadcast_to(end, origin.shape).ravel() for end in (inverse.low, inverse.high))
        return minimize(
            value_and_gradient,
            origin.ravel(),
            jac=True,
            method="L-BFGS-B",
            bounds=Bounds(*ends),
            callback=after_iteration,
            options={"maxiter": iterations, "maxfun": 2**30, "ftol": 1e-12, "gtol": 1e-8},
        ).status

    def _is_at_noise(self, smooth: bool) -> bool:
        level, latest = self._inverse.noise_level(), self.history[-1]
        if not smooth:
            return latest <= level
        stalled = len(self.history) > 3 and self.history[-4] - latest < _LEAST_GAIN * level
        return stalled and latest <= _NEAR_NOISE * level

    def _evaluate(self, variables: Array) -> tuple[float, Array]:
        mark, seen = dot(variables, self._probe), self._seen
        if self._calls == 0 or seen[self._calls - 1][0] != mark:
            # A stored mark differs where the settings or SciPy's version lead another way.
            if self._calls >= len(seen) or seen[self._calls][0] != mark:
                self._latest = self._inverse.evaluate(variables, self._request)
                seen[self._calls :] = [(mark, self._latest.total, self._latest.slope)]
            self._calls += 1
        return seen[self._calls - 1][1:]

    def _accept(self, variables: Array) -> None:
        self._variables = variables
        self.history.append(self._seen[self._calls - 1][1])
        if self._latest is not None:
            columns = map(np.array, zip(*self._seen, strict=True))
            state = dict(zip(_REMEMBERED, columns, strict=True))
            state |= {"history": np.array(self.history), "variables": variables, "next": variables}
            state["is_patient"] = np.array(self.is_patient)
            self._finished(state, self._latest)
