"""The optodes of a problem, the links between them, and how each one's paths are steered.

A path's importance is what it will add to its optode's links, which is the fluence of their other
ends. Paths of equal weight times importance then fill each link in proportion to its sensitivity.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from rtegrad._kernels.launching import build_launcher
from rtegrad._kernels.layout import build_world
from rtegrad._methods.estimate import Request
from rtegrad._methods.reciprocal.adjoint_sources import DetectorLauncher
from rtegrad._methods.reciprocal.diffusion import Diffusion
from rtegrad._methods.reciprocal.fields import Optode, Stage
from rtegrad._methods.reciprocal.patches import CLEAR, Patches, build_patches
from rtegrad._methods.reciprocal.timing import Timing, build_timing
from rtegrad._model.arrays import Array, dot
from rtegrad._model.problem import Problem
from rtegrad._model.settings import Solver
from rtegrad._model.surface import Surface
from rtegrad._sampling.chunks import Chunk, Sums
from rtegrad._sampling.executor import add_up

_YOUTH = 6.0
_LEFT_OUT = 1e-4  # of a link's sensitivity by the pilot, in the patches that are not tallied
_STEEPNESS = 0.85
_TRIAL_PATHS = 2048


class Link(NamedTuple):
    """A channel, or one frequency of a misfit of the fluence."""

    experiment: int  # also the number of its source's optode
    number: int  # of the detector, or of the frequency
    adjoint: int  # the optode
    patches: Array
    shares: Array  # of its sensitivity in those, by the pilot


@dataclass(frozen=True, eq=False)
class Plan:
    problem: Problem
    coarsen: int
    stage: Stage
    timing: Timing
    optodes: list[Optode]
    links: list[Link]
    multiplies: bool  # if not, it has only the sources, whose paths are counted as they leave


def build_plan(problem: Problem, solver: Solver, coarsen: int, request: Request, tick: Any) -> Plan:
    executor, derives = request.executor, request.gradient or request.jacobian
    world = build_world(replace(problem, wants_fluence=True))
    timing = build_timing(problem, solver.steps)
    patches = build_patches(problem, world, coarsen)
    diffusion = Diffusion(problem, patches, coarsen, timing.clock.growth)
    youths = _youths(problem, patches, diffusion, solver.similarity is not False)
    stage = Stage(world, patches, diffusion.homes, timing.clock, youths)
    launchers, ends = _launchers(problem)

    pilots: dict[int, Sums] = {}
    steered = sorted(
        {n for source, _, adjoint in ends if launchers[adjoint] for n in (source, adjoint)}
    )
    shared = executor.share(stage), executor.share(diffusion)
    groups = [
        ([Chunk((), 1, 0, 1)], (*shared, one, n in steered)) for n, one in enumerate(launchers)
    ]
    add_up(executor, _pilot, groups, tick, pilots.__setitem__)

    importances: list[list[Array]] = [[] for _ in launchers]
    kept, links = np.zeros((len(launchers), len(patches)), bool), []
    for source, number, adjoint in ends:
        shares = patches.sizes / patches.sizes.sum()
        chosen = np.arange(len(patches))
        if launchers[adjoint]:
            for one, other in ((source, adjoint), (adjoint, source)):
                importances[one].append(_importance(pilots[one], pilots[other]))
            sensitivity = pilots[source]["fluence"] * pilots[adjoint]["fluence"]
            ordered = np.sort(sensitivity)
            least = ordered[np.searchsorted(np.cumsum(ordered), _LEFT_OUT * ordered.sum())]
            chosen = np.flatnonzero((sensitivity >= least)[diffusion.homes])
            shares = sensitivity[diffusion.homes[chosen]] * patches.sizes[chosen]
        kept[source, chosen] = kept[adjoint, chosen] = True
        links.append(Link(source, number, adjoint, chosen, shares / shares.sum()))

    optodes = []
    for n, launcher in enumerate(launchers):
        importance = np.mean(importances[n], axis=0) if importances[n] else np.ones(diffusion.size)
        readings = problem.experiments[n].measurement if n < len(problem.experiments) else None
        readings = readings if readings is not None and readings.detectors is not None else None
        optodes.append(
            Optode(
                launcher, float(pilots[n]["unit"][0]), importance, np.flatnonzero(kept[n]), readings
            )
        )
    plan = Plan(problem, coarsen, stage, timing, optodes, links, True)
    return plan if derives or problem.is_steady else _counting_only(plan)


def _counting_only(plan: Plan) -> Plan:
    """Gates are always counted, so their readings need no fields."""
    clock = plan.stage.clock._replace(columns=1, node_rate=0.0, piece_rate=0.0)
    sources = plan.optodes[: len(plan.problem.experiments)]
    optodes = [replace(one, kept=one.kept[:0]) for one in sources]
    return replace(plan, stage=replace(plan.stage, clock=clock), optodes=optodes, multiplies=False)


def _youths(problem: Problem, patches: Patches, diffusion: Diffusion, shortcut: bool) -> Array:
    """Clear tissue pipes the light that grazes it, of which the shortcut would make too much."""
    typical = problem.medium.mean.reduced_sigma
    if not (shortcut and typical):
        return np.full(diffusion.size, np.inf)
    exact = diffusion.around(patches.reduced_sigma < CLEAR * typical, 1 / typical)
    return np.where(exact, np.inf, _YOUTH)


def _importance(own: Sums, other: Sums) -> Array:
    """All of a link's cells share the noise of the first part of the way, so it gets more paths."""
    importance = other["fluence"] / (dot(other["fluence"], own["start"]) or other["fluence"].max())
    return np.minimum(importance, importance**_STEEPNESS)


def _launchers(problem: Problem) -> tuple[list[Any], list[tuple[int, int, int]]]:
    """The sources' and then the adjoint ones, with the first three entries of each link."""
    surface = Surface(problem.grid, problem.medium)
    launchers: list[Any] = [build_launcher(one.source, surface) for one in problem.experiments]
    known: dict[bytes, int] = {}
    ends = []
    for source, experiment in enumerate(problem.experiments):
        if (detectors := experiment.measurement.detectors) is None:
            for number in range(max(len(problem.frequencies), 1)):
                ends.append((source, number, len(launchers)))
                launchers.append(None)
            continue
        for number in np.flatnonzero(detectors.in_use).tolist():
            if (identity := detectors.identity(number)) not in known:
                known[identity] = len(launchers)
                launchers.append(DetectorLauncher(surface, detectors, number))
            ends.append((source, number, known[identity]))
    return launchers, ends


def _pilot(stage: Stage, diffusion: Diffusion, launcher: Any, steered: bool, chunk: Chunk) -> Sums:
    if launcher is None:
        return {"unit": np.ones(1)}
    particles = launcher.launch(stage.world, chunk.shared_keys(3), _TRIAL_PATHS).particles
    sums = {"unit": np.array([particles.masses.sum() / _TRIAL_PATHS or 1.0])}
    if steered:
        start = diffusion.spread(particles.points, particles.directions, particles.masses)
        sums |= {"start": start, "fluence": diffusion.solve(start)}
    return sums
