"""`coupled`: chooses, for each experiment, the unbiased form that has the least noise."""

import math
from functools import partial

import numpy as np

from rtegrad._errors import SettingError
from rtegrad._kernels.world import World
from rtegrad._methods.coupled.from_source import FromSource
from rtegrad._methods.coupled.in_tissue import InTissue
from rtegrad._methods.coupled.pilot import PilotedSampler
from rtegrad._methods.coupled.retracing import Retracing, RetracingSampler
from rtegrad._methods.coupled.two_sided import TwoSided
from rtegrad._methods.estimate import Request
from rtegrad._methods.method import jacobian_rows
from rtegrad._methods.particles.estimator import Estimator
from rtegrad._methods.particles.ghosts import optical_depths, thin_cells
from rtegrad._methods.particles.patches import build_patches
from rtegrad._methods.particles.runs import MakeEstimator, ParticleMethod
from rtegrad._methods.particles.sampler import Sampler
from rtegrad._model.arrays import dot
from rtegrad._model.fields.source_map import map_source
from rtegrad._model.measurement import FINAL_STATE
from rtegrad._model.problem import Experiment, Problem
from rtegrad._model.settings import Solver
from rtegrad._model.sources import FieldSource

# Backward paths must find the source: it has to fill this share of what they can reach.
_LEAST_SOURCE_SHARE = 0.01
_LEAST_BOX_SHARE = 1e-3  # and this share of the box, or the pilot may not find it
# They seldom find a part this much brighter than is typical, so it may hold no more of the mass.
_BRIGHT, _MOST_BRIGHT_MASS = 20, 1e-6
# Up to this many collisions on a path, ghosts pay for a payoff at the final time.
_THICK_DEPTH = 64.0
_MOST_COLLISIONS = 1e9  # on one path


class Coupled(ParticleMethod):
    def can(self, ability: str, gradient: bool) -> bool:
        return True

    def limit(self, problem: Problem, solver: Solver) -> SettingError | None:
        length = problem.typical_length if problem.is_steady else problem.path_length
        if (depth := float(problem.medium.sigma.max()) * length) <= _MOST_COLLISIONS:
            return None
        message = f"a path could have {depth:.3g} collisions, and the limit is 1e9."
        return SettingError("medium.sigma", f"{message} Check the units of sigma and of time.")

    def jacobian_memory(self, problem: Problem, solver: Solver, threads: int) -> int:
        blocks = math.prod(problem.grid.coarse_cells(solver.coarsen or 1))
        rows = jacobian_rows(problem)
        chunks = max(rows) * (16 * problem.grid.size * threads + 16 * blocks * (3 * threads + 8))
        return self.memory(problem, solver, False, threads) + 96 * sum(rows) * blocks + chunks

    def sampler(self, request: Request) -> type[Sampler]:
        if request.jacobian:
            return RetracingSampler
        return PilotedSampler if request.gradient else Sampler

    def estimator(self, problem: Problem, solver: Solver, request: Request) -> MakeEstimator:
        if request.jacobian:
            return partial(Retracing, build_patches(problem, solver.coarsen or 1))
        if request.gradient:
            return choose_form
        return _smoothest if request.smooth else _forward


METHOD = Coupled()


def _forward(problem: Problem, experiment: Experiment, world: World) -> Estimator:
    return (InTissue if world.is_tissue else Estimator)(problem, experiment, world)


def _smoothest(problem: Problem, experiment: Experiment, world: World) -> Estimator:
    return (InTissue if world.is_tissue else choose_form)(problem, experiment, world)


def choose_form(problem: Problem, experiment: Experiment, world: World) -> Estimator:
    source, needs, medium = experiment.source, experiment.measurement.needs, problem.medium
    if (
        isinstance(source, FieldSource)
        and needs == FINAL_STATE
        and not world.is_tissue
        and _source_share(problem, source) >= _LEAST_SOURCE_SHARE
    ):
        return TwoSided(problem, experiment, world, source.field)
    thin = thin_cells(problem)
    if needs == FINAL_STATE and np.median(medium.inside(optical_depths(problem))) < _THICK_DEPTH:
        thin = np.ones_like(thin) if medium.body is None else medium.body
    return (InTissue if world.is_tissue else FromSource)(problem, experiment, world, thin)


def _source_share(problem: Problem, source: FieldSource) -> float:
    """How much of a backward path's reach the source fills; 0 if a part would be missed."""
    grid, medium = problem.grid, problem.medium
    found = map_source(source.field, grid)
    assert found is not None  # loading refuses a source with no mass
    filled = found.filled_share
    typical = math.exp(dot(found.probability, np.log(found.density + 1e-300)))
    bright = found.probability[found.density > _BRIGHT * typical].sum()
    if filled < _LEAST_BOX_SHARE or bright > _MOST_BRIGHT_MASS or not found.resolved:
        return 0.0
    if source.field.uses_velocity:
        return filled
    depth = float(np.median(medium.sigma)) * (1 - medium.mean.anisotropy) * problem.path_length
    blur = 2 * problem.path_length / math.sqrt(1 + depth / 4)
    width = (filled * grid.volume) ** (1 / grid.dimension)
    reached = np.clip(math.hypot(width, blur), grid.spacing, grid.extent).prod()
    return filled * grid.volume / float(reached)
