"""`fvm` with a tolerance: refining until the estimated discretization error is below it.

A stage solves with two sets of directions. It then shortens the step and halves the cells along
each axis in turn, with few directions, and adds what those change to its answer. That is nearly the
answer of a grid twice as fine, at a fraction of its cost. The sizes of the changes give the error.
"""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace

from rtegrad._methods.estimate import (
    STOPS,
    Estimate,
    PartialEstimate,
    Progress,
    Request,
    percent,
    stop_words,
    weighted_sum,
)
from rtegrad._methods.fvm.changes import Change, changes
from rtegrad._methods.fvm.resolution import Missed
from rtegrad._methods.fvm.scheme import modelled_seconds, step_count, velocity_count
from rtegrad._methods.fvm.solver import memory_needed, solve
from rtegrad._methods.fvm.trials import Trial, Trials
from rtegrad._model.problem import Problem
from rtegrad._model.settings import Scheme, Solver
from rtegrad._model.statistics import Measured
from rtegrad._sampling.machine import memory_available

MOST_SECONDS = 120.0  # of modelled cost, unless max_seconds allows more
_MEMORY_SHARE = 0.7
_MOST_REFINE = 256
# Until light crosses this many cells, the error may turn round, and then seems not to change.
_FEWEST_CROSSED = 4
_ALIKE = 0.1  # fewer directions that differ by no more than this may stand in for the probes
# What the check of a source cannot see, and how much more than its share a missed part may matter.
_MISSED_UNSEEN, _MISSED_EFFECT = 1e-3, 2.0


@dataclass(frozen=True)
class Stage:
    refine: int
    level: int
    estimate: Estimate
    # Relative errors, by their cause. They are infinite until they can be told.
    of_cells: float  # with the step's
    of_directions: float
    missed: Missed  # the worst

    @property
    def of_missed(self) -> float:
        return _MISSED_EFFECT * max(self.missed.share - _MISSED_UNSEEN, 0)

    @property
    def error(self) -> float:
        return math.hypot(self.of_cells, self.of_directions) + self.of_missed


class _TimeUp(Exception):
    pass


class Refinement:
    def __init__(self, problem: Problem, solver: Solver, request: Request) -> None:
        assert solver.tolerance is not None
        self._problem, self._tolerance, self._request = problem, solver.tolerance, request
        self._max_seconds = solver.max_seconds
        self._deadline = time.monotonic() + (solver.max_seconds or math.inf)
        self._trials = Trials(problem, solver.tolerance)
        self._solved: dict[Trial, tuple[Estimate, list[Missed]]] = {}
        self._direction_changes: dict[int, list[Change]] = {}  # by level
        self._cell_changes: dict[int, list[Change]] = {}  # by refinement
        self.spent = 0.0  # modelled seconds
        self.stage: Stage | None = None

    @property
    def converged(self) -> bool:
        return self.stage is not None and self.stage.error <= self._tolerance

    def run(self) -> Estimate:
        found = self.run_while(lambda _: True, self.allowed_seconds)
        assert found is not None
        return found

    @property
    def allowed_seconds(self) -> float:
        """Of modelled cost, where nothing else limits it."""
        return max(MOST_SECONDS, self._max_seconds or 0)

    def run_while(
        self, worthwhile: Callable[[float], bool], most_seconds: float = math.inf
    ) -> Estimate | None:
        """`worthwhile` hears the least modelled cost still to come. None if it refuses that."""
        try:
            while not self.converged:
                refine, level = self._next()
                if self.stage is not None and (
                    obstacle := self._obstacle(refine, level, most_seconds)
                ):
                    return self._unconverged(obstacle)
                if not worthwhile(self._least_to_come(refine, level)):
                    return None
                self.stage = self._solve_stage(refine, level)
        except _TimeUp:
            return self._cut_short(f"Stopped by max_seconds = {self._max_seconds:g}")
        except STOPS as stop:
            if self.stage is None or not self._request.keeps_partial:
                raise
            raise PartialEstimate(stop, self._cut_short(stop_words(stop))) from None
        return replace(self._answer(), converged=True)

    def plain_scheme(self) -> tuple[Problem, Scheme]:
        """The cheapest single scheme that is about as good, for a job of many solutions."""
        stage = self.stage
        assert stage is not None
        good = [Trial(stage.refine * (2 if self.converged else 1), stage.level)]
        for trial, (found, _) in self._solved.items():
            apart = max(one.size for one in changes(found, stage.estimate, self._problem.grid))
            if trial.halved_axis is None and apart + stage.error <= self._tolerance:
                good.append(trial)
        return self._trials.posed(min(good, key=self._seconds))

    def _next(self) -> tuple[int, int]:
        """Refine whichever of the cells and the directions makes more of the error."""
        if (stage := self.stage) is None:
            return 1, 1
        turns = stage.of_directions >= stage.of_cells or stage.refine not in self._cell_changes
        if stage.missed.share > _ALIKE or stage.of_missed > stage.of_cells + stage.of_directions:
            before = max(one.share for one in self._solved[Trial(stage.refine, stage.level - 1)][1])
            matters = not math.isclose(before, stage.missed.share, rel_tol=0.05)
            is_due = 2**stage.level <= stage.refine  # both sets may have missed the same
            turns = stage.missed.uses_velocity and (matters or is_due)
        return (stage.refine, stage.level + 1) if turns else (2 * stage.refine, stage.level)

    def _missing(self, refine: int, level: int) -> list[Trial]:
        probed = any(one.refine == refine and one.short_steps for one in self._solved)
        trials = self._trials.of_stage(refine, level, level - 1) - self._solved.keys()
        return sorted((one for one in trials if not (probed and one.short_steps)), key=repr)

    def _obstacle(self, refine: int, level: int, most_seconds: float) -> str | None:
        if level == len(self._trials.velocities):
            return "more directions do not settle it, as happens with rays or a result of zero"
        if refine > _MOST_REFINE:
            return "smaller cells do not settle it"
        trials = self._missing(refine, level)
        needed = max(memory_needed(*self._trials.posed(t), self._request.gradient) for t in trials)
        if needed > _MEMORY_SHARE * memory_available():
            return "a finer scheme would not fit in memory"
        seconds = self.spent + sum(map(self._seconds, trials))
        if seconds > most_seconds:
            return f"a finer scheme would take about {seconds:,.0f} s, which max_seconds can allow"
        return None

    def _least_to_come(self, refine: int, level: int) -> float:
        """The next stage, or the one at which the cells would do if they gained second order."""
        stage = self.stage
        if stage is not None and self._tolerance < stage.of_cells < math.inf:
            halvings = math.ceil(math.log(stage.of_cells / self._tolerance, 4))
            refine = min(stage.refine * 2**halvings, _MOST_REFINE)
        return sum(map(self._seconds, self._missing(refine, level)))

    def _seconds(self, trial: Trial) -> float:
        return modelled_seconds(*self._trials.posed(trial), self._request.gradient)

    def _solve_stage(self, refine: int, level: int) -> Stage:
        grid = self._problem.grid
        fewer, main = (self._solution(Trial(refine, each)) for each in (level - 1, level))
        turned = self._direction_changes[level] = changes(fewer, main, grid)
        of_directions = _error_left(turned, self._direction_changes.get(level - 1))
        missed = max(self._solved[Trial(refine, level)][1], key=lambda one: one.share)
        alike = [
            trial.level
            for trial, (found, _) in self._solved.items()
            if trial == Trial(refine, trial.level)
            and trial.level < level
            and all(one.size <= _ALIKE for one in changes(found, main, grid))
        ]
        if not alike or missed.share > _ALIKE:  # probes would tell nothing yet
            return Stage(refine, level, main, math.inf, of_directions, missed)
        base, short, *halved = map(self._solution, self._trials.probes(refine, min(alike)))
        stepped = weighted_sum([main, short, base], [1, 1, -1])
        best = weighted_sum([stepped, short, *halved], [1, -len(halved), *[1] * len(halved)])
        refined = self._cell_changes[refine] = changes(stepped, best, grid)
        of_cells = _error_left(refined, earlier := self._cell_changes.get(refine // 2))
        widths = [h for h, count in zip(grid.spacing, grid.cells, strict=True) if count > 1]
        if 2 * refine * self._problem.path_length < _FEWEST_CROSSED * max(widths, default=0):
            of_cells = max(of_cells, max((one.size for one in earlier or ()), default=math.inf))
        of_step = max(one.size for one in changes(main, stepped, grid))
        return Stage(refine, level, best, math.hypot(of_cells, of_step), of_directions, missed)

    def _solution(self, trial: Trial) -> Estimate:
        if trial not in self._solved:
            known = self.stage is not None and math.isfinite(self.stage.error)
            detail = f"error {percent(self.stage.error)}" if self.stage and known else ""

            def report(progress: Progress) -> None:
                self._request.report(Progress("fvm", progress.done, progress.total, detail))
                if self.stage is not None and time.monotonic() > self._deadline:
                    raise _TimeUp

            asked = replace(self._request, report=report)
            self._solved[trial] = solve(*self._trials.posed(trial), asked)
            self.spent += self._seconds(trial)
        return self._solved[trial][0]

    def _answer(self) -> Estimate:
        stage = self.stage
        assert stage is not None
        found, objective = stage.estimate, None
        if found.objective is not None:  # that of the corrected measurements
            pairs = zip(self._problem.experiments, found.solutions, strict=True)
            values = (one.misfit.value(it.measurement.value) for one, it in pairs if one.misfit)
            objective = Measured.exact(sum(values))
        problem, scheme = self._trials.posed(Trial(stage.refine, stage.level))
        corrected = ", and corrected it by halving the cells" * (stage.refine in self._cell_changes)
        note = (
            f"fvm chose its own scheme ({described(problem, scheme)}){corrected}. Its estimated "
            f"discretization error, {_shown(stage.error)}, is not in the error bars."
        )
        return replace(
            found, objective=objective, notes=(note,), warnings=(), discretization_error=stage.error
        )

    def _unconverged(self, obstacle: str) -> Estimate:
        return replace(self._answer(), converged=False).warned(
            f"Did not converge: {self.shortfall}, and {obstacle}. Use the method coupled, or auto."
        )

    def _cut_short(self, cause: str) -> Estimate:
        return replace(self._answer(), converged=False, partial=True).warned(
            f"{cause}: a partial result that did not converge, as {self.shortfall}."
        )

    @property
    def shortfall(self) -> str:
        stage = self.stage
        assert stage is not None
        words = (
            f"fvm's discretization error is {_shown(stage.error)} against a tolerance of "
            f"{percent(self._tolerance)}"
        )
        if stage.of_missed > self._tolerance:
            words += f" (it misses {percent(stage.missed.share)} of the {stage.missed.name})"
        return words


def described(problem: Problem, scheme: Scheme) -> str:
    return (
        f"order {scheme.order}, refine {scheme.refine}, {velocity_count(problem, scheme)} "
        f"velocities, {step_count(problem, scheme)} steps"
    )


def _error_left(latest: list[Change], earlier: list[Change] | None) -> float:
    return max(one.error_left(earlier[n] if earlier else None) for n, one in enumerate(latest))


def _shown(error: float) -> str:
    return f"about {percent(error)}" if math.isfinite(error) else "unknown"
