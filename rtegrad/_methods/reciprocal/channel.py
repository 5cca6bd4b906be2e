"""One channel's readings and derivatives, from the fields as they stand."""

import numpy as np

from rtegrad._methods.estimate import Request, Sensitivity
from rtegrad._methods.particles.rare_events import widened
from rtegrad._methods.particles.tracing import ABSORPTION, SIGMA
from rtegrad._methods.path_lengths import path_lengths, tissue_numbers
from rtegrad._methods.reciprocal import sum_rule
from rtegrad._methods.reciprocal.fields import SCATTERED, UNSCATTERED, Field, trace_name
from rtegrad._methods.reciprocal.midway import step_gradient
from rtegrad._methods.reciprocal.plan import Link, Plan
from rtegrad._methods.reciprocal.products import FLOW, Products, multiply
from rtegrad._methods.reciprocal.validity import mismatch
from rtegrad._methods.replicated import ReplicatedSensitivity
from rtegrad._model.arrays import Array
from rtegrad._model.statistics import Measured
from rtegrad._sampling.carriers import Carriers

NOISIEST = 0.25  # of a reading, beyond which so few families carry it that its error is not known
_FEWEST_HITS = 20


class Channel:
    """`readings` are replicates, and `margins` what paths that did not come might add to each.

    `derivatives` are in the `unit`, and are shaped as `multiply` gives them.
    """

    def __init__(self, plan: Plan, link: Link, fields: list[Field], request: Request) -> None:
        self._plan, self._link, self._source = plan, link, fields[link.experiment]
        measured, detectors = self._source.each("measured"), self._source.optode.readings
        assert detectors is not None
        parts = measured.reshape(len(measured), 4, detectors.shape[0], -1)[:, :, link.number]
        self._counted, self._timed = parts[:, SCATTERED], parts[:, SCATTERED + 1]
        self._unscattered = parts[:, UNSCATTERED]

        derives = request.gradient or request.jacobian
        places = np.arange(len(link.patches)) * derives
        products = np.zeros((places[-1] + 1, *link.retraced.shape, 3, len(measured)))
        self.unit, self._by_time = self._source.optode.unit, np.zeros(0)
        if link.by_midway or (derives and link.multiplies):
            mixing = plan.timing.mixing(plan.problem, link.experiment)
            columns, step = len(mixing), step_gradient(plan, link) if link.by_midway else None
            if request.is_for_fit and not plan.problem.is_steady:
                mixing = np.concatenate([mixing, np.eye(mixing.shape[1])])
            products, self.unit = multiply(plan, link, fields, step, places, mixing)
            products, self._by_time = products[:, :, :columns], products[:, ABSORPTION, columns:]

        self._scattered = self._counted
        if link.by_midway:
            self._scattered = self.unit * Products.of(products[:, FLOW].sum(axis=0)).replicates
        self.readings = self._scattered + self._unscattered
        self.margins, has_few_hits = self._unseen(detectors.detectors.gates)
        self.is_faint = has_few_hits or Measured.mean_of(self.readings).relative_error > NOISIEST
        self.derivatives, self.misses_its_sum = products[:, :FLOW], False
        if derives:
            self._delays = self._times_length(self.derivatives[:, ABSORPTION])
            self.misses_its_sum = link.multiplies and self._misses_sum(request.rough)
            self._add_retraced()

    def sensitivity(self) -> Sensitivity:
        problem, patches, link = self._plan.problem, self._plan.stage.patches, self._link
        found, unit, (readings, divisors) = self.derivatives, self.unit, self._for_fits()
        tissues, count = tissue_numbers(problem, patches.labels[link.patches])
        sums = np.stack([found[tissues == n].sum(axis=0) for n in range(count)], axis=2)
        sums = unit * Products.of(sums.swapaxes(0, 1)).replicates
        cells, first = np.unique(patches.coarse_cells[link.patches], return_index=True)
        found = np.add.reduceat(found, first) if len(first) < len(found) else found
        sensitivity = ReplicatedSensitivity(
            source=link.experiment,
            detector=link.number,
            cells=cells,
            sigma=Products.of(found[:, SIGMA].swapaxes(0, 1)).measured(unit),
            absorption=Products.of(found[:, ABSORPTION].swapaxes(0, 1)).measured(unit),
            sums=Products.of(found.sum(axis=0).swapaxes(0, 1)).measured(unit),
            path_lengths=path_lengths(problem, sums[:, :, ABSORPTION], readings),
            readings=readings,
            divisors=divisors,
            by_tissue=sums,
        )
        return widened(sensitivity, self.margins * link.retraced, problem)

    def _unseen(self, gates: Array) -> tuple[Array, bool]:
        """What two more paths would add to each gate that few reached; and whether few came."""
        link, source, count = self._link, self._source, self._counted.shape[1]
        if link.by_midway or not link.geometry.reduced_sigma:
            return np.zeros(count), False
        carriers = Carriers(np.sum([one["reading_moments"][link.number] for one in source.sums], 0))
        # Late paths are lighter, since their importance grows.
        soonest = link.geometry.index * link.geometry.distances.min()
        lightness = np.exp(-self._plan.stage.growth * np.maximum(gates[:-1], soonest))
        weights = float(np.max(carriers.heavy_weight / lightness)) * lightness * source.optode.unit
        paths = sum(one["count"][0] for one in source.sums)
        margins = (carriers.hits < _FEWEST_HITS) * weights * 2 / paths
        return np.broadcast_to(margins, count), bool(carriers.hits.sum() < _FEWEST_HITS)

    def _times_length(self, in_absorption: Array) -> Array:
        """Replicates of the readings times their optical lengths, by the products' sums."""
        index = self._plan.stage.patches.optics[self._link.patches, 2]
        return -self.unit * Products.of(np.einsum("p,p...->...", index, in_absorption)).replicates

    def _misses_sum(self, is_rough: bool) -> bool:
        """Whether the products' sum misses the time that the detected paths spent in the body."""
        pair = [one[:, ~self._link.retraced[ABSORPTION]] for one in (self._delays, self._timed)]
        if self._plan.problem.frequencies:
            pair = [np.hypot(one[:, ::2], one[:, 1::2]) for one in pair]
        elif is_rough:  # a fit has fewer steps in time than its gates would ask for
            pair = [one.sum(axis=1, keepdims=True) for one in pair]
        return mismatch(*pair)

    def _add_retraced(self) -> None:
        """Put retraced light in place of the products that do not hold, and add the unscattered."""
        retraced, found = self._link.retraced, self.derivatives
        found[:, retraced] = 0
        for kind, wanted in ((SCATTERED, retraced), (UNSCATTERED, np.ones_like(retraced))):
            if (name := trace_name(kind, self._link.number)) in self._source.sums[0]:
                traced = self._source.each(name)[:, :-1][:, :, wanted[:, wanted[SIGMA]]]
                replicates = np.moveaxis(traced, 0, -1) / self.unit
                mean = replicates.mean(axis=-1, keepdims=True)
                found[:, wanted, 0] += mean
                found[:, wanted, 1] += replicates - mean

    def _for_fits(self) -> tuple[Array, Array]:
        """Replicates of the best readings, and of readings that share the derivatives' noise."""
        readings = divisors = self._scattered
        if self._by_time.size:
            sums = self._times_length(self._by_time)
            readings, divisors = sum_rule.readings(self._plan, self._link, sums, self._counted)
        elif not self._link.by_midway:
            parts = [self._counted, self._timed, self._delays]
            if self._plan.problem.frequencies:
                parts = [one[:, ::2] + 1j * one[:, 1::2] for one in parts]
            reading, length = parts[0].mean(axis=0), parts[1].mean(axis=0)
            by_products = parts[2] * (reading / np.where(length == 0, np.inf, length))
            by_products = np.ascontiguousarray(by_products).view(float)
            divisors = np.where(self._link.retraced[ABSORPTION], self._counted, by_products)
        return readings + self._unscattered, divisors + self._unscattered
