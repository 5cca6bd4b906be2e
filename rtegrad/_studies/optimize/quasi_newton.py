"""SciPy's L-BFGS-B, for exact gradients.

Its inner state cannot be stored. So the state here is every evaluation so far, and resuming
feeds those back to it in order, which brings it to the same place.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import Bounds, minimize

from rtegrad._methods.estimate import Request
from rtegrad._model.arrays import Array, dot
from rtegrad._model.settings import Solver
from rtegrad._studies.optimize.landscape import Evaluation, Landscape

State = dict[str, Array]

_FIRST_STEP = 0.1  # the largest change of a variable


def descend(
    landscape: Landscape,
    solver: Solver,
    request: Request,
    state: State,
    finished: Callable[[State, Evaluation], None],
    noise_level: float,
) -> str:
    """Iterate from `state`, which is empty at first. Returns why it stopped."""
    shape, iterations = landscape.start.shape, landscape.search.iterations
    seen = list(zip(*(state.get(name, ()) for name in ("marks", "totals", "slopes")), strict=True))
    history: list[float] = []
    calls, latest, fits = 0, None, False
    probe = np.cos(np.arange(landscape.start.size))

    def value_and_gradient(flat: Array) -> tuple[float, Array]:
        nonlocal calls, latest
        mark = dot(flat, probe)
        if calls >= len(seen) or seen[calls][0] != mark:  # another SciPy may take another path
            latest = landscape.evaluate(flat.reshape(shape), solver, request)
            seen[calls:] = [(mark, latest.total, latest.slope)]
        (_, total, slope), first_slope = seen[calls], seen[0][2]
        calls += 1
        if calls == 1:
            record(flat)
        unit = float(np.abs(first_slope).max()) / _FIRST_STEP or 1.0
        return landscape.sign * total / (
            unit * landscape.problem.grid.cell_volume
        ), slope.ravel() / unit

    def record(flat: Array) -> None:
        history.append(seen[calls - 1][1])
        if latest is not None:
            marks, totals, slopes = map(np.array, zip(*seen, strict=True))
            variables = flat.reshape(shape).copy()
            stored = {
                "marks": marks,
                "totals": totals,
                "slopes": slopes,
                "history": np.array(history),
            }
            finished(stored | {"variables": variables, "next": variables}, latest)

    def after_iteration(intermediate_result: Any) -> None:
        nonlocal fits
        record(intermediate_result.x)
        if fits := history[-1] <= noise_level:
            raise StopIteration

    low, high = (np.broadcast_to(ends, shape).ravel() for ends in (landscape.low, landscape.high))
    if (low == high).all():
        value_and_gradient(low)
        return "the bounds leave nothing to change"
    outcome = minimize(
        value_and_gradient,
        landscape.start.ravel(),
        jac=True,
        method="L-BFGS-B",
        bounds=Bounds(low, high),
        callback=after_iteration,
        options={
            "maxiter": iterations,
            "maxfun": 20 * iterations + 20,
            "ftol": 1e-12,
            "gtol": 1e-8,
        },
    )
    if fits:
        return "the misfit fell to the level of the data's noise"
    if outcome.status == 1:
        return f"it reached optimize.iterations = {iterations}"
    if outcome.status == 0:
        return "it converged: the objective or its projected gradient no longer changes"
    return "the line search found no better point"
