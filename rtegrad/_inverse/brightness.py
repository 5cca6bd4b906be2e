"""Before any descent, scale whole unknowns until the light is about as bright as the data.

Far from the data a misfit is a cliff on the bright side and a plateau on the dark side, where the
gradient may be lost altogether. But the measurements themselves are close to exponentials of the
medium. So this samples them over a range of scalings, with no gradients, and interpolates.
"""

import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rtegrad._inverse.best import Record, record_of
from rtegrad._inverse.problem import InverseProblem, State
from rtegrad._methods.estimate import Request
from rtegrad._model.arrays import Array
from rtegrad._sampling import purposes

_MOST_DOUBLINGS = 14  # or halvings, in a scan
_REFINEMENTS = 8
_BETWEEN = np.linspace(0, 1, 25)[1:-1]
_FEWEST_PATHS = 16_000
_THICK = 8.0  # optical depths, beyond which only a clear gain justifies a thicker medium
_CLEAR_GAIN = 0.8  # of the mismatch
_GAIN_TO_MOVE = 0.35  # of the mismatch, unless the start is lost
_LOST = 0.8  # of the misfit in the dark
_LONG_RUN = 50  # iterations, which need no help from a start within a factor of two of the best
_FAINT = 1e-4  # of the data, below which light counts as none


class _Trial(NamedTuple):
    fields: Array
    measurements: list[Array]
    mismatch: float
    record: Record


def matched(inverse: InverseProblem, request: Request) -> State:
    """Nothing if the start is near enough. Else the `fields` to descend from, and what was seen."""
    scan = _Scan(inverse, request)
    start = chosen = scan.trial(np.array([*inverse.fields(inverse.start).values()]))
    # With two unknowns, either may be enough to keep out all light, so they also move together.
    choices = [(0,)] if len(start.fields) == 1 else [(0,), (1,), (0, 1)]
    left = choices
    for _ in choices:
        lost = chosen.record.cost > _LOST * inverse.in_the_dark
        trials = {rows: scan.best_along(chosen, rows, lost) for rows in left}
        rows = min(trials, key=lambda rows: trials[rows].mismatch)
        if not trials[rows].mismatch < chosen.mismatch * (0.95 if lost else _GAIN_TO_MOVE):
            break
        chosen, left = trials[rows], [other for other in choices if other != rows]
    if chosen is start:
        return {}
    return {
        "fields": chosen.fields,
        "start_total": np.array(start.record.cost),
        "best": scan.best.fields,
        "best_record": np.array(scan.best.record),
    }


class _Scan:
    best: _Trial  # by the objective, which the mismatch is not

    def __init__(self, inverse: InverseProblem, request: Request) -> None:
        self._inverse = inverse
        self._paths = max(inverse.model.solver.particles, _FEWEST_PATHS)
        # One stream for all, so that the trials share much of their noise.
        stream = (purposes.ITERATION, 2**31)
        self._request = replace(request.whole(), smooth=True, rough=True, stream=stream)
        self._misfits = [one for one in inverse.misfits if one]
        self._faint = [
            _FAINT * np.where(one.target == 0, np.abs(one.target).max() or 1, np.abs(one.target))
            for one in self._misfits
        ]

    def trial(self, fields: Array) -> _Trial:
        inverse = self._inverse
        variables = inverse.variables(fields)
        model = inverse.model_at(variables).using(particles=self._paths, tolerance=None)
        found = model.predict(self._request)
        measurements = [one.measurement.value for one in found.solutions]
        record = record_of(inverse, variables, found, {})
        trial = _Trial(fields, measurements, self._mismatch(fields, measurements), record)
        if not hasattr(self, "best") or record.at_worst < self.best.record.at_worst:
            self.best = trial
        return trial

    def best_along(self, origin: _Trial, rows: tuple[int, ...], lost: bool) -> _Trial:
        """The best match that differs from `origin` by a scaling of these unknowns."""
        below, above = self._scalings(origin, rows, 0.5), self._scalings(origin, rows, 2)
        trials = [*reversed(below), origin, *above]
        near = abs(np.argmin([one.record.cost for one in trials]) - len(below)) <= 1
        if not (below or above) or (
            near and not lost and self._inverse.search.iterations >= _LONG_RUN
        ):
            return origin
        guesses = [self._guess(*pair) for pair in itertools.pairwise(trials)]
        for _ in range(_REFINEMENTS):
            gap = min(range(len(guesses)), key=lambda gap: guesses[gap][0])
            if guesses[gap][0] >= _CLEAR_GAIN * min(one.mismatch for one in trials):
                break
            trials.insert(gap + 1, self.trial(guesses[gap][1]))
            guesses[gap : gap + 1] = [self._guess(*trials[n : n + 2]) for n in (gap, gap + 1)]
        return min(trials, key=lambda one: one.mismatch)

    def _scalings(self, origin: _Trial, rows: tuple[int, ...], factor: float) -> list[_Trial]:
        inverse, trials = self._inverse, [origin]
        floor = inverse.least_size / 4  # so that the scan leaves zero, and reaches it
        thick = 2 * _THICK * inverse.least_size
        if inverse.search.unknowns[rows[0]] == "sigma":
            thick /= max(1 - inverse.problem.medium.mean.anisotropy, 0.05)
        for _ in range(_MOST_DOUBLINGS):
            last, fields = trials[-1], trials[-1].fields.copy()
            for row in rows:
                wanted = (fields[row] + floor) * factor - floor
                fields[row] = np.clip(wanted, *inverse.search.bounds[row])
            if np.array_equal(fields, last.fields):
                break
            trials.append(self.trial(fields))
            mismatch, least = trials[-1].mismatch, min(one.mismatch for one in trials)
            dear = factor > 1 and fields[rows[0]].mean() > thick
            if mismatch > 1.5 * least or (dear and mismatch > _CLEAR_GAIN * last.mismatch):
                break
        return trials[1:]

    def _mismatch(self, fields: Array, measurements: list[Array]) -> float:
        """The objective, but with readings in logarithms.

        They span decades, and the objective itself would leave all but the brightest in the dark.
        """
        inverse = self._inverse
        total = inverse.penalty(inverse.variables(fields))[0]
        each = zip(
            inverse.problem.experiments, self._misfits, self._faint, measurements, strict=True
        )
        for experiment, misfit, faint, values in each:
            if experiment.measurement.falls_exponentially:
                ratios = np.arcsinh(values / faint) - np.arcsinh(misfit.target / faint)
                values = np.where(misfit.target > 0, misfit.target * (1 + ratios), values)
            total += misfit.value(values)
        return total

    def _guess(self, left: _Trial, right: _Trial) -> tuple[float, Array]:
        """The least mismatch between two trials and its fields, were the light exponential."""
        each = zip(self._faint, left.measurements, right.measurements, strict=True)
        ends = [(faint, np.arcsinh(a / faint), np.arcsinh(b / faint)) for faint, a, b in each]

        def at(share: float) -> tuple[float, Array]:
            fields = left.fields + share * (right.fields - left.fields)
            light = [faint * np.sinh(low + share * (high - low)) for faint, low, high in ends]
            return self._mismatch(fields, light), fields

        return min(map(at, _BETWEEN), key=lambda guess: guess[0])
