"""The two-sided form of `coupled`, which estimates f and u at the same point."""

from collections.abc import Iterator

import numpy as np

from rtegrad._methods.estimator import Estimator
from rtegrad._model import velocity
from rtegrad._model.arrays import Array
from rtegrad._model.fields import Field
from rtegrad._model.objectives import Density
from rtegrad._model.problem import Experiment, Problem
from rtegrad._sampling.allocation import deal
from rtegrad._sampling.chunks import Chunk, Sums, stop_if_cancelled
from rtegrad._transport import fans, tallies
from rtegrad._transport.fans import FAN
from rtegrad._transport.world import Ends, World


class TwoSided(Estimator):
    """Flies back from a point to evaluate f_in, and on from it to evaluate the payoff."""

    measures_too = False
    balances = True
    gradient_cost = 8.0

    def __init__(self, problem: Problem, experiment: Experiment, world: World, f_in: Field) -> None:
        super().__init__(problem, experiment, world)
        self.f_in = f_in
        self.sobol = fans.sobol_points()

    def measure(self, guide: Array | None, chunk: Chunk) -> Sums:
        """The density by flying back from each cell, which is far smoother than a histogram.

        That needs a fan in every cell; a smaller sample is better spent on forward particles.
        """
        total = chunk.total // FAN
        if not isinstance(self.objective, Density) or total < self.grid.size:
            return super().measure(guide, chunk)
        own = Chunk(chunk.stream, total, chunk.start // FAN, min(chunk.stop // FAN, total))
        edges, shares = deal(guide, self.grid.size, total, chunk.shared_keys(1)[0], at_least=1)
        sums = self.new_sums() | self._new_survey(1)
        densities = np.zeros(self.grid.size)
        for cells, backward, _ in self._trace(sums, own, edges, both_ways=False):
            lanes = self._f(backward)
            means = sum(lanes[lane::FAN] for lane in range(1, FAN)) + lanes[::FAN]
            tallies.deposit(cells, means, densities)
            tallies.deposit(cells, means * means, sums["squares"][0])
        to_mass = self.grid.cell_volume * velocity.measure(self.grid.dimension) / FAN
        sums["places"][0, : self.grid.size] = densities * shares * (to_mass * chunk.total)
        sums["count"] += chunk.size
        return sums

    def differentiate(self, guide: Array | None, worth: Array, chunk: Chunk) -> Sums:
        edges, shares = deal(guide, self.grid.size, chunk.total, chunk.shared_keys(1)[0])
        sums, table = self._new_survey(self.coefficients), self.payoff_table(worth)
        scores = np.zeros((self.coefficients, self.grid.size))
        for cells, backward, forward in self._trace(sums, chunk, edges, both_ways=True):
            assert forward is not None
            f = self._f(backward).reshape(-1, 2 * FAN)
            u = self.payoffs(forward, table).reshape(-1, 2 * FAN)
            fans.score_fans(cells, f, u, self.world.anisotropy == 0, scores, sums["squares"])
        scale = self.world.length * velocity.measure(self.grid.dimension) * chunk.total
        sums["gradient"] = scores * shares * scale
        return sums

    def notes(self) -> list[str]:
        return ["coupled used its two-sided form."]

    def _new_survey(self, rows: int) -> Sums:
        size = self.grid.size
        return {"squares": np.zeros((rows, size)), "dealt": np.zeros(size), "work": np.zeros(size)}

    def _f(self, backward: Ends) -> Array:
        velocities = -backward.directions if self.f_in.uses_velocity else None
        values = self.f_in(backward.points, velocities)
        if self.world.absorbs or not all(self.grid.periodic):
            values *= self.inside(backward, backward.survival)
        return values

    def _trace(
        self, survey: Sums, chunk: Chunk, edges: Array, both_ways: bool
    ) -> Iterator[tuple[Array, Ends, Ends | None]]:
        width = 2 * FAN if both_ways else FAN
        batch, key, scratch = max(self.batch // width, 1), chunk.shared_keys(2)[1], fans.new_scratch()
        survey["dealt"] += np.diff(np.clip(edges, chunk.start, chunk.stop))
        for first in range(chunk.start, chunk.stop, batch):
            stop_if_cancelled()
            count = min(batch, chunk.stop - first)
            samples = fans.Samples(
                self.sobol, edges, first, np.empty(count, np.int64), np.empty(count)
            )
            backward = Ends.empty(self.grid.dimension, count * width)
            forward = Ends.empty(self.grid.dimension, count * width) if both_ways else None
            fans.trace_fans(self.world, samples, key, scratch, backward, forward)
            tallies.deposit(samples.cells, samples.flights, survey["work"])
            yield samples.cells, backward, forward
