"""What a method declares: what it can do, and the memory that it needs."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from rtegrad._errors import SettingError
from rtegrad._methods.estimate import Estimate, Request
from rtegrad._model.problem import Problem
from rtegrad._model.settings import Solver
from rtegrad._model.sources import FieldSource

# Abilities, worded to follow "cannot". A measurement names the one that it needs.
ANISOTROPY = "scatter anisotropically"
SPOTS = "start from a point or a beam"


class Method(ABC):
    has_noise = True
    memory_remedy = ""  # continues "Use fewer cells"

    @abstractmethod
    def can(self, ability: str, gradient: bool) -> bool: ...

    def limit(self, problem: Problem, solver: Solver) -> SettingError | None:
        """Why this problem is too much for it on any machine, if it is."""
        return None

    @abstractmethod
    def memory(self, problem: Problem, solver: Solver, gradient: bool, threads: int) -> int:
        """The peak in bytes, on the high side, apart from the program's own."""

    def jacobian_memory(self, problem: Problem, solver: Solver, threads: int) -> int | None:
        """Likewise for the Jacobian, with its result. None if it gives none."""
        return None

    @abstractmethod
    def estimate(self, problem: Problem, solver: Solver, request: Request) -> Estimate: ...


def jacobian_rows(problem: Problem) -> list[int]:
    """Each experiment's channels times their readings, where a complex one counts twice."""
    return [
        int(detectors.in_use.sum()) * math.prod(one.measurement.shape[1:])
        for one in problem.experiments
        if (detectors := one.measurement.detectors) is not None
    ]


def abilities_needed(problem: Problem) -> Iterator[tuple[str, str]]:
    """Each with the scenario key that asks for it."""
    yield from problem.tissue_optics()
    if np.any(problem.medium.anisotropy):
        yield ANISOTROPY, "medium.anisotropy"
    for number, experiment in enumerate(problem.experiments):
        yield experiment.measurement.needs, problem.key(number, "objective")
        if not isinstance(experiment.source, FieldSource):
            yield SPOTS, problem.key(number, "initial")
