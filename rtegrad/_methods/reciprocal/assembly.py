"""An estimate, from the fields as they stand."""

from collections.abc import Iterator

import numpy as np

from rtegrad._methods.estimate import Estimate, Gradient, Request, Sensitivity, Solution, percent
from rtegrad._methods.path_lengths import path_lengths, tissue_numbers
from rtegrad._methods.reciprocal import sum_rule
from rtegrad._methods.reciprocal.biases import CHECK, Geometry, mismatch
from rtegrad._methods.reciprocal.fields import Field
from rtegrad._methods.reciprocal.midway import step_gradient
from rtegrad._methods.reciprocal.plan import Link, Plan
from rtegrad._methods.reciprocal.products import ABSORPTION, FLOW, SIGMA, Products, multiply
from rtegrad._methods.replicated import ReplicatedSensitivity, ReplicatedSolution
from rtegrad._model.arrays import Array, unit_of
from rtegrad._model.statistics import Measured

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
        plan, request, geometry = self._plan, self._request, Geometry(self._plan, link)
        is_channel, derives = link.experiment in self.readings, request.gradient or request.jacobian
        for_fit = request.jacobian and request.rough
        step = (
            step_gradient(plan, link, geometry, for_fit) if is_channel and plan.multiplies else None
        )
        if derives or step is not None:
            places = np.arange(len(link.patches)) * derives
            mixing = plan.timing.mixing(plan.problem, link.experiment)
            columns = len(mixing)
            if sums_by_time := for_fit and not plan.problem.is_steady:
                mixing = np.concatenate([mixing, np.eye(mixing.shape[1])])
            found, unit = multiply(plan, link, self._fields, step, places, mixing)
            found, by_time = found[:, :, :columns], found[:, ABSORPTION, columns:]
        if derives:
            for fault in geometry.faults():
                self._remarks.setdefault(fault, []).append(link)
        if not is_channel:
            self._gradient[link.patches] += unit * found[:, :FLOW, 2 * link.number]
            return
        counted, timed = self._counted(link)
        readings = (
            counted if step is None else unit * Products.of(found[:, FLOW].sum(axis=0)).replicates
        )
        self._keep_readings(link, readings, by_hits=step is None)
        if not derives:
            return
        if step is not None:
            reading = Measured.mean_of(readings)
            self._midway.append(Measured(reading.value, reading.stderr / _READING_SHARE))
        index = plan.stage.patches.optics[link.patches, 2]
        delays = Products.of(np.einsum("p,p...->...", index, found[:, ABSORPTION])).replicates
        # A fit has fewer steps in time than its gates would ask for.
        if mismatch(
            *(
                one.sum(axis=1, keepdims=True) if sums_by_time else one
                for one in (-unit * delays, timed)
            )
        ):
            fault = f"the Jacobian's sum does not match the time that detected light took. {CHECK}."
            self._remarks.setdefault(fault, []).append(link)
        if request.jacobian:
            divisors = (
                readings if step is not None else self._divisors(counted, timed, -unit * delays)
            )
            if sums_by_time:
                by_time = Products.of(np.einsum("p,p...->...", index, by_time)).replicates
                readings, divisors = sum_rule.readings(
                    plan, link, geometry, -unit * by_time, counted
                )
            self._jacobian.append(
                self._sensitivity(link, found[:, :FLOW], unit, readings, divisors)
            )
        else:
            self._add_gradient(link, found[:, :FLOW], unit)

    def _counted(self, link: Link) -> Array:
        """Replicates of the detected mass, and of that times its optical length."""
        measured = self._fields[link.experiment].each("measured")
        by_detector = measured.reshape(self._count, 2, self.readings[link.experiment].shape[1], -1)
        return by_detector[:, :, link.number].swapaxes(0, 1)

    def _keep_readings(self, link: Link, readings: Array, by_hits: bool) -> None:
        rows = self.readings[link.experiment][:, link.number]
        rows[:] = readings.reshape(rows.shape)
        field = self._fields[link.experiment]
        hits, weights = np.sum(
            [sums["reading_moments"][link.number] for sums in field.sums], axis=0
        ).T[:2]
        paths = sum(sums["count"][0] for sums in field.sums)
        if by_hits:  # a gate that few paths reached gets the weight of two more
            margins = (
                (hits < _FEWEST_HITS)
                * 2
                * field.optode.unit
                * weights.sum()
                / max(hits.sum(), 1)
                / paths
            )
            self._margins[link.experiment][link.number].T[:] = margins
        if Measured.mean_of(readings).relative_error > _NOISIEST or (
            by_hits and hits.sum() < _FEWEST_HITS
        ):
            self._faint.append(link)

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
            link.experiment, link.number, cells, maps[0], maps[1], lengths, readings, divisors, sums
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
