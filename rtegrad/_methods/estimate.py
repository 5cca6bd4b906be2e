"""What every method is asked, and what it answers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from math import isfinite

import numpy as np

from rtegrad._errors import ClusterError
from rtegrad._model.arrays import Array
from rtegrad._model.statistics import Measured
from rtegrad._sampling.executor import Executor


@dataclass(frozen=True)
class Progress:
    label: str
    done: float
    total: float
    detail: str = ""


def ignore_progress(progress: Progress) -> None:
    """The listener of a caller that shows nothing."""


@dataclass(frozen=True)
class Request:
    executor: Executor
    report: Callable[[Progress], None] = ignore_progress
    gradient: bool = True
    jacobian: bool = False  # of the readings, in place of the gradient
    wants_sigma: bool = True  # if not, a Jacobian in sigma need not be right
    stream: tuple[int, int] = (0, 0)  # sets this estimate's random numbers apart from others'
    rough: bool = False  # for an optimizer's step: less noise, in place of good error bars
    smooth: bool = False  # with no gradient: less noise, in place of a mass balance
    keeps_partial: bool = True  # a stop raises PartialEstimate where there is one

    @property
    def is_for_fit(self) -> bool:
        return self.jacobian and self.rough

    def whole(self) -> "Request":
        """For a job that has no use for a part of this estimate."""
        return replace(self, keeps_partial=False)

    def labelled(self, label: str) -> "Request":
        return replace(self, report=lambda progress: self.report(replace(progress, label=label)))

    def as_part(self, label: str, before: float, size: float, total: float) -> "Request":
        """Report this estimate's progress as that of a part of some larger work."""

        def report(part: Progress) -> None:
            done = before + size * part.done / part.total
            self.report(Progress(label, done, total, part.detail))

        return replace(self, report=report)


@dataclass(frozen=True, eq=False)
class Gradient:
    """L2 gradients, stacked in the order of the medium's coefficients."""

    cells: Measured
    integral: Measured  # over the box; the cells' errors are correlated, so it has its own
    noise: Array  # one draw of the error of `cells`

    @classmethod
    def exact(cls, values: Array, cell_volume: float) -> "Gradient":
        integral = cell_volume * values.reshape(len(values), -1).sum(axis=1)
        return cls(Measured.exact(values), Measured.exact(integral), np.zeros_like(values))

    @classmethod
    def mean_of(cls, replicates: Array, cell_volume: float) -> "Gradient":
        integrals = cell_volume * replicates.reshape(*replicates.shape[:2], -1).sum(axis=2)
        noise = (replicates[::2].mean(axis=0) - replicates[1::2].mean(axis=0)) / 2
        return cls(Measured.mean_of(replicates), Measured.mean_of(integrals), noise)

    @classmethod
    def sum_of(cls, terms: Sequence["Gradient"], factors: list[float]) -> "Gradient":
        return cls(
            Measured.sum_of([term.cells for term in terms], factors),
            Measured.sum_of([term.integral for term in terms], factors),
            np.sum([c * term.noise for c, term in zip(factors, terms, strict=True)], axis=0),
        )


@dataclass(frozen=True, eq=False)
class Solution:
    """One experiment's forward solution."""

    fields: dict[str, Measured]  # the final "density" of a pulse, and the "fluence" if it is known
    measurement: Measured  # what its objective is a function of
    # Mass: initial, remaining, absorbed, specular, then escaped through each face, and to label 0.
    balance: Array


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """One channel's Jacobian, shaped (readings, cells). A complex reading takes two rows."""

    source: int
    detector: int
    cells: Array  # flat numbers of the Jacobian's cells; it is 0 in the others
    sigma: Measured
    absorption: Measured
    sums: Measured  # over the cells, shaped (readings, sigma and absorption)
    path_lengths: Measured  # in each tissue


@dataclass(frozen=True, eq=False)
class Estimate:
    solutions: tuple[Solution, ...]
    objective: Measured | None
    gradient: Gradient | None
    samples: int = 0  # of one experiment
    converged: bool | None = None  # None where there was no tolerance
    partial: bool = False
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    doubtful: bool = False  # a warning says that its error bars cannot be trusted
    jacobian: tuple[Sensitivity, ...] = ()
    also_judged: tuple[Measured, ...] = ()  # besides a Jacobian
    discretization_error: float | None = None  # relative, of what is judged, where it is estimated
    method: str | None = None  # the one that was used, where `auto` chose it

    @property
    def judged(self) -> list[Measured]:
        """The arrays whose relative errors a tolerance applies to."""
        if self.jacobian:  # the median channel, or the worse of the two in the middle
            maps = sorted(
                (one.absorption for one in self.jacobian), key=lambda it: it.relative_error
            )
            return [maps[len(maps) // 2], *self.also_judged]
        if self.gradient is not None:
            return [self.gradient.cells[row] for row in range(len(self.gradient.noise))]
        return [solution.measurement for solution in self.solutions]

    @property
    def provenance(self) -> dict[str, object]:
        """A summary's entries on how it was made, where the settings do not tell."""
        entries = {"method": self.method, "discretization_error": self.discretization_error}
        return {name: value for name, value in entries.items() if value is not None}

    def noted(self, *notes: str) -> "Estimate":
        return replace(self, notes=(*self.notes, *notes))

    def warned(self, *warnings: str) -> "Estimate":
        return replace(self, warnings=(*self.warnings, *warnings))


STOPS = (KeyboardInterrupt, ClusterError)  # what may end a job that has a part of its result


def stop_words(stop: BaseException) -> str:
    return "The cluster failed" if isinstance(stop, ClusterError) else "Interrupted"


class PartialEstimate(BaseException):
    """One of the STOPS, with the estimate made until then."""

    def __init__(self, stop: BaseException, estimate: Estimate) -> None:
        super().__init__()
        self.stop = stop
        self.estimate = estimate


def over_experiments(estimates: Sequence[Estimate]) -> Estimate:
    """The estimate of a problem, from those of its experiments. Their objectives add."""
    solutions = tuple(solution for estimate in estimates for solution in estimate.solutions)
    samples = min(estimate.samples for estimate in estimates)
    return _combined(estimates, [1.0] * len(estimates), solutions, samples)


def over_runs(mean: Estimate, runs: int, another: Estimate) -> Estimate:
    """The mean of `runs` independent runs, with one more."""
    return weighted_sum([mean, another], [runs / (runs + 1), 1 / (runs + 1)])


def weighted_sum(terms: Sequence[Estimate], factors: list[float]) -> Estimate:
    """Of independent or exact estimates of one problem."""
    solutions = tuple(
        Solution(
            {n: Measured.sum_of([one.fields[n] for one in each], factors) for n in each[0].fields},
            Measured.sum_of([one.measurement for one in each], factors),
            np.sum([c * one.balance for c, one in zip(factors, each, strict=True)], axis=0),
        )
        for each in zip(*(term.solutions for term in terms), strict=True)
    )
    return _combined(terms, factors, solutions, sum(term.samples for term in terms))


def _combined(
    terms: Sequence[Estimate], factors: list[float], solutions: tuple[Solution, ...], samples: int
) -> Estimate:
    objectives = [term.objective for term in terms if term.objective is not None]
    gradients = [term.gradient for term in terms if term.gradient is not None]
    return Estimate(
        solutions,
        Measured.sum_of(objectives, factors) if len(objectives) == len(terms) else None,
        Gradient.sum_of(gradients, factors) if gradients else None,
        samples,
        None,
        any(term.partial for term in terms),
        tuple(dict.fromkeys(note for term in terms for note in term.notes)),
        tuple(dict.fromkeys(warning for term in terms for warning in term.warnings)),
        jacobian=tuple(channel for term in terms for channel in term.jacobian),
        also_judged=tuple(array for term in terms for array in term.also_judged),
    )


def percent(fraction: float | None) -> str:
    return "undefined" if fraction is None or not isfinite(fraction) else f"{100 * fraction:.3g}%"
