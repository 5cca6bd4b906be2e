"""Applies `objective.channels`: which detectors each source is read by."""

from dataclasses import replace
from typing import Any

import numpy as np

from rtegrad._errors import SettingError
from rtegrad._measurements.readings import Readings
from rtegrad._model.arrays import Array
from rtegrad._model.problem import Experiment, Problem
from rtegrad._model.sources import FieldSource
from rtegrad._scenario.build.context import Context
from rtegrad._scenario.schema import keys

_ROUNDING = 1e-9


def with_channels(context: Context, problem: Problem) -> Problem:
    root, experiments, keys_used = context.root, list(problem.experiments), set()
    for number, experiment in enumerate(problem.experiments):
        own = root.experiments and root.experiments[number].objective
        key = f"experiments.{number}.objective.channels" if own else "objective.channels"
        channels = getattr(own or root.objective, "channels", None)
        if channels is not None and isinstance(readings := experiment.measurement, Readings):
            chosen = _chosen(problem, number, readings, channels, key)
            experiments[number] = _restricted(experiment, readings, chosen)
            keys_used.add(key)
    detectors = [one.measurement.detectors for one in experiments]
    if keys_used and all(one is not None and not one.in_use.any() for one in detectors):
        message = "no source and detector make a channel. Check the distances and their units."
        raise SettingError(min(keys_used), message)
    return replace(problem, experiments=tuple(experiments))


def _chosen(
    problem: Problem, number: int, readings: Readings, channels: keys.Separations | list, key: str
) -> Array:
    count, source = readings.shape[0], problem.experiments[number].source
    if isinstance(channels, list):
        for pair in channels:
            if pair[0] >= len(problem.experiments) or pair[1] >= count:
                raise SettingError(
                    key,
                    f"there is no channel {pair}. Number the sources from 0 to "
                    f"{len(problem.experiments) - 1}, and the detectors from 0 to {count - 1}.",
                )
        return np.isin(np.arange(count), [one for owner, one in channels if owner == number])
    if isinstance(source, FieldSource):
        raise SettingError(key, "a source that is a field has no distance. List the channels.")
    distances = problem.grid.distances(readings.detectors.positions, np.array(source.position))
    most = (channels.max_distance or np.inf) * (1 + _ROUNDING)
    return (distances >= channels.min_distance * (1 - _ROUNDING)) & (distances <= most)


def _restricted(experiment: Experiment, readings: Readings, chosen: Array) -> Experiment:
    detectors = readings.detectors._replace(radii=readings.detectors.radii * chosen)
    mask = chosen.reshape(-1, *[1] * (len(readings.shape) - 1))

    def masked(part: Any) -> Any:
        return part if part.scale is None else replace(part, scale=part.scale * mask)

    return Experiment(
        experiment.source,
        Readings(detectors, readings.gates),
        masked(experiment.data) if experiment.data else experiment.misfit,
        experiment.awaited and masked(experiment.awaited),
    )
