"""Judges whether enough paths carry an estimate for its error bars to be trusted.

A spread of replicates knows nothing of events that none of them met. So the error bar of a
reading that few paths reached is widened by what the next paths could add, and where such
readings matter, or few paths carry a gradient, the estimate gets a doubt: a warning that also
keeps it from converging.
"""

from dataclasses import replace

import numpy as np

from rtegrad._methods.estimate import Estimate, Sensitivity, percent
from rtegrad._model.arrays import Array, norm
from rtegrad._model.detectors import Detectors
from rtegrad._model.problem import Experiment, Problem
from rtegrad._model.sources import BeamSource, FieldSource
from rtegrad._model.statistics import Measured
from rtegrad._sampling.carriers import Carriers
from rtegrad._sampling.chunks import Sums

_UNSEEN_PATHS = 2  # so that five standard errors cover ten paths that were due and did not come
_MANY_HITS = 25
_FEW_DEFLECTIONS = 100
_TRAPPED = 1e-9  # of the mass
_PEAKED = 0.99  # |g|
_MORE = "Use more particles"


def vetted(estimate: Estimate, problem: Problem, censuses: list[Sums]) -> Estimate:
    """The estimate with honest error bars, or doubts. A census has one experiment's counts."""
    solutions, objective = list(estimate.solutions), estimate.objective
    notes, doubts, jacobian = [], [], list(estimate.jacobian)
    for number, census in enumerate(censuses):
        evidence = _Evidence(problem, problem.experiments[number], estimate, number, census)
        if evidence.margin.any():
            found = solutions[number].measurement
            wider = Measured(found.value, np.hypot(found.stderr, evidence.margin))
            solutions[number] = replace(solutions[number], measurement=wider)
            for row, channel in enumerate(jacobian):
                if channel.source == number:
                    margins = np.tile(evidence.margin[channel.detector].ravel(), (2, 1))
                    jacobian[row] = widened(channel, margins, problem)
            if objective is not None and (misfit := problem.experiments[number].misfit):
                stderr = np.hypot(objective.stderr, misfit.change(found.value, evidence.margin))
                objective = Measured(objective.value, stderr)
        prefix = f"Experiment {number}: " * problem.listed
        notes += [prefix + note for note in evidence.notes]
        doubts += [prefix + doubt for doubt in evidence.doubts[:1]]
    return replace(
        estimate,
        solutions=tuple(solutions),
        objective=objective,
        jacobian=tuple(jacobian),
        notes=(*_first(notes), *estimate.notes),
        warnings=(*estimate.warnings, *_first(doubts)),
        doubtful=bool(doubts),
    )


def widened(channel: Sensitivity, margins: Array, problem: Problem) -> Sensitivity:
    """The channel with room in its error bars for unseen paths that would read the `margins`.

    They are shaped (sigma and absorption, readings). In the cells that the others crossed, such a
    path would add its length to the second map, and the scatter of its collisions to the first.
    """
    if not margins.any():
        return channel
    detectors = problem.experiments[channel.source].measurement.detectors
    assert detectors is not None
    if problem.is_steady:
        lengths = np.fmax(np.sum(channel.path_lengths.value), problem.typical_length)
    else:
        lengths = detectors.gates[1:] / problem.medium.mean.index
    collisions = np.maximum(problem.medium.mean.sigma * lengths, 1)
    scores = np.reshape([lengths / np.sqrt(collisions), lengths], (2, -1))
    sums, shape = np.abs(margins * scores), np.abs(channel.absorption.value).sum(axis=0)
    cells = sums[..., None] * (shape / shape.sum() if shape.any() else 1 / len(shape))

    def wider(found: Measured, margin: Array) -> Measured:
        return Measured(found.value, np.hypot(found.stderr, margin))

    return replace(
        channel,
        sigma=wider(channel.sigma, cells[0]),
        absorption=wider(channel.absorption, cells[1]),
        sums=wider(channel.sums, sums.T),
    )


def _first(remarks: list[str]) -> list[str]:
    if len(remarks) <= 3:
        return remarks
    return [*remarks[:2], f"{remarks[2]} The like holds for {len(remarks) - 3} more experiments."]


class _Evidence:
    """One experiment's `doubts`, the gravest first, and the `margin` of its measurement."""

    def __init__(
        self, problem: Problem, experiment: Experiment, whole: Estimate, number: int, census: Sums
    ) -> None:
        self._problem, self._source = problem, experiment.source
        self._solution = whole.solutions[number]
        self._misfit, measurement = experiment.data, experiment.measurement
        self._paths = float(census["paths"][0])
        self.margin = np.zeros_like(self._solution.measurement.value)
        self.notes: list[str] = []
        self.doubts: list[str] = []
        initial, remaining = self._solution.balance[:2]
        if problem.is_steady and remaining > _TRAPPED * initial:
            self.doubts.append(
                f"{percent(remaining / initial)} of the light is trapped: it neither leaves nor is "
                "absorbed, so it has no steady state and the result is biased. Add some absorption "
                "or scattering where it circles, or give time.final."
            )
        self._judge_deflections(measurement.weight is not None or measurement.detectors is not None)
        if measurement.detectors is not None:
            self._judge_readings(measurement.detectors, Carriers(census["reading_moments"]))
        elif (carriers := Carriers.counted(census["measured_sizes"])).scarce:
            what = "objective" if experiment.has_objective else "density"
            remarks = self.doubts if experiment.has_objective else self.notes
            remarks.append(
                f"The {what} rests on {carriers}, so its error bar cannot be trusted. {_MORE}, "
                "or a final time at which more light is where it is measured."
            )
        for sizes in census.get("gradient_sizes", ()):
            # Where no path scores but many are measured, the gradient really is about zero.
            if (carriers := Carriers.counted(sizes)).hits and carriers.scarce:
                self.doubts.append(
                    f"The gradient rests on {carriers}, so its error bars cannot be trusted. "
                    f"{_MORE}."
                )

    def _judge_deflections(self, is_sum: bool) -> None:
        """Paths that all go the same way agree, whatever the few that turn away would do."""
        medium = self._problem.medium
        collisions = medium.mean.sigma * self._problem.typical_length * self._paths
        deflections = collisions * (1 - float(np.mean(np.abs(medium.inside(medium.anisotropy)))))
        if not 0 < deflections < _FEW_DEFLECTIONS:
            return
        if is_sum:
            self.margin += abs(self._solution.measurement.value) * deflections**0.5 / self._paths
        if deflections <= collisions * (1 - _PEAKED) * (1 + 1e-9):
            self.doubts.append(
                f"With an anisotropy of {medium.mean.anisotropy!r}, the result rests on rare wide "
                f"deflections, and this sample has about {deflections:.2g}, so its error bars "
                f"cannot be trusted. {_MORE}, or a smaller g with the same sigma (1 - g)."
            )

    def _judge_readings(self, detectors: Detectors, carriers: Carriers) -> None:
        problem, readings = self._problem, self._solution.measurement
        opens, closes = detectors.gates[:-1], detectors.gates[1:]
        fastest = min(float(np.min(problem.medium.index)), problem.medium.outside_index)
        nearest = fastest * self._distances(detectors)[:, None]
        scarce = carriers.scarce & (closes >= nearest) & self._paths_differ()
        scarce &= detectors.in_use[:, None]
        absorption = np.median(problem.medium.inside(problem.medium.absorption))
        brightest = np.exp(-absorption * np.maximum(opens, nearest) / problem.medium.mean.index)
        weight = np.maximum(carriers.heavy_weight, brightest * (carriers.hits < _MANY_HITS))
        unseen = scarce * weight * (_UNSEEN_PATHS * self._solution.balance[0] / self._paths)
        parts = (..., *[None] * (readings.value.ndim - 2))  # of complex readings
        self.margin = np.hypot(self.margin, unseen[parts])

        totals = Carriers(carriers.moments.sum(axis=1))
        if dark := np.flatnonzero((totals.hits == 0) & detectors.in_use).tolist():
            in_time = (
                f"Light flies {problem.path_length / problem.medium.mean.index:.3g} by the final "
                "time. If that is too short, check the units of time.final and medium.speed. "
            )
            self.doubts.append(
                f"No path reached the detectors numbered {_listed(dark)}, so their readings of 0 "
                f"are not known. {in_time * (not problem.is_steady)}{_MORE}, or a larger radius."
            )
        if faint := np.flatnonzero(totals.scarce & scarce.any(axis=1)).tolist():
            self.doubts.append(
                f"The readings of detector {faint[0]} rest on {Carriers(totals.moments[faint[0]])}"
                f"{f', and {len(faint) - 1} more detectors are as faint' * (len(faint) > 1)}, so "
                f"the error bars cannot be trusted. {_MORE}, or a larger radius."
            )
        if not scarce.any():
            return
        weights = 1.0 if self._misfit is None else self._misfit.weights**0.5
        known = max(
            norm(weights * readings.stderr * ~scarce[parts]), norm(weights * readings.value) / 1e3
        )
        places = _listed([tuple(place) for place in np.argwhere(scarce).tolist()])
        remark = f"Few paths or none reached the readings at (detector, gate) = {places}"
        if norm(weights * unseen[parts]) > known:
            self.doubts.append(
                f"{remark}. They weigh in the objective, so its error bars cannot be trusted. "
                f"{_MORE}, or wider gates."
            )
        elif not self.doubts:
            self.notes.append(f"{remark}. Their error bars are widened to allow for that.")

    def _paths_differ(self) -> bool:
        source, medium = self._source, self._problem.medium
        is_ray = isinstance(source, BeamSource) and not (source.breadth or source.divergence)
        return bool(medium.sigma.any()) or medium.refracts or not is_ray

    def _distances(self, detectors: Detectors) -> Array:
        """Lengths that light must at least fly to reach each detector."""
        if isinstance(self._source, FieldSource):
            return np.zeros(len(detectors.radii))
        walled = ~np.array(self._problem.grid.periodic)
        apart = (detectors.positions - self._source.position) * walled
        width = self._source.breadth if isinstance(self._source, BeamSource) else 0
        return np.maximum(np.linalg.norm(apart, axis=1) - detectors.radii - width, 0)


def _listed(items: list) -> str:
    more = f" and {len(items) - 6} more" if len(items) > 6 else ""
    return ", ".join(map(str, items[:6])) + more
