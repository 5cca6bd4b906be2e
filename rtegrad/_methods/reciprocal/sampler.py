"""The growing sample of all of a problem's optodes."""

import math
from dataclasses import replace

import numpy as np

from rtegrad._measurements.fluence import Fluence
from rtegrad._methods.coupled.in_tissue import InTissue
from rtegrad._methods.estimate import Estimate, Request
from rtegrad._methods.particles.sampler import Sampler, Tick
from rtegrad._methods.particles.walking import RECORDS_A_BATCH
from rtegrad._methods.reciprocal.adjoint_sources import ResidualLauncher
from rtegrad._methods.reciprocal.assembly import Assembly
from rtegrad._methods.reciprocal.fields import LARGEST_BATCH, Field, count_pieces, sample
from rtegrad._methods.reciprocal.plan import Plan
from rtegrad._model.arrays import Array
from rtegrad._model.surface import Surface
from rtegrad._sampling.chunks import Chunk, Sums, split
from rtegrad._sampling.executor import add_up

_PIECE_SECONDS = 1.2e-8  # modelled, for one column
_TRIAL_PATHS, _TRIAL_PIECES = 512, 4e6
_TEMPERING, _MOST_TRIALS = 0.7, 8


class JointSampler:
    """Each optode gets the whole budget of paths, in independent replicates."""

    def __init__(
        self, plan: Plan, replicates: int, stream: tuple[int, ...], request: Request
    ) -> None:
        self._plan, self._replicates, self._stream, self._request = (
            plan,
            replicates,
            stream,
            request,
        )
        self._stage, self._passes = request.executor.share(plan.stage), 0
        self._optodes, self._seconds = list(plan.optodes), [1e-5] * len(plan.optodes)
        self._fields: list[Field] = []
        problem = plan.problem
        # The residual of a fluence is measured by paths of its own.
        self._forward = {
            n: Sampler(
                InTissue(problem, one, plan.stage.world),
                replicates,
                (*stream, n),
                request,
                {},
            )
            for n, one in enumerate(problem.experiments)
            if one.measurement.detectors is None
        }
        self.samples, self.doubtful = 0, False
        self.cells = max(len(one.kept) for one in plan.optodes) * plan.stage.clock.columns
        self.chunk_seconds = 0.0

    @property
    def sample_seconds(self) -> float:
        return sum(self._seconds) + sum(one.sample_seconds for one in self._forward.values())

    def run_pilot(self, budget: int, tick: Tick) -> None:
        """Count what a path costs, and steer more gently where its family would grow too large."""
        clock, works = (
            self._plan.stage.clock,
            [one.readings or len(one.kept) for one in self._optodes],
        )
        self._seconds = [1e-5 if one else 1e-12 for one in works]
        waiting = [n for n, one in enumerate(self._optodes) if one.launcher and works[n]]
        for trial in range(_MOST_TRIALS):
            chunks, found = [Chunk((trial,), _TRIAL_PATHS, 0, _TRIAL_PATHS)], dict[int, Sums]()
            groups = [(chunks, (self._stage, self._optodes[n], _TRIAL_PIECES)) for n in waiting]
            add_up(
                self._request.executor, count_pieces, groups, lambda _: tick(0), found.__setitem__
            )
            pieces = {n: int(found[group]["pieces"][0]) for group, n in enumerate(waiting)}
            for n, count in pieces.items():
                terms = 2 if clock.node_rate else clock.columns
                self._seconds[n] = _PIECE_SECONDS * (1 + terms) / 2 * (count / _TRIAL_PATHS + 10)
                if self._optodes[n].retracings:
                    batch = min(
                        max(2 * RECORDS_A_BATCH * _TRIAL_PATHS // (count + 1), 256), LARGEST_BATCH
                    )
                    self._optodes[n] = replace(self._optodes[n], batch=batch)
            waiting = [
                n
                for n in waiting
                if pieces[n] > _TRIAL_PIECES and np.ptp(self._optodes[n].importance)
            ]
            for n in waiting:
                self._optodes[n] = replace(
                    self._optodes[n], importance=self._optodes[n].importance ** _TEMPERING
                )

    def advance(self, budget: int, tick: Tick) -> None:
        share, count = self._request.executor.share, self._replicates
        budget, self._passes = math.ceil(budget / count) * count, self._passes + 1
        parts = len(self._optodes) + len(self._forward)
        for one in self._forward.values():
            one.advance(budget, lambda paths: tick(paths / parts))
        launchers = self._residual_launchers()
        if not self._fields:
            for n, each in launchers.items():
                self._optodes[n] = replace(self._optodes[n], unit=each[0].mass or 1.0)
            columns = self._plan.stage.clock.columns
            self._fields = [Field.empty(one, columns, count) for one in self._optodes]
            self._shared = [share(one) for one in self._optodes]
        groups = []  # of all optodes in one pass, so that none waits for the one before
        for n, optode in enumerate(self._shared):
            chunks = split((*self._stream, n, self._passes, 0), budget, count, self._seconds[n])
            own = map(share, launchers[n]) if n in launchers else [None] * count
            groups += [
                (part, (self._stage, optode, one)) for part, one in zip(chunks, own, strict=True)
            ]

        def deliver(group: int, sums: Sums) -> None:
            self._fields[group // count].add(group % count, sums)

        add_up(self._request.executor, sample, groups, lambda paths: tick(paths / parts), deliver)
        self.samples += budget

    def estimate(self) -> Estimate:
        assembly = Assembly(self._plan, self._fields, self._request)
        self.doubtful = assembly.doubtful
        others = {n: one.estimate() for n, one in self._forward.items()}
        return assembly.estimate(
            others, sum(map(self._absorption_terms, self._forward)), self.samples
        )

    def _tables(self, number: int) -> list[Array]:
        """Each replicate's payoff table, for a misfit of the fluence."""
        experiment = self._plan.problem.experiments[number]
        assert experiment.misfit is not None
        sources = (
            experiment.misfit.derivative(one) for one, _ in self._forward[number].replicates()
        )
        return list(map(experiment.measurement.payoff_table, sources))

    def _residual_launchers(self) -> dict[int, list[ResidualLauncher]]:
        problem, launchers = self._plan.problem, {}
        surface = Surface(problem.grid, problem.medium)
        for link in self._plan.links:
            if isinstance(fluence := problem.experiments[link.experiment].measurement, Fluence):
                each = [
                    fluence.payoff_rates(self._plan.stage.world, one)
                    for one in self._tables(link.experiment)
                ]
                wavenumber = problem.wavenumbers[link.number] if problem.frequencies else 0.0
                launchers[link.adjoint] = [
                    ResidualLauncher(
                        surface,
                        rates[:, 2 * link.number]
                        - (1j * rates[:, 2 * link.number + 1] if wavenumber else 0),
                        wavenumber,
                    )
                    for rates in each
                ]
        return launchers

    def _absorption_terms(self, number: int) -> Array | float:
        """Each replicate's table meets the next one's fluence, whose noise is independent."""
        measurement = self._plan.problem.experiments[number].measurement
        sums = [one for _, one in self._forward[number].replicates()]
        pairs = zip(self._tables(number), sums[1:] + sums[:1], strict=True)
        terms = np.array(
            [measurement.absorption_term(table, one) / one["count"][0] for table, one in pairs]
        )
        return terms if terms.ndim > 1 else 0.0
