"""The paper's forward solver (Algorithm 1)."""

import numpy as np

from rtegrad._kernels.stepped import block as step_block
from rtegrad._kernels.stepped import stepping
from rtegrad._kernels.stepped import visits as step_visits
from rtegrad._kernels.world import Ends, Particles, World
from rtegrad._methods.method import ANISOTROPY, SPOTS
from rtegrad._methods.particles.estimator import BATCH_SECONDS, LARGEST_BATCH, Estimator
from rtegrad._methods.particles.runs import ParticleMethod
from rtegrad._model.measurement import DETECTORS, FINAL_STATE
from rtegrad._model.problem import Experiment, Problem
from rtegrad._model.settings import Solver

_COARSE_STEP_DEPTH = 0.2


class Stepped(Estimator):
    def __init__(self, problem: Problem, experiment: Experiment, world: World) -> None:
        super().__init__(problem, experiment, world)
        self.steps = step_block.build_steps(world, problem.steps)
        candidates = problem.steps * min(self.steps.candidate_rate, 1.0)
        self.path_seconds = 25e-9 + 8e-9 * candidates + 0.3e-9 * problem.steps
        self.batch = int(min(max(BATCH_SECONDS / self.path_seconds, 4), LARGEST_BATCH))

    def propagate(
        self, particles: Particles, key: np.uint64, tally: step_visits.PathTally | None = None
    ) -> Ends:
        ends = Ends.empty(self.grid.dimension, len(particles.masses), self.scored_parts)
        scratch = step_block.own_scratch(self.steps)
        stepping.march(self.world, self.steps, particles, key, scratch, ends, tally, None)
        return ends

    def notes(self) -> list[str]:
        return ["Time is stepped: the error bars leave out a bias of first order in time.step."]

    def warnings(self, samples: int) -> list[str]:
        found = []
        if self.steps.candidate_rate > _COARSE_STEP_DEPTH:
            found.append(
                f"One step spans up to {self.steps.candidate_rate:.3g} mean free paths, so the "
                "result is biased. Shorten time.step, or use the method coupled."
            )
        if self.steps.length > 1.001 * self.grid.spacing.min():
            found.append(
                "One step is longer than a cell, so particles skip cells and the result is "
                "biased. Shorten time.step, or use the method coupled."
            )
        return found


class SteppedMethod(ParticleMethod):
    def can(self, ability: str, gradient: bool) -> bool:
        return ability in (FINAL_STATE, DETECTORS, ANISOTROPY, SPOTS)

    def memory(self, problem: Problem, solver: Solver, gradient: bool, threads: int) -> int:
        return super().memory(problem, solver, gradient, threads) + 16 * problem.steps * threads
