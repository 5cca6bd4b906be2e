"""The optodes of a problem, the links between them, and how each one's paths are steered.

A path's importance is what it will add to its optode's links, which is the fluence of their other
ends. Paths of equal weight times importance then fill each link in proportion to its sensitivity.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from rtegrad._kernels.launching import build_launcher
from rtegrad._kernels.layout import build_world
from rtegrad._measurements.readings import Readings
from rtegrad._methods.estimate import Request
from rtegrad._methods.particles.ghosts import Ghosts, thin_cells
from rtegrad._methods.particles.patches import CLEAR, Patches, build_patches
from rtegrad._methods.particles.tracing import ABSORPTION, SIGMA
from rtegrad._methods.particles.walking import Clock, Walker, scene_of
from rtegrad._methods.reciprocal.adjoint_sources import DetectorLauncher
from rtegrad._methods.reciprocal.diffusion import Diffusion
from rtegrad._methods.reciprocal.fields import Optode, Retracing, Stage
from rtegrad._methods.reciprocal.timing import Timing, build_timing
from rtegrad._methods.reciprocal.validity import SHORTCUT_DIRECTNESS, Geometry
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
    geometry: Geometry
    retraced: Array  # what products cannot give, shaped (sigma and absorption, readings)
    is_biased: bool  # products are used where they do not hold
    by_midway: bool

    @property
    def multiplies(self) -> bool:
        return not self.retraced.all()


@dataclass(frozen=True, eq=False)
class Plan:
    problem: Problem
    stage: Stage
    timing: Timing
    optodes: list[Optode]
    links: list[Link]
    is_deep: Array  # for each patch: whether it is over a transport path from the surface


def build_plan(problem: Problem, solver: Solver, coarsen: int, request: Request, tick: Any) -> Plan:
    executor, derives = request.executor, request.gradient or request.jacobian
    world = build_world(replace(problem, wants_fluence=True))
    timing, patches = build_timing(problem, solver.steps), build_patches(problem, coarsen)
    diffusion = Diffusion(problem, patches, coarsen, timing.growth)
    youths = _youths(problem, patches, diffusion, solver.similarity is not False)
    clock = timing.clock if derives or problem.is_steady else Clock()  # gates are always counted
    stage = Stage(world, scene_of(problem), patches, diffusion.homes, clock, timing.growth, youths)
    launchers, ends = _launchers(problem)
    readings = [_readings(problem, number) for number in range(len(launchers))]

    pilots: dict[int, Sums] = {}
    steered = {n for source, _, adjoint in ends if launchers[adjoint] for n in (source, adjoint)}
    shared = executor.share(stage), executor.share(diffusion)
    groups = [
        ([Chunk((n,), 1, 0, 1)], (*shared, launcher, readings[n], n in steered))
        for n, launcher in enumerate(launchers)
    ]
    add_up(executor, _pilot, groups, tick, pilots.__setitem__)

    importances: list[list[Array]] = [[] for _ in launchers]
    kept, links = np.zeros((len(launchers), len(patches)), bool), []
    for source, number, adjoint in ends:
        chosen, shares, distances = np.arange(len(patches)), patches.sizes, np.zeros(0)
        if launchers[adjoint]:
            for one, other in ((source, adjoint), (adjoint, source)):
                importances[one].append(_importance(pilots[one], pilots[other]))
            chosen, shares = _sensitive(pilots[source], pilots[adjoint], stage)
            distances = problem.grid.distances(pilots[source]["points"], pilots[adjoint]["points"])
        own = (source, number, distances)
        geometry = Geometry.of(problem, own, coarsen, patches, chosen, shares / shares.sum())
        retraced, is_biased = np.zeros((2, 1), bool), False
        if len(distances):
            retraced, is_biased = geometry.retraced(timing, request)
        elif derives:
            is_biased = not geometry.holds_for_fields()
        by_midway = geometry.reads_midway(request.is_for_fit) and not retraced[ABSORPTION].any()
        link = Link(source, number, adjoint, chosen, geometry, retraced, is_biased, by_midway)
        links.append(link)
        if by_midway or (derives and link.multiplies):
            kept[source, chosen] = kept[adjoint, chosen] = True

    optodes, ghosts = [], None
    for n, launcher in enumerate(launchers):
        importance = np.mean(importances[n], axis=0) if importances[n] else np.ones(diffusion.size)
        unit, has_unscattered = float(pilots[n]["unit"][0]), "unscattered" in pilots[n]
        own_links = [one for one in links if one.experiment == n and derives and readings[n]]
        retracings = tuple(
            Retracing(one.number, one.patches, np.flatnonzero(one.retraced[SIGMA]))
            for one in own_links
            if has_unscattered or one.retraced.any()
        )
        if needs_ghosts := any(one.retraced[SIGMA].all() for one in own_links):
            ghosts = ghosts or Ghosts(problem, world, thin_cells(problem))
        optodes.append(
            Optode(
                launcher,
                unit,
                importance,
                np.flatnonzero(kept[n]),
                readings[n],
                retracings,
                ghosts if needs_ghosts else None,
                has_unscattered,
            )
        )
    depth = 1 / (problem.medium.mean.reduced_sigma or np.inf)
    return Plan(problem, stage, timing, optodes, links, ~diffusion.near_surface(depth)[stage.homes])


def _readings(problem: Problem, optode: int) -> Readings | None:
    is_source = optode < len(problem.experiments)
    measurement = problem.experiments[optode].measurement if is_source else None
    return measurement if isinstance(measurement, Readings) else None


def _sensitive(source: Sums, adjoint: Sums, stage: Stage) -> tuple[Array, Array]:
    """The patches that hold nearly all of a link's sensitivity, and how much each holds."""
    sensitivity = source["fluence"] * adjoint["fluence"]
    ordered = np.sort(sensitivity)
    least = ordered[np.searchsorted(np.cumsum(ordered), _LEFT_OUT * ordered.sum())]
    chosen = np.flatnonzero((sensitivity >= least)[stage.homes])
    return chosen, sensitivity[stage.homes[chosen]] * stage.patches.sizes[chosen]


def _youths(problem: Problem, patches: Patches, diffusion: Diffusion, shortcut: bool) -> Array:
    """The shortcut is wrong for directed light: in absorbers, and where clear tissue pipes it."""
    typical = problem.medium.mean.reduced_sigma
    if not (shortcut and typical):
        return np.full(diffusion.size, np.inf)
    _, absorption, index, _ = patches.optics.T
    loss = np.hypot(absorption, index * problem.wavenumbers.max(initial=0))
    exact = diffusion.around(patches.reduced_sigma < CLEAR * typical, 1 / typical)
    exact |= diffusion.around(loss > SHORTCUT_DIRECTNESS * patches.reduced_sigma, 0)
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


def _pilot(
    stage: Stage,
    diffusion: Diffusion,
    launcher: Any,
    readings: Readings | None,
    steered: bool,
    chunk: Chunk,
) -> Sums:
    if launcher is None:
        return {"unit": np.ones(1)}
    keys = chunk.shared_keys(3)
    particles = launcher.launch(stage.world, keys, _TRIAL_PATHS).particles
    sums = {"unit": np.array([particles.masses.sum() / _TRIAL_PATHS or 1.0])}
    if steered:
        start = diffusion.spread(particles.points, particles.directions, particles.masses)
        lit = np.flatnonzero(particles.masses) if particles.masses.any() else [0]
        points = particles.points.T[np.random.default_rng(keys[0]).choice(lit, _TRIAL_PATHS)]
        sums |= {"start": start, "fluence": diffusion.solve(start), "points": points}
    if readings is not None:
        ends = Walker(stage.scene.without_scattering()).follow(particles, keys[2]).exits.ends
        read = readings.payoffs(stage.world, ends, np.ones(readings.shape))
        if np.any(read * particles.masses):
            sums["unscattered"] = np.ones(1)
    return sums
