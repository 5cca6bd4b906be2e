"""The two-sided form of `coupled`, which estimates f and u at the same point."""

from collections.abc import Iterator

import numpy as np

from rtegrad._kernels.continuous import fans
from rtegrad._kernels.simd.lanes import WIDTH
from rtegrad._kernels.world import Ends, World
from rtegrad._methods.particles.estimator import Estimator
from rtegrad._model import velocity
from rtegrad._model.arrays import Array
from rtegrad._model.fields.field import Field
from rtegrad._model.measurement import EndParts
from rtegrad._model.problem import Experiment, Problem
from rtegrad._sampling.allocation import allocate
from rtegrad._sampling.chunks import Chunk, Sums, stop_if_cancelled

_DIFFUSE_DEPTH = 2.5  # transport mean free paths
_DENSE = 128  # samples a cell


class TwoSided(Estimator):
    """Flies back from a point to evaluate f_in, and on from it to evaluate the payoff.

    A sample is one set of paths each way. Several may share a point: n sets each way give n^2
    products, which pays where paths scatter often and the points are dense enough.
    """

    measures_too = False
    gradient_cost = 12.0
    most_replicates = 16  # Sobol points gain from long runs

    def __init__(self, problem: Problem, experiment: Experiment, world: World, f_in: Field) -> None:
        super().__init__(problem, experiment, world)
        self.f_in = f_in.for_sampling()
        self.backward_parts = EndParts(True, f_in.uses_velocity, world.absorbs, False)
        depth = world.sigma.mean() * (1 - world.anisotropy) * problem.typical_length
        self.diffuse = depth >= _DIFFUSE_DEPTH
        self.sobol = fans.sobol_points(problem.grid.dimension)

    def worthwhile_paths(self, count: int) -> int:
        everywhere = WIDTH * self.grid.size
        nearly = self.measurement.is_density and everywhere <= 4 * count
        return max(count, everywhere) if nearly else count

    def measure(self, allocation: Array | None, chunk: Chunk) -> Sums:
        """The density by flying back from each cell, which is far smoother than a histogram.

        That needs a fan in every cell; a smaller sample is better spent on forward particles.
        """
        size, points = self.grid.size, chunk.in_groups_of(WIDTH)
        if not self.measurement.is_density or points.total < size:
            return super().measure(allocation, chunk)
        edges, shares = allocate(
            allocation, size, points.total, chunk.shared_keys(1)[0], at_least=1
        )
        sums = self.new_sums() | self._variance_tallies(1)
        densities, counted = np.zeros(size), shares * chunk.total
        for cells, backward, _ in self._trace(sums, points, edges, 1, both_ways=False):
            f, squares = self._f(backward), sums["squares"][0]
            fans.add_fans(cells, counted, f, densities, squares, sums["measured_sizes"])
        to_mass = self.grid.cell_volume * velocity.measure(self.grid.dimension) / WIDTH
        sums["places"][0, :size] = densities * shares * (to_mass * chunk.total)
        sums["count"] += chunk.size
        return sums

    def differentiate(self, allocation: Array | None, table: Array, chunk: Chunk) -> Sums:
        size = self.grid.size
        shared = self.diffuse and chunk.total >= _DENSE * size
        repeats = fans.MOST_REPEATS if shared else 1
        points = chunk.in_groups_of(repeats)
        edges, shares = allocate(allocation, size, points.total, chunk.shared_keys(1)[0])
        sums = self._variance_tallies(self.coefficients)
        scores, sizes = np.zeros((self.coefficients, size)), self.gradient_sizes(sums)
        isotropic, counted = self.world.anisotropy == 0, shares * chunk.total
        for cells, backward, forward in self._trace(sums, points, edges, repeats, both_ways=True):
            f = self._f(backward).reshape(-1, repeats, WIDTH)
            u = self.measurement.payoffs(self.world, forward, table).reshape(f.shape)
            fans.score_fans(cells, counted, f, u, isotropic, scores, sums["squares"], sizes)
        scale = self.world.length * velocity.measure(self.grid.dimension) * chunk.total
        sums["gradient"] = scores * shares * scale
        return sums

    def notes(self) -> list[str]:
        return ["coupled used its two-sided form, which is unbiased."]

    def _variance_tallies(self, rows: int) -> Sums:
        size = self.grid.size
        return {
            "squares": np.zeros((rows, size)),
            "counts": np.zeros(size),
            "work": np.zeros(size),
        }

    def _f(self, backward: Ends) -> Array:
        values = self.f_in(backward.points, -backward.directions)
        return backward.inside(self.world, backward.attenuated(values))

    def _trace(
        self, variances: Sums, points: Chunk, edges: Array, repeats: int, both_ways: bool
    ) -> Iterator[tuple[Array, Ends, Ends]]:
        """Batch by batch: the points' cells, and the ends. The next batch overwrites them."""
        paths = WIDTH * repeats
        batch = max(self.batch // paths, 1)
        key, collisions = points.shared_keys(2)[1], fans.new_collisions()
        variances["counts"] += np.diff(np.clip(edges, points.start, points.stop))
        dimension, cells = self.grid.dimension, np.empty(0, np.int64)
        for first in range(points.start, points.stop, batch):
            stop_if_cancelled()
            if (count := min(batch, points.stop - first)) != len(cells):
                cells = np.empty(count, np.int64)
                backward = Ends.empty(dimension, count * paths, self.backward_parts)
                forward = Ends.empty(dimension, count * paths * both_ways, self.scored_parts)
            cell, work = int(edges.searchsorted(first, "right")) - 1, variances["work"]
            samples = fans.Samples(self.sobol, edges, first, cell, both_ways, repeats, cells, work)
            fans.trace_fans(self.world, samples, key, collisions, backward, forward)
            yield cells, backward, forward
