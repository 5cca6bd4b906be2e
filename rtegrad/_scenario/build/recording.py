"""Turns `recording` into the keys that it stands for, so that a stored scenario needs no file."""

from typing import Any

import numpy as np

from rtegrad._errors import InputError, SettingError
from rtegrad._files import snirf
from rtegrad._files.snirf import Series, Snirf
from rtegrad._input.units import METRES
from rtegrad._model.arrays import Array
from rtegrad._model.placement import place
from rtegrad._scenario.build.context import Context
from rtegrad._scenario.build.data import find_file
from rtegrad._scenario.build.footing import check_flat_probe
from rtegrad._scenario.build.recorded_readings import RecordedReadings
from rtegrad._scenario.read.python_input import GivenArray
from rtegrad._scenario.schema import keys

# All in metres.
_RADIUS = 1.5e-3
_USUAL_DISTANCES = (5e-3, 0.15)  # of the median channel
_FAR, _OFF_THE_BODY = 5e-3, 15e-3
_SAME_WAVELENGTH = 1.0  # nm


def with_recording(context: Context) -> keys.Root:
    """The scenario's keys, with the sources, detectors, channels and readings of its file."""
    root = context.root
    if (given := root.recording) is None:
        return root
    objective = root.objective
    if not isinstance(objective, keys.Detectors):
        raise SettingError("objective.kind", "a recording is read by detectors. Give that kind.")
    others = {name: getattr(root, name) for name in ("initial", "sources", "experiments")}
    for name, value in (others | {"objective.detectors": objective.detectors}).items():
        if value is not None:
            raise SettingError(name, "the recording gives the optodes. Keep one or the other.")
    try:
        file = context.keep(
            ("snirf", given.file, context.document.override_of("recording.file")),
            lambda: snirf.read_snirf(find_file(context.document, "recording", given.file)),
        )
        series = _of_wavelength(file, given)
        channels = sorted({(one.source, one.detector) for one in series})
        sources, detectors = _optodes(context, file, np.array(channels))
    except SettingError:
        raise
    except InputError as error:
        raise InputError(f"{given.file}: {error}") from None
    if file.recordings > 1:
        context.report.note("recording", f"the first of the file's {file.recordings} is read.")
    radius = given.radius or _RADIUS / _metres(context)
    changes: dict[str, Any] = {
        "detectors": [
            keys.Detector.model_validate({"position": one, "radius": radius})
            for one in detectors.tolist()
        ],
        "channels": _channels(objective.channels, channels, sources, detectors),
    }
    readings = RecordedReadings(context, file, series)
    if "gates" not in objective.model_fields_set and (gates := readings.gates()) is not None:
        changes["gates"] = gates.tolist()
    windows = readings.of_windows(objective, "gates" in changes)
    changes |= {name: GivenArray(values) for name, values in windows.items()}
    if not changes.keys() & {"target", "baseline"} and (fault := readings.fault()):
        context.report.note("recording", f"only its probe can be used, as {fault}")
    beams = [
        keys.Beam.model_validate({"kind": "beam", "position": one}) for one in sources.tolist()
    ]
    objective = objective.model_copy(update=changes)
    return root.model_copy(update={"recording": None, "sources": beams, "objective": objective})


def _metres(context: Context) -> float:
    """In the scenario's unit of length."""
    return METRES[context.root.units.length if context.root.units else "mm"]


def _of_wavelength(file: Snirf, given: keys.Recording) -> list[Series]:
    known = ", ".join(f"{one:g}" for one in np.unique(file.wavelengths))
    if given.wavelength is None:
        if np.unique(file.wavelengths).size > 1:
            message = f"the key is missing. Add it: {given.file} has {known} nm."
            raise SettingError("recording.wavelength", message)
        return file.series
    wanted = np.flatnonzero(np.abs(file.wavelengths - given.wavelength) <= _SAME_WAVELENGTH)
    # Processed data, such as concentrations, belong to no wavelength.
    series = [one for one in file.series if one.wavelength in wanted or one.wavelength < 0]
    if not (wanted.size and series):
        raise SettingError(
            "recording.wavelength",
            f"{given.file} has no readings at the wavelength {given.wavelength:g} nm. It lists: "
            f"{known or 'none'}. Choose one that was measured.",
        )
    return series


def _channels(given: Any, recorded: list[tuple[int, int]], sources: Array, detectors: Array) -> Any:
    """Those of the file that `objective.channels` allows."""
    if isinstance(given, keys.Separations):
        low, high = given.min_distance, given.max_distance or np.inf
        apart = [np.linalg.norm(sources[s] - detectors[d]) for s, d in recorded]
        recorded = [pair for pair, one in zip(recorded, apart, strict=True) if low <= one <= high]
        if not recorded:
            message = f"the recording's channels are {min(apart):.3g} to {max(apart):.3g} long."
            raise SettingError("objective.channels", f"{message} Choose some of those.")
    return given if isinstance(given, list) else [list(pair) for pair in recorded]


def _optodes(context: Context, file: Snirf, channels: Array) -> tuple[Array, Array]:
    """The positions of the sources and of the detectors, on the body's surface."""
    given = context.root.recording
    assert given is not None
    unit = given.length_unit or file.units["Length"]
    try:
        unit = keys.length_unit(unit)
    except InputError:
        message = f"{given.file} names no known unit of length ({unit!r}). Give it here."
        raise SettingError("recording.length_unit", message) from None
    positions, count = np.concatenate([file.sources, file.detectors]), len(file.sources)
    used = np.unique(channels + np.array([0, count]))
    if not np.isfinite(positions[used]).all():
        raise InputError("an optode's position is not a number. Export it with its whole probe.")
    apart = np.linalg.norm(positions[channels[:, 0]] - positions[count + channels[:, 1]], axis=1)
    distance, (low, high) = float(np.median(apart)) * METRES[unit], _USUAL_DISTANCES
    if given.length_unit is None and given.transform is None and not low <= distance <= high:
        raise SettingError(
            "recording.length_unit",
            f"by the file's unit of length, {unit}, the median channel is {1e3 * distance:.3g} mm "
            "long, which is implausible. Give the true unit here, such as cm.",
        )
    if context.root.units is None:
        context.report.note("recording", "lengths are taken to be mm. Add units, to choose others.")
    positions = np.where(np.isfinite(positions), positions, positions[used[0]])
    positions = _in_domain(context, positions * (METRES[unit] / _metres(context)))
    nearest = [found for one in positions if (found := place(context.surface, one))]
    if not nearest:
        raise SettingError(
            "domain.boundary", "the body has no surface for optodes. Make it vacuum."
        )
    _judge_distances(context, np.array([one.distance for one in nearest]), used, count)
    placed = np.array([one.position for one in nearest])
    return placed[:count], placed[count:]


def _in_domain(context: Context, positions: Array) -> Array:
    given, grid, flat = context.root.recording, context.grid, positions.shape[1] == 2
    assert given is not None
    positions = np.pad(positions, ((0, 0), (0, int(flat))))
    if given.transform is not None:
        matrix = np.array(given.transform)
        positions = positions @ matrix[:, :3].T + matrix[:, 3]
    elif flat and grid.dimension == 3:
        positions[:, 2] = face = min(grid.bounds[2], key=abs)
        check_flat_probe(context, face)
        message = f"the file's positions are 2D, and are put on the plane z = {face:g}."
        context.report.note("recording", message)
    if np.ptp(positions[:, grid.dimension :], axis=0).any():
        raise InputError(f"its probe does not fit a {grid.dimension}D domain. Give a 3D one.")
    return positions[:, : grid.dimension]


def _judge_distances(context: Context, distances: Array, used: Array, sources: int) -> None:
    worst = int(used[distances[used].argmax()])
    name = f"source {worst}" if worst < sources else f"detector {worst - sources}"
    metres, remedy = distances[worst] * _metres(context), "recording.transform aligns the two."
    where = f"{name} (counted from 0) is {distances[worst]:.3g} from the surface"
    if metres > _OFF_THE_BODY:
        count = np.count_nonzero(distances[used] * _metres(context) > _OFF_THE_BODY)
        raise InputError(
            f"{count} of its optodes are off the body: {where}. Check the units, and that the "
            f"probe and the domain have the same coordinates; {remedy}"
        )
    if metres > _FAR:
        message = f"{where}, and was moved onto it, which changes the distances; {remedy}"
        context.report.warn("recording", message)
    elif metres > _FAR / 100:
        message = f"optodes were moved onto the surface, by at most {distances[worst]:.2g}."
        context.report.note("recording", message)
