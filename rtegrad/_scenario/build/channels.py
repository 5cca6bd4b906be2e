"""Gives each source its channels, by `objective.channels`, and its own share of the data."""

from collections import Counter
from dataclasses import replace

import numpy as np

from rtegrad._errors import SettingError
from rtegrad._measurements.readings import Readings
from rtegrad._model.arrays import Array
from rtegrad._model.problem import Experiment, Problem
from rtegrad._model.sources import FieldSource
from rtegrad._scenario.build.context import Context
from rtegrad._scenario.build.instrument import of_source
from rtegrad._scenario.schema import keys

_ROUNDING = 1e-9


def with_channels(context: Context, problem: Problem) -> Problem:
    root, experiments, keys_used = context.root, list(problem.experiments), set()
    missing: Counter[str] = Counter()
    for number, experiment in enumerate(problem.experiments):
        if not isinstance(readings := experiment.measurement, Readings):
            continue
        own = root.experiments and root.experiments[number].objective
        key = f"experiments.{number}.objective" if own else "objective"
        channels = getattr(own or root.objective, "channels", None)
        chosen = np.ones(readings.shape[0], bool)
        if channels is not None:
            chosen = _chosen(problem, number, readings, channels, f"{key}.channels")
            keys_used.add(f"{key}.channels")
        if experiment.comparison is not None:
            experiment = replace(experiment, comparison=of_source(experiment.comparison, number))
            missing[key] += _absent(experiment, chosen)
        experiments[number] = _restricted(experiment, readings, chosen)
    detectors = [one.measurement.detectors for one in experiments]
    if keys_used and all(one is not None and not one.in_use.any() for one in detectors):
        message = "no source and detector make a channel. Check the distances and their units."
        raise SettingError(min(keys_used), message)
    comparisons = [one.comparison for one in experiments]
    if all(one is not None and not np.any(one.present) for one in comparisons):
        raise SettingError(
            f"{min(missing)}.target", "no channel has a reading. Check the channels."
        )
    for key, count in (+missing).items():
        note = f"{count:,} of the channels' readings are missing, and are left out."
        context.report.note(f"{key}.target", note)
    return replace(problem, experiments=tuple(experiments))


def _absent(experiment: Experiment, chosen: Array) -> int:
    assert experiment.comparison is not None
    absent = ~np.broadcast_to(experiment.comparison.present, experiment.measurement.shape)[chosen]
    return int(absent.sum()) // (1 + experiment.comparison.paired)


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
    misfit, comparison = experiment.misfit, experiment.comparison
    if not chosen.all():
        readings = readings.reading_only(chosen)
        if comparison is not None:
            mask = chosen.reshape(-1, *[1] * (len(readings.shape) - 1))
            comparison = replace(comparison, present=comparison.present & mask)
    if comparison is not None and comparison.recorded is not None and comparison.baseline is None:
        misfit = comparison.against(comparison.recorded)
    return Experiment(experiment.source, readings, misfit, comparison)
