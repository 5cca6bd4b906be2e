"""The paper's forward solver (Algorithm 1)."""

from typing import Any

import numpy as np

from rtegrad._kernels.stepped.blocks import build_steps, own_scratch
from rtegrad._kernels.stepped.observers import Recorder
from rtegrad._kernels.stepped.stepping import march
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
        self.steps = build_steps(world, problem.steps)
        candidates = problem.steps * min(self.steps.candidate_rate, 1.0)
        self.path_seconds = 25e-9 + 8e-9 * candidates + 0.3e-9 * problem.steps
        self.batch = int(min(max(BATCH_SECONDS / self.path_seconds, 4), LARGEST_BATCH))

    def march(self, particles: Particles, key: np.uint64, observer: Any) -> None:
        march(self.world, self.steps, particles, key, own_scratch(self.steps), observer)

    def new_recorder(self, particles: Particles) -> Recorder:
        return Recorder(Ends.empty(self.grid.dimension, len(particles.masses), self.scored_parts))

    def propagate(self, particles: Particles, key: np.uint64) -> Ends:
        recorder = self.new_recorder(particles)
        self.march(particles, key, recorder)
        return recorder.ends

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
