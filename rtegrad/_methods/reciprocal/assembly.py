"""An estimate, from the fields as they stand."""

from collections.abc import Iterator

import numpy as np

from rtegrad._methods.estimate import Estimate, Gradient, Request, Sensitivity, Solution, percent
from rtegrad._methods.particles.rare_events import widened
from rtegrad._methods.particles.tracing import ABSORPTION, SIGMA
from rtegrad._methods.path_lengths import path_lengths, tissue_numbers
from rtegrad._methods.reciprocal import sum_rule
from rtegrad._methods.reciprocal.fields import SCATTERED, UNSCATTERED, Field, trace_name
from rtegrad._methods.reciprocal.midway import step_gradient
from rtegrad._methods.reciprocal.plan import Link, Plan
from rtegrad._methods.reciprocal.products import FLOW, Products, multiply
from rtegrad._methods.reciprocal.validity import CHECK, mismatch
from rtegrad._methods.replicated import ReplicatedSensitivity, ReplicatedSolution
from rtegrad._model.arrays import Array, unit_of
from rtegrad._model.statistics import Measured
from rtegrad._sampling.carriers import Carriers

_NOISIEST = 0.25  # of a reading, beyond which so few families carry it that its error is not known
_FEWEST_HITS = 20
_READING_SHARE = (
    0.3  # of a Jacobian's tolerance, for midway readings: they are cheap, and divide it
)


class Assembly:
    """`readings` holds each experiment's replicates, as the links are added."""

    def __init__(self, plan: Plan, fields: list[Field], request: Request) -> None:
        self._plan, self._fields, self._request = plan, fields, request
        problem, self._count = plan.problem, len(fields[0].sums)
        self.readings = {
            n: np.zeros((self._count, *one.measurement.shape))
            for n, one in enumerate(problem.experiments)
            if one.measurement.detectors is not None
        }
        self._margins = {n: np.zeros(one.shape[1:]) for n, one in self.readings.items()}
        self._jacobian: list[Sensitivity] = []
        self._remarks: dict[str, list[Link]] = {}
        self._faint: list[Link] = []
        self._midway: list[Measured] = []
        size = len(plan.stage.patches) * request.gradient
        self._gradient = np.zeros((size, 2, 3, self._count))
        for link in plan.links:
            self._add(link)

    def estimate(
        self, others: dict[int, Estimate], direct: Array | float, samples: int
    ) -> Estimate:
        """`others` are the forward estimates of the fluence; `direct` replicates add to dJ/da."""
        solutions: list[Solution] = []
        objectives = []
        for number, experiment in enumerate(self._plan.problem.experiments):
            if number in others:
                solutions.append(others[number].solutions[0])
                objectives.append(others[number].objective)
                continue
            readings, misfit = self.readings[number], experiment.misfit
            found = Measured.mean_of(readings)
            found = Measured(found.value, np.hypot(found.stderr, self._margins[number]))
            initial = self._fields[number].each("initial").mean(axis=0)
            solutions.append(ReplicatedSolution({}, found, initial, readings))
            objectives.append(misfit.sampled(readings) if misfit else None)
        midway = sorted(self._midway, key=lambda reading: reading.relative_error)
        return Estimate(
            tuple(solutions),
            self._total(objectives),
            self._final_gradient(direct) if self._request.gradient else None,
            samples,
            notes=tuple(self._notes()),
            warnings=tuple(self._warnings()),
            jacobian=tuple(self._jacobian),
            also_judged=tuple(midway[len(midway) // 2 :][:1]),
        )

    @property
    def doubtful(self) -> bool:
        return len(self._faint) > (len(self._plan.links) // 2 if self._request.jacobian else 0)

    def _total(self, objectives: list[Measured | None]) -> Measured | None:
        """Sources share their detectors' fields, so their readings' errors are not independent."""
        known = [one for one in objectives if one is not None]
        if len(known) < len(objectives):
            return None
        total, shared, apart = (
            Measured.sum_of(known, [1.0] * len(known)),
            np.zeros(self._count),
            0.0,
        )
        unit = float(total.stderr) or 1.0
        for number, readings in self.readings.items():
            misfit, mean = self._plan.problem.experiments[number].misfit, readings.mean(axis=0)
            assert misfit is not None
            changes = (misfit.derivative(mean) * (readings - mean)).reshape(self._count, -1).sum(
                axis=1
            ) / unit
            shared, apart = shared + changes, apart + changes.var(ddof=1)
        excess = max(float(shared.var(ddof=1) - apart), 0) / self._count
        return Measured(total.value, total.stderr * (1 + excess) ** 0.5)

    def _add(self, link: Link) -> None:
        plan, request = self._plan, self._request
        if link.is_biased:
            fault = "the light is not diffuse, or changes too much within a cell."
            self._remarks.setdefault(f"{fault} Use smaller cells, or coupled.", []).append(link)
        if link.experiment not in self.readings:
            if request.gradient:
                self._add_field(link)
            return
        counted, timed, unscattered, _ = self._counted(link)
        if not (request.gradient or request.jacobian):
            if link.by_midway:
                found, unit, _ = self._multiplied(link, np.zeros(len(link.patches), int))
                counted = unit * Products.of(found[0, FLOW]).replicates
            self._keep_readings(link, counted + unscattered)
            return
        found, unit, by_time = self._multiplied(link, np.arange(len(link.patches)))
        readings = divisors = counted
        if link.by_midway:
            readings = divisors = unit * Products.of(found[:, FLOW].sum(axis=0)).replicates
            reading = Measured.mean_of(readings + unscattered)
            self._midway.append(Measured(reading.value, reading.stderr / _READING_SHARE))
        self._keep_readings(link, readings + unscattered)
        found = found[:, :FLOW]
        if link.multiplies:
            index = plan.stage.patches.optics[link.patches, 2]
            delays = (
                -unit
                * Products.of(np.einsum("p,p...->...", index, found[:, ABSORPTION])).replicates
            )
            self._check_sum(link, delays, timed)
            if not link.by_midway:
                divisors = np.where(
                    link.retraced[ABSORPTION], counted, self._divisors(counted, timed, delays)
                )
            if by_time.size:
                by_time = Products.of(np.einsum("p,p...->...", index, by_time)).replicates
                readings, divisors = sum_rule.readings(plan, link, -unit * by_time, counted)
        self._add_retraced(link, found, unit)
        if request.jacobian:
            own = self._sensitivity(
                link, found, unit, readings + unscattered, divisors + unscattered
            )
            margins = self._margins[link.experiment][link.number].ravel() * link.retraced
            self._jacobian.append(widened(own, margins, plan.problem))
        else:
            self._add_gradient(link, found, unit)

    def _add_field(self, link: Link) -> None:
        """Add the gradient of one frequency of a misfit of the fluence."""
        found, unit, _ = self._multiplied(link, np.arange(len(link.patches)))
        self._gradient[link.patches] += unit * found[:, :FLOW, 2 * link.number]

    def _multiplied(self, link: Link, places: Array) -> tuple[Array, float, Array]:
        """The products as `multiply` gives them; and for a fit of a pulse, those at each time."""
        plan, request = self._plan, self._request
        if not link.multiplies:
            shape = (len(places), *link.retraced.shape, 3, self._count)
            return np.zeros(shape), self._fields[link.experiment].optode.unit, np.zeros(0)
        mixing = plan.timing.mixing(plan.problem, link.experiment)
        columns = len(mixing)
        if request.is_for_fit and not plan.problem.is_steady:
            mixing = np.concatenate([mixing, np.eye(mixing.shape[1])])
        step = step_gradient(plan, link) if link.by_midway else None
        found, unit = multiply(plan, link, self._fields, step, places, mixing)
        return found[:, :, :columns], unit, found[:, ABSORPTION, columns:]

    def _add_retraced(self, link: Link, found: Array, unit: float) -> None:
        """Put retraced light in place of the products that do not hold, and add the unscattered."""
        field = self._fields[link.experiment]
        found[:, link.retraced] = 0
        for kind, wanted in (
            (SCATTERED, link.retraced),
            (UNSCATTERED, np.ones_like(link.retraced)),
        ):
            if (name := trace_name(kind, link.number)) in field.sums[0]:
                traced = field.each(name)[:, :-1][:, :, wanted[:, wanted[SIGMA]]]
                replicates = np.moveaxis(traced, 0, -1) / unit
                mean = replicates.mean(axis=-1, keepdims=True)
                found[:, wanted, 0] += mean
                found[:, wanted, 1] += replicates - mean

    def _check_sum(self, link: Link, by_products: Array, by_paths: Array) -> None:
        """Hold the products' sum against the time that the detected paths spent in the body."""
        pair = [one[:, ~link.retraced[ABSORPTION]] for one in (by_products, by_paths)]
        if self._plan.problem.frequencies:
            pair = [np.hypot(one[:, ::2], one[:, 1::2]) for one in pair]
        elif self._request.rough:  # a fit has fewer steps in time than its gates would ask for
            pair = [one.sum(axis=1, keepdims=True) for one in pair]
        if mismatch(*pair):
            fault = f"the Jacobian's sum does not match the time that detected light took. {CHECK}."
            self._remarks.setdefault(fault, []).append(link)

    def _counted(self, link: Link) -> Array:
        """Replicates of the four parts of a source's readings."""
        measured = self._fields[link.experiment].each("measured")
        by_detector = measured.reshape(self._count, 4, self.readings[link.experiment].shape[1], -1)
        return by_detector[:, :, link.number].swapaxes(0, 1)

    def _keep_readings(self, link: Link, readings: Array) -> None:
        rows = self.readings[link.experiment][:, link.number]
        rows[:] = readings.reshape(rows.shape)
        is_faint = Measured.mean_of(readings).relative_error > _NOISIEST
        if not link.by_midway:
            each = self._fields[link.experiment].sums
            carriers = Carriers(np.sum([one["reading_moments"][link.number] for one in each], 0))
            self._margins[link.experiment][link.number].T[:] = self._unseen(link, carriers)
            is_faint |= bool(carriers.hits.sum() < _FEWEST_HITS)
        if is_faint:
            self._faint.append(link)

    def _unseen(self, link: Link, carriers: Carriers) -> Array:
        """For each gate that few paths reached, what two more would add."""
        field, stage = self._fields[link.experiment], self._plan.stage
        assert field.optode.readings is not None
        # Late paths are lighter, since their importance grows.
        opens = field.optode.readings.detectors.gates[:-1]
        soonest = link.geometry.index * link.geometry.distances.min()
        lightness = np.exp(-stage.growth * np.maximum(opens, soonest))
        weights = float(np.max(carriers.heavy_weight / lightness)) * lightness * field.optode.unit
        paths = sum(one["count"][0] for one in field.sums)
        return (carriers.hits < _FEWEST_HITS) * weights * 2 / paths

    def _divisors(self, counted: Array, timed: Array, delays: Array) -> Array:
        """The readings by the products' sum, which is the reading times its mean optical length."""
        if self._plan.problem.frequencies:
            counted, timed, delays = (
                one[:, ::2] + 1j * one[:, 1::2] for one in (counted, timed, delays)
            )
        reading, length = counted.mean(axis=0), timed.mean(axis=0)
        divisors = delays * (reading / np.where(length == 0, np.inf, length))
        return np.ascontiguousarray(divisors).view(float)

    def _sensitivity(
        self, link: Link, found: Array, unit: float, readings: Array, divisors: Array
    ) -> Sensitivity:
        problem, patches = self._plan.problem, self._plan.stage.patches
        tissues, count = tissue_numbers(problem, patches.labels[link.patches])
        sums = np.stack([found[tissues == n].sum(axis=0) for n in range(count)], axis=2)
        sums = unit * Products.of(sums.swapaxes(0, 1)).replicates
        lengths = path_lengths(problem, sums[:, :, ABSORPTION], readings)
        cells, first = np.unique(patches.coarse_cells[link.patches], return_index=True)
        found = np.add.reduceat(found, first) if len(first) < len(found) else found
        maps = [
            Products.of(found[:, row].swapaxes(0, 1)).measured(unit) for row in (SIGMA, ABSORPTION)
        ]
        return ReplicatedSensitivity(
            source=link.experiment,
            detector=link.number,
            cells=cells,
            sigma=maps[0],
            absorption=maps[1],
            sums=Products.of(found.sum(axis=0).swapaxes(0, 1)).measured(unit),
            path_lengths=lengths,
            readings=readings,
            divisors=divisors,
            by_tissue=sums,
        )

    def _add_gradient(self, link: Link, found: Array, unit: float) -> None:
        misfit, readings = (
            self._plan.problem.experiments[link.experiment].misfit,
            self.readings[link.experiment],
        )
        assert misfit is not None
        slopes = unit * np.array([misfit.derivative(one)[link.number].ravel() for one in readings])
        mean = slopes.mean(axis=0)
        terms = np.einsum("pckor,k->pcor", found, mean)
        # The misfit's noise moves the gradient too, and is correlated with the Jacobian's.
        bias = np.einsum("pckr,rk->pc", found[..., 1, :], slopes - mean) / (
            self._count * (self._count - 1)
        )
        terms[:, :, 0] -= bias[..., None]
        terms[:, :, 1] += np.einsum("pck,rk->pcr", found[..., 0, 0], slopes - mean)
        self._gradient[link.patches] += terms

    def _final_gradient(self, direct: Array | float) -> Gradient:
        problem, cells = self._plan.problem, self._plan.stage.patches.coarse_cells
        if isinstance(direct, np.ndarray):
            self._gradient[:, ABSORPTION, 0] += (mean := direct.mean(axis=0))[cells, None]
            self._gradient[:, ABSORPTION, 1] += (direct - mean).T[cells]
        found = self._gradient[:, : len(problem.medium.coefficients)]
        unit, volume = unit_of(found), problem.grid.cell_volume
        products = Products.of((found / unit).swapaxes(0, 1))
        measured, changes = products.measured(unit / volume), products.first_changes
        noise = (changes[..., ::2] - changes[..., 1::2]).mean(axis=-1) * (unit / volume / 2)
        fields = np.zeros((3, found.shape[1], problem.grid.size))
        fields[:, :, cells] = measured.value, measured.stderr, noise
        value, stderr, noise = fields.reshape(3, -1, *problem.grid.cells)
        integral = Products.of(found.sum(axis=0) / unit).measured(unit)
        return Gradient(Measured(value, stderr), integral, noise)

    def _notes(self) -> Iterator[str]:
        links = [link for link in self._plan.links if link.retraced.any()]
        if links and (self._request.gradient or self._request.jacobian):
            maps = (
                "maps" if any(link.retraced[ABSORPTION].any() for link in links) else "map in sigma"
            )
            gates = " in some gates" * (not all(link.retraced[SIGMA].all() for link in links))
            yield (
                f"The light{self._named(links)} is not diffuse enough for products of fields"
                f"{gates}, so paths were retraced for its {maps}. That has no bias, but more noise."
            )

    def _warnings(self) -> Iterator[str]:
        for fault, links in self._remarks.items():
            yield f"The derivatives{self._named(links)} may be biased by over 3%, as {fault}"
        if self._faint:
            yield (
                f"The readings{self._named(self._faint)} rest on few paths or are uncertain by "
                f"over {percent(_NOISIEST)}, so their error bars cannot be trusted. Use more "
                "particles, or leave far pairs out with objective.channels."
            )

    def _named(self, links: list[Link]) -> str:
        pairs = [
            f"({one.experiment}, {one.number})" for one in links if one.experiment in self.readings
        ]
        more = f" and {len(pairs) - 4} more" * (len(pairs) > 4)
        return f" of (source, detector) = {', '.join(pairs[:4])}{more}" * bool(pairs)
