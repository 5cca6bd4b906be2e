"""An estimate, from the fields as they stand."""

from collections.abc import Iterator

import numpy as np

from rtegrad._methods.estimate import Estimate, Gradient, Request, Sensitivity, Solution, percent
from rtegrad._methods.particles.tracing import ABSORPTION, SIGMA
from rtegrad._methods.reciprocal.channel import NOISIEST, Channel
from rtegrad._methods.reciprocal.fields import Field
from rtegrad._methods.reciprocal.plan import Link, Plan
from rtegrad._methods.reciprocal.products import FLOW, Products, multiply
from rtegrad._methods.reciprocal.validity import CHECK
from rtegrad._methods.replicated import ReplicatedSolution
from rtegrad._model.arrays import Array, unit_of
from rtegrad._model.statistics import Measured

# Of a Jacobian's tolerance, for midway readings: they are cheap, and divide it.
_READING_SHARE = 0.3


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
            if request.gradient:  # of one frequency of a misfit of the fluence
                mixing, places = (
                    plan.timing.mixing(plan.problem, link.experiment),
                    np.arange(len(link.patches)),
                )
                found, unit = multiply(plan, link, self._fields, None, places, mixing)
                self._gradient[link.patches] += unit * found[:, :FLOW, 2 * link.number]
            return
        channel = Channel(plan, link, self._fields, request)
        readings, margins = self.readings[link.experiment], self._margins[link.experiment]
        readings[:, link.number] = channel.readings.reshape(self._count, *margins.shape[1:])
        margins[link.number] = channel.margins.reshape(margins.shape[1:])
        if channel.is_faint:
            self._faint.append(link)
        if channel.misses_its_sum:
            fault = f"the Jacobian's sum does not match the time that detected light took. {CHECK}."
            self._remarks.setdefault(fault, []).append(link)
        if link.by_midway and (request.gradient or request.jacobian):
            reading = Measured.mean_of(channel.readings)
            self._midway.append(Measured(reading.value, reading.stderr / _READING_SHARE))
        if request.jacobian:
            self._jacobian.append(channel.sensitivity())
        elif request.gradient:
            self._add_gradient(link, channel.derivatives, channel.unit)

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
                f"over {percent(NOISIEST)}, so their error bars cannot be trusted. Use more "
                "particles, or leave far pairs out with objective.channels."
            )

    def _named(self, links: list[Link]) -> str:
        pairs = [
            f"({one.experiment}, {one.number})" for one in links if one.experiment in self.readings
        ]
        more = f" and {len(pairs) - 4} more" * (len(pairs) > 4)
        return f" of (source, detector) = {', '.join(pairs[:4])}{more}" * bool(pairs)
