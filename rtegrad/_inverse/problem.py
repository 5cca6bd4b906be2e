"""The function that the optimizers descend, in variables of size about 1."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rtegrad._errors import SettingError
from rtegrad._inverse import reweighting
from rtegrad._inverse.anchoring import anchored
from rtegrad._inverse.regularization import penalty
from rtegrad._inverse.tissues import Tissues
from rtegrad._methods.estimate import Estimate, Request
from rtegrad._methods.forward_model import ForwardModel
from rtegrad._model.arrays import Array
from rtegrad._model.instrument_misfits import InstrumentMisfit
from rtegrad._model.misfits import LeastSquares
from rtegrad._model.problem import Problem
from rtegrad._model.settings import Search

_ROUNDING = 2**-22  # of a float32
_RUNAWAY = 300.0  # times the typical size


@dataclass(frozen=True)
class Evaluation:
    estimate: Estimate
    total: float  # J with its penalty
    slope: Array  # the L2 gradient, in the variables, of what is minimized
    noise: Array  # one draw of the slope's error


State = dict[str, Array]  # of an optimizer: with `variables`, `next` and `history`
Finished = Callable[[State, Evaluation], State]  # hears of each iteration, and adds the best yet


@dataclass(frozen=True)
class Optimizer:
    # It iterates from a state, which is empty at first, and returns why it stopped.
    descend: Callable[["InverseProblem", Request, State, Finished], str]
    refusal: Callable[["InverseProblem"], str | None] = lambda _: None  # follows its name
    ends_with_step: bool = False  # its last medium is not in its history


@dataclass(frozen=True)
class Fitter:
    """An optimizer that works from the data themselves, and not from J's gradient."""

    refusal: Callable[["InverseProblem"], str | None]


def _check_start(problem: Problem, search: Search) -> None:
    for name, (low, high) in zip(search.unknowns, search.bounds, strict=True):
        free = np.ones(problem.grid.cells, bool) if search.where is None else search.where
        values = problem.medium.inside(problem.medium.coefficients[name])[
            problem.medium.inside(free)
        ]
        if values.min() < low * (1 - _ROUNDING) or values.max() > high * (1 + _ROUNDING):
            raise SettingError(
                "optimize.bounds",
                f"the starting {name} runs from {values.min():.6g} to {values.max():.6g}, outside "
                f"[{low:g}, {high:g}]. Widen the bounds, or change medium.{name}.",
            )


class InverseProblem:
    """Variables are the unknown fields over their typical sizes, shaped (unknowns, *cells).

    `origin` holds the fields to begin at and to take those sizes from, if not the problem's own.
    """

    def __init__(self, model: ForwardModel, search: Search, origin: Array | None = None) -> None:
        self.model, self.search = model, search
        self.problem = problem = model.problem
        _check_start(problem, search)
        self.sign = 1.0 if search.goal == "minimize" else -1.0
        self._rows = [list(problem.medium.coefficients).index(name) for name in search.unknowns]
        self._start = np.array([problem.medium.coefficients[name] for name in search.unknowns])
        if (body := problem.medium.body) is not None:  # so that the outside does not pull on it
            for field in self._start:
                field[~body] = field[body].mean()
        self.tissues = Tissues.of(problem.medium, search.where) if search.per_tissue else None
        if self.tissues is not None:
            each = (self.tissues.filled(self.tissues.means(one), one) for one in self._start)
            self._start = np.array(list(each))
        shape = (-1, *[1] * problem.grid.dimension)
        self._low, self._high = np.transpose(search.bounds).reshape(2, *shape)
        # A coefficient matters once a path meets about half an optical depth of it.
        self.least_size = 0.5 / problem.typical_length
        self.moved = origin is not None
        origin = self._start if origin is None else origin
        means = origin.mean(axis=tuple(range(1, origin.ndim)), keepdims=True)
        sizes = np.maximum(means, self.least_size)
        room = (self._high - self._low) / 2
        self._sizes = np.where(room > 0, np.minimum(sizes, room), sizes)
        if search.where is not None:
            ends = (np.where(search.where, end, self._start) for end in (self._low, self._high))
            self._low, self._high = ends
        self.low, self.high = self._low / self._sizes, self._high / self._sizes
        self.start = self.variables(origin)
        self.misfits = [one.data for one in problem.experiments]
        self.fits_data = self.sign > 0 and all(self.misfits)  # so that J is at least 0
        self.in_the_dark = sum(
            LeastSquares.value(one, 0 * one.target) for one in self.misfits if one
        )
        # Other misfits are no cliffs and plateaus, and a baseline makes the start bright enough.
        self.is_plain = self.fits_data and not any(
            isinstance(one.misfit, InstrumentMisfit) or one.has_baseline
            for one in problem.experiments
        )

    @property
    def start_fields(self) -> Array:
        """Where the search begins, which is the `origin` if there is one."""
        return np.array([*self.fields(self.start).values()]) if self.moved else self._start

    def variables(self, fields: Array) -> Array:
        return np.clip(fields / self._sizes, self.low, self.high)

    def misfit(self, found: Estimate) -> float:
        """J with the noise of the measurements left in it, so that it is never negative."""
        pairs = zip(self.misfits, found.solutions, strict=True)
        return sum(one.value(solution.measurement.value) for one, solution in pairs if one)

    def fields(self, variables: Array) -> dict[str, Array]:
        values = np.clip(variables * self._sizes, self._low, self._high)
        return dict(zip(self.search.unknowns, values, strict=True))

    def model_at(self, variables: Array) -> ForwardModel:
        return self.model.at(self.problem.medium.with_coefficients(self.fields(variables)))

    def noise_level(self) -> float:
        """The J that the truth itself has, on average, where the data's noise is known."""
        known = [one for one in self.misfits if one and one.noise is not None]
        if not self.fits_data or len(known) < len(self.misfits):
            return -math.inf
        return sum(one.value(one.target * (1 + (one.noise or 0))) for one in known)

    def penalty(self, variables: Array) -> tuple[float, Array]:
        """The weighted penalty, and its gradient in the fields."""
        search, grid, body = self.search, self.problem.grid, self.problem.medium.body
        if search.weight == 0:
            return 0.0, np.zeros_like(variables)
        each = zip(variables * self._sizes, self._start, self._sizes.ravel().tolist(), strict=True)
        terms = [penalty(search.regularization, *unknown, grid, body) for unknown in each]
        values, gradients = zip(*terms, strict=True)
        return search.weight * sum(values), search.weight * np.array(gradients)

    def penalty_slope(self, variables: Array) -> Array:
        return self.penalty(variables)[1] * self._sizes

    def evaluate(
        self, variables: Array, request: Request, ratios: Array | None = None, **settings: Any
    ) -> Evaluation:
        """With the readings' log `ratios` to the data, the slope is that of their logarithms."""
        model = self.model_at(variables).using(**settings)
        if ratios is not None and ratios.any():
            found = model.vjp(request.whole(), reweighting.misfits(self.problem, ratios))
            found = replace(found, objective=reweighting.plain_objective(self.problem, found))
        else:
            found = anchored(model, request).vjp(request.whole())
        assert found.objective is not None and found.gradient is not None
        cost, cost_gradient = self.penalty(variables)
        slope = self.sign * found.gradient.cells.value[self._rows] + cost_gradient
        sizes = self._sizes if self.search.where is None else self._sizes * self.search.where
        total = float(found.objective.value) + self.sign * cost
        return Evaluation(found, total, slope * sizes, found.gradient.noise[self._rows] * sizes)

    def smoothed(self, fields: Array, share: float) -> Array:
        """The fields under a Gaussian whose width is a share of the search's smoothing length.

        Where the unknowns are by tissue, they are each tissue's means instead.
        """
        if self.tissues is not None:
            return np.array([self.tissues.filled(self.tissues.means(one), 0) for one in fields])
        from scipy.ndimage import gaussian_filter

        grid = self.problem.grid
        cells = np.minimum(share * self.search.smoothing / grid.spacing, grid.cells)
        modes = ["wrap" if periodic else "reflect" for periodic in grid.periodic]
        return np.array([gaussian_filter(field, cells, mode=modes) for field in fields])

    def runs_away(self, variables: Array) -> bool:
        """Whether sigma, with no upper bound, has grown so large that each estimate is dear."""
        unbounded = self.search.unknowns[0] == "sigma" and np.isinf(self.high[0]).any()
        return bool(unbounded and variables[0].max() > _RUNAWAY)
