"""Sampling in rounds, until a count, a tolerance or a time is reached.

The size of a round depends on the estimates before it and not on the clock, unless time runs
out. So a run repeats bit for bit, and an interrupted one has its last round's estimate.
"""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Protocol

from rtegrad._methods.estimate import (
    STOPS,
    Estimate,
    PartialEstimate,
    Progress,
    Request,
    over_experiments,
    percent,
    stop_words,
)
from rtegrad._model.settings import Solver

_FIRST_ROUND_SECONDS = 1.0  # of modelled cost
_SECONDS_A_CELL = 3e-6
_LONG_SECONDS, _LONG_JOB_DOUBLINGS = 7200.0, 3  # of modelled cost, and in each round beyond that
# An error is itself estimated, so stop a little below the tolerance, and aim lower still.
_ACCEPTED, _AIMED = 0.9, 0.82
_SAMPLES_TO_TELL_ZERO = 10**7
_SECONDS_TO_TELL_ZERO = 20.0  # of modelled cost, where samples are dear
_PATIENCE_WITH_DOUBTS = 8  # times as long as it takes to tell zero


class Sample(Protocol):
    """What rounds add to."""

    samples: int
    cells: int  # each round passes over them many times
    chunk_seconds: float  # the least modelled cost that makes a chunk worth its tallies

    @property
    def sample_seconds(self) -> float:
        """The modelled cost of one."""

    def run_pilot(self, budget: int, tick: Callable[[float], None]) -> None: ...

    def advance(self, budget: int, tick: Callable[[float], None]) -> None: ...

    def estimate(self) -> Estimate: ...


class _TimeUp(Exception):
    pass


def _observed_power(earlier: int, earlier_error: float, taken: int, error: float) -> float:
    """Samples needed grow as this power of the precision: 2, or less with Sobol points."""
    if taken < 2 * earlier or not 0 < error < earlier_error < math.inf:
        return 2.0
    return min(max(math.log(taken / earlier) / math.log(earlier_error / error), 1.5), 2.0)


class Rounds:
    """One run of a particle method."""

    def __init__(
        self,
        samplers: Sequence[Sample],
        solver: Solver,
        request: Request,
        deadline: float,
        vet: Callable[[Estimate], Estimate],
    ) -> None:
        """A tolerance is held against what `vet` makes of an estimate."""
        self._vet = vet
        self._samplers = samplers
        self._solver = solver
        self._request = request
        self._deadline = deadline
        self._done = 0.0
        self._expected = float(solver.particles)
        self._detail = ""
        self._began = time.monotonic()

    def run(self) -> Estimate:
        try:
            return (
                self._until_count() if self._solver.tolerance is None else self._until_tolerance()
            )
        except _TimeUp:
            return self._out_of_time()
        except STOPS as stop:
            if self._taken == 0 or not self._request.keeps_partial:
                raise
            raise PartialEstimate(stop, self._cut_short(stop_words(stop))) from None

    @property
    def _sample_seconds(self) -> float:
        return sum(sampler.sample_seconds for sampler in self._samplers)

    @property
    def _taken(self) -> int:
        return min(sampler.samples for sampler in self._samplers)

    def _until_count(self) -> Estimate:
        total = self._solver.particles
        self._run_pilots(total)
        first = self._samplers[0]
        seconds = max(_FIRST_ROUND_SECONDS, _SECONDS_A_CELL * first.cells, 8 * first.chunk_seconds)
        seconds = min(seconds, (self._solver.max_seconds or math.inf) / 8)
        rounds = math.log2(max(total * self._sample_seconds / seconds, 1))
        halvings_at_first = min(math.ceil(rounds), max(total.bit_length() - 10, 0))
        stride = _LONG_JOB_DOUBLINGS if self._is_long(total) else 1
        for halvings in range(stride * math.ceil(halvings_at_first / stride), -1, -stride):
            self._advance((total >> min(halvings, halvings_at_first)) - self._taken)
        return self._estimate()

    def _until_tolerance(self) -> Estimate:
        tolerance = self._solver.tolerance
        assert tolerance is not None
        cells = self._samplers[0].cells
        size = int(min(max(2**15, 48 * cells), max(0.25 / self._sample_seconds, 1024)))
        self._run_pilots(4 * size)
        enough = min(_SAMPLES_TO_TELL_ZERO, _SECONDS_TO_TELL_ZERO / self._sample_seconds)
        before = (1, 0.0)
        while True:
            self._advance(size)
            estimate, taken = self._estimate(), self._taken
            vetted = self._vet(estimate)
            judged = vetted.judged
            if taken >= enough:
                judged = [array for array in judged if array.stands_out]
            error = max((array.relative_error for array in judged), default=0.0)
            if error <= _ACCEPTED * tolerance and len(judged) < len(vetted.judged):
                what = "a gradient" if self._request.gradient else "the measurement"
                what = "the median channel's Jacobian" if self._request.jacobian else what
                return replace(estimate, converged=False).warned(
                    f"Did not converge: {what} is zero, or cannot be told from zero after "
                    f"{taken:.3g} samples, so no relative error can be reached."
                )
            if vetted.doubtful and taken >= _PATIENCE_WITH_DOUBTS * enough:
                return replace(estimate, converged=False).warned(
                    f"Did not converge: after {taken:.3g} samples, too few paths carry the result "
                    "for its error to be known. To sample more, give particles and no tolerance."
                )
            if error <= _ACCEPTED * tolerance and not vetted.doubtful:
                return replace(estimate, converged=True)
            power, before = _observed_power(*before, taken, error), (taken, error)
            self._expected = min(taken * min(error / (_AIMED * tolerance), 1e6) ** power, 1e18)
            if vetted.doubtful or not math.isfinite(error):
                self._expected = enough if taken < enough else _PATIENCE_WITH_DOUBTS * enough
            self._detail = f"error {percent(error)}"
            growth = 7 if taken * self._sample_seconds < _FIRST_ROUND_SECONDS else 1
            if self._is_long(self._expected) and not vetted.doubtful:
                growth = 2**_LONG_JOB_DOUBLINGS - 1
            size = int(min(max(self._expected - taken, taken / 8), growth * taken))

    def _is_long(self, samples: float) -> bool:
        """A wide cluster idles at the end of each round, so a long job takes few."""
        return self._solver.max_seconds is None and samples * self._sample_seconds > _LONG_SECONDS

    def _run_pilots(self, budget: int) -> None:
        for sampler in self._samplers:
            sampler.run_pilot(budget, self._tick)
        self._began = time.monotonic()

    def _advance(self, size: int) -> None:
        """Take a round, or as much of it as there is time for."""
        fitting = float(size)
        if self._taken:
            now = time.monotonic()
            fitting = 0.9 * (self._deadline - now) * self._taken / max(now - self._began, 1e-9)
            if fitting < min(size, self._taken / 16):
                raise _TimeUp
        for sampler in self._samplers:
            sampler.advance(max(int(min(size, fitting)), 1), self._tick)
        if fitting < size and self._solver.tolerance is None:
            raise _TimeUp

    def _tick(self, samples: float) -> None:
        self._done += samples / len(self._samplers)
        total = max(self._expected, self._done)
        self._request.report(Progress(self._solver.method, self._done, total, self._detail))
        if self._taken and time.monotonic() > self._deadline:
            raise _TimeUp

    def _estimate(self) -> Estimate:
        return over_experiments([sampler.estimate() for sampler in self._samplers])

    def _out_of_time(self) -> Estimate:
        return self._cut_short(f"Stopped by max_seconds = {self._solver.max_seconds:g}")

    def _cut_short(self, cause: str) -> Estimate:
        estimate, tolerance = replace(self._estimate(), partial=True), self._solver.tolerance
        if tolerance is None:
            return estimate.warned(
                f"{cause}: a partial result, from {self._taken:.3g} of "
                f"{self._solver.particles:.3g} samples."
            )
        vetted = self._vet(estimate)
        error = max(array.relative_error for array in vetted.judged)
        if error <= tolerance and not vetted.doubtful:
            return replace(estimate, converged=True)
        return replace(estimate, converged=False).warned(
            f"{cause}: a partial result that did not converge. The relative standard error is "
            f"{percent(error)}, and the tolerance {percent(tolerance)}."
        )
