"""The forward model: the one way in to the methods."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rtegrad._errors import SettingError
from rtegrad._input.spelling import in_bytes
from rtegrad._methods.estimate import Estimate, Request
from rtegrad._methods.method import Method, abilities_needed
from rtegrad._methods.registry import METHODS, method_named
from rtegrad._model.medium import Medium
from rtegrad._model.misfits import Misfit
from rtegrad._model.problem import Problem
from rtegrad._model.settings import Solver
from rtegrad._sampling.machine import available_cores, memory_available

_PROGRAM_BYTES = 250 * 2**20
_FAINTEST_SOURCE = 1e-140


@dataclass(frozen=True)
class ForwardModel:
    """A problem's measurements as a function of its medium, by one method."""

    problem: Problem
    solver: Solver

    @property
    def method(self) -> Method:
        return method_named(self.solver.method)

    def at(self, medium: Medium) -> "ForwardModel":
        return replace(self, problem=replace(self.problem, medium=medium))

    def using(self, **settings: Any) -> "ForwardModel":
        return replace(self, solver=replace(self.solver, **settings))

    def predict(self, request: Request) -> Estimate:
        return self.estimate(replace(request, gradient=False))

    def vjp(self, request: Request, misfits: Sequence[Misfit | None] = ()) -> Estimate:
        """The product of the misfits' derivatives with the Jacobian: by default, J's gradient.

        `Total(weights)` is the misfit whose derivative is a given vector.
        """
        model = replace(self, problem=self.problem.with_misfits(misfits)) if misfits else self
        return model.estimate(replace(request, gradient=True))

    def estimate(self, request: Request) -> Estimate:
        if request.jacobian:
            self.check_jacobian(request.executor.width)
        else:
            self.check(request.gradient, request.executor.width)
        found = self.method.estimate(self.problem, self.solver, request)
        numbers = [*found.judged, *([] if found.objective is None else [found.objective])]
        if not all(np.isfinite(one.value).all() & np.isfinite(one.stderr).all() for one in numbers):
            message = "the result overflows. Choose units that bring the source nearer to 1."
            raise SettingError(self.problem.key(0, "initial"), message)
        if 0 < min(solution.balance[0] for solution in found.solutions) < _FAINTEST_SOURCE:
            return found.warned(
                "The source is so faint that its square underflows, so results may wrongly be 0. "
                "Choose units that bring it nearer to 1."
            )
        return found

    def refusal(self, gradient: bool) -> SettingError | None:
        """Why the method cannot do the job on any machine, if it cannot."""
        for number, experiment in enumerate(self.problem.experiments):
            if gradient and not experiment.has_objective:
                message = "a gradient needs an objective. Add one, or use simulate."
                return SettingError(self.problem.key(number, "objective"), message)
        needed = list(abilities_needed(self.problem))
        for ability, key in needed:
            if not self.method.can(ability, gradient):
                able = " or ".join(
                    name
                    for name in reversed(METHODS)
                    if all(method_named(name).can(each, gradient) for each, _ in needed)
                    and not method_named(name).limit(self.problem, self.solver)
                )
                message = (
                    f"{self.solver.method} cannot {ability}. Use the method {able or 'coupled'}."
                )
                return SettingError(key, message)
        return self.method.limit(self.problem, self.solver)

    def memory(self, gradient: bool, threads: int) -> int:
        return _PROGRAM_BYTES + self.method.memory(self.problem, self.solver, gradient, threads)

    def check(self, gradient: bool, threads: int) -> None:
        if (error := self.refusal(gradient)) is not None:
            raise error
        needed = self.memory(gradient, min(threads, available_cores()))
        self._require(needed, f"Use fewer cells{self.method.memory_remedy}.")

    def check_jacobian(self, threads: int) -> int:
        """Returns the memory that it needs."""
        problem, solver = self.problem, self.solver
        for number, one in enumerate(problem.experiments):
            key, detectors = problem.key(number, "objective"), one.measurement.detectors
            if detectors is None:
                raise SettingError(key, "a Jacobian is of readings. Give kind: detectors.")
            if one.measurement.shape[1:] != problem.experiments[0].measurement.shape[1:]:
                raise SettingError(
                    key, "a Jacobian's channels need one number of gates. Match them."
                )
        needed = self.method.jacobian_memory(problem, solver, min(threads, available_cores()))
        if needed is None:
            message = f"{solver.method} gives no Jacobian. Use the method reciprocal or coupled."
            raise SettingError("solver.method", message)
        if (error := self.refusal(False)) is not None:
            raise error
        needed += _PROGRAM_BYTES
        self._require(needed, "Give solver.coarsen: 2 or more, or fewer channels or gates.")
        return needed

    def _require(self, needed: int, remedy: str) -> None:
        if needed > (available := memory_available()):
            raise SettingError(
                "domain.cells",
                f"{self.solver.method} would need about {in_bytes(needed)} of memory, and this "
                f"machine has {in_bytes(available)}. {remedy}",
            )
