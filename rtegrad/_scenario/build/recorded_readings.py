"""A recording's readings, as means over a window of time, or as sums if they are counts."""

import math
from functools import cached_property

import numpy as np

from rtegrad._errors import InputError, SettingError
from rtegrad._files.snirf import AMPLITUDE, GATE, INTENSITY, PHASE, PROCESSED, Series, Snirf
from rtegrad._files.unit_names import unit_named
from rtegrad._input.units import SECONDS
from rtegrad._model.arrays import Array
from rtegrad._scenario.build.context import Context
from rtegrad._scenario.build.data import report_remarks
from rtegrad._scenario.build.instrument import require_room
from rtegrad._scenario.build.recorded_gates import RecordedGates, recorded_gates
from rtegrad._scenario.build.recorded_windows import window_sums
from rtegrad._scenario.schema import keys

_NAMES = {
    INTENSITY: "steady intensities",
    AMPLITUDE: "amplitudes and phases",
    PHASE: "amplitudes and phases",
    GATE: "time gates",
    301: "moments in time",
}
_NO_UNIT = ("", "unknown")
_SAME = 1e-4  # relative, for frequencies


class RecordedReadings:
    """`series` are those of one wavelength. The scenario's `time` chooses among their kinds."""

    def __init__(self, context: Context, file: Snirf, series: list[Series]) -> None:
        self._context, self._file, self._series = context, file, series
        self._kinds = {one.kind for one in series}
        self._seconds = SECONDS[context.root.units.time if context.root.units else "ns"]
        unit = unit_named(file.units["Time"])
        self._own_seconds = unit.size if unit and unit.kind == "time" else None

    def fault(self) -> str | None:
        """Why they cannot be compared with the scenario's light, if they cannot."""
        if self._kinds == {PROCESSED}:
            return (
                "the file holds processed data, such as optical densities or concentrations, and "
                "no readings. Export the raw intensities."
            )
        wanted, light = {INTENSITY}, "steady"
        if any(self._context.frequencies):
            wanted, light = {AMPLITUDE, PHASE}, "modulated"
        elif math.isfinite(self._context.final_time):
            wanted, light = {GATE}, "a pulse"
        if wanted <= self._kinds:
            return None
        held = sorted({_NAMES.get(kind, f"data of type {kind}") for kind in self._kinds})
        return (
            f"the scenario's light is {light}, which needs {_NAMES[min(wanted)]}, and the file "
            f"holds {' and '.join(held)}. Intensities, amplitudes with phases, and gates are "
            "read; choose the time that fits."
        )

    def gates(self) -> Array | None:
        """The edges of the file's gates and of any gaps between them, if the light is a pulse."""
        if self.fault() or math.isinf(self._context.final_time):
            return None
        edges, final = self._gates.edges, self._context.final_time
        if edges[0] < 0 or edges[-1] > final + max(self._gates.slack, 1e-6 * final):
            raise SettingError(
                "time.final",
                f"the recording's gates run from {edges[0]:g} to {edges[-1]:g}, by its unit of "
                f"time, {self._file.units['Time'] or 'unknown'}. They must lie between 0 and the "
                "final time.",
            )
        return np.minimum(edges, final)

    def of_windows(self, objective: keys.Detectors, has_own_gates: bool) -> dict[str, Array]:
        """The target and the baseline, where they are windows.

        Each is shaped (sources, detectors, columns), with NaN where there is no reading.
        """
        given = {"target": objective.target, "baseline": objective.baseline}
        means, samples = {}, {}
        for name, own in given.items():
            if isinstance(own, keys.Window):
                key = f"objective.{name}"
                self._check_use(key, has_own_gates)
                means[name], samples[name] = self._readings(key, own.window)
        if objective.misfit != "poisson" or "target" not in means:
            return means
        if objective.baseline is not None and "baseline" not in means:
            if samples["target"].max() > 1:
                self._context.report.warn(
                    "objective.baseline",
                    "it is no window, so the target's counts are averaged and not summed, and "
                    "their errors are overstated. Give both as windows, or both as files.",
                )
            return means
        # The noise of counts is that of their sum. The baseline gets the target's exposure.
        has_gains = objective.gain == "free" or objective.baseline is not None
        exposure = samples["target"] if has_gains else samples["target"].max()
        return {name: values * np.maximum(exposure, 1) for name, values in means.items()}

    def _check_use(self, key: str, has_own_gates: bool) -> None:
        report = self._context.report
        if fault := self.fault():
            raise SettingError(key, fault)
        if math.isfinite(self._context.final_time) and not has_own_gates:
            raise SettingError("objective.gates", "the recording gives the gates. Remove them.")
        if self._own_seconds is None and (unit := self._file.units["Time"]).lower() in _NO_UNIT:
            report.note(key, "the file names no unit of time, so seconds are assumed.")
        elif self._own_seconds is None:
            report.warn(
                key, f"the file's unit of time, {unit!r}, is not known; seconds are assumed."
            )
        for name in self._file.renumbered:
            report.note(key, f"the file counts its {name} from 0, and is read so.")

    def _readings(self, key: str, window: list[float]) -> tuple[Array, Array]:
        """The means, and the number of samples of each channel."""
        if not (frequencies := self._context.frequencies):
            if (edges := self.gates()) is None:
                return self._means(key, window, INTENSITY, None, 1)
            columns = {gate: [column] for gate, column in self._gates.columns.items()}
            return self._means(key, window, GATE, columns, len(edges) - 1)
        columns, count = self._frequency_columns(), len(frequencies)
        phases, _ = self._means(key, window, PHASE, columns, count)
        amplitudes, samples = self._means(key, window, AMPLITUDE, columns, count)
        readings = amplitudes * np.exp(-1j * np.angle(phases))
        if 0 in frequencies and INTENSITY in self._kinds:
            steady, _ = self._means(key, window, INTENSITY, None, 1)
            readings[..., np.array(frequencies) == 0] = steady
        return readings, samples

    def _means(
        self,
        key: str,
        window: list[float],
        kind: int,
        columns: dict[int, list[int]] | None,
        count: int,
    ) -> tuple[Array, Array]:
        """`columns` has those of each of the file's gates or frequencies, of `count` in all."""
        file, recording = self._file, self._context.root.recording
        assert recording is not None
        shape = (len(file.sources), len(file.detectors), count)
        require_room(key, shape, bool(self._context.frequencies))
        placed = [
            ((own.source, own.detector, column), own)
            for own in self._series
            if own.kind == kind
            for column in ([0] if columns is None else columns.get(max(own.parameter, 0), []))
        ]
        try:
            sums = self._context.keep(
                ("window", file.path, file.stamp, *window, *placed),
                lambda: window_sums(file, placed, window, self._own_seconds or 1.0),
            )
        except InputError as error:
            raise SettingError(f"{key}.window", f"{recording.file}: {error}") from None
        report_remarks(self._context, f"{key}.window", recording.file, sums.remarks)
        means, samples = np.full(shape, np.nan, sums.totals.dtype), np.zeros((*shape[:2], 1))
        means[*sums.places.T] = sums.totals / sums.counts
        np.maximum.at(samples[..., 0], tuple(sums.places.T[:2]), sums.counts)
        return means, samples

    def _frequency_columns(self) -> dict[int, list[int]]:
        """The scenario's frequencies that each of the file's is. The file may list one twice."""
        unit = unit_named(self._file.units["Frequency"])
        hertz = unit.size if unit and unit.kind == "frequency" else 1.0
        own, columns = self._file.frequencies * hertz * self._seconds, dict[int, list[int]]()
        for column, frequency in enumerate(self._context.frequencies):
            matches = np.flatnonzero(np.isclose(own, frequency, rtol=_SAME, atol=0))
            if frequency and not matches.size:
                listed = ", ".join(f"{one:.6g}" for one in np.unique(own)) or "none"
                message = f"the recording has no frequency of {frequency:g}. In your units it has: "
                raise SettingError("time.frequencies", f"{message}{listed}.")
            for match in matches.tolist() if frequency else ():
                columns.setdefault(match, []).append(column)
        return columns

    @cached_property
    def _gates(self) -> RecordedGates:
        used = {max(own.parameter, 0) for own in self._series if own.kind == GATE}
        return recorded_gates(self._file, used, (self._own_seconds or 1) / self._seconds)
