"""A recording's readings, as means over a window of time."""

import math

import numpy as np

from rtegrad._errors import SettingError
from rtegrad._files.snirf import AMPLITUDE, GATE, INTENSITY, PHASE, PROCESSED, Series, Snirf
from rtegrad._input.units import SECONDS
from rtegrad._model.arrays import Array
from rtegrad._scenario.build.context import Context

_HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
_NAMES = {
    INTENSITY: "steady intensities",
    AMPLITUDE: "amplitudes and phases",
    PHASE: "amplitudes and phases",
    GATE: "time gates",
    301: "moments in time",
}
_SAME = 1e-4  # relative, for frequencies and the edges of gates


class RecordedReadings:
    """`series` are those of one wavelength. The scenario's `time` chooses among their kinds."""

    def __init__(self, context: Context, file: Snirf, series: list[Series]) -> None:
        self._context, self._file, self._series = context, file, series
        self._kinds = {one.kind for one in series}
        self._seconds = SECONDS[context.root.units.time if context.root.units else "ns"]
        self._unit = file.units["Time"].lower().replace("\N{MICRO SIGN}", "u")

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
        edges = np.unique(np.concatenate(self._gate_ends()))
        edges = edges[np.diff(edges, prepend=-np.inf) > _SAME * np.ptp(edges) / len(edges)]
        if edges[0] < 0 or edges[-1] > self._context.final_time * (1 + 1e-6):
            raise SettingError(
                "time.final",
                f"the recording's gates run from {edges[0]:g} to {edges[-1]:g}, by its unit of "
                f"time, {self._unit or 'unknown'}. They must lie between 0 and the final time.",
            )
        return np.minimum(edges, self._context.final_time)

    def mean(self, key: str, window: list[float], has_own_gates: bool) -> Array:
        """Shaped (sources, detectors, columns), with NaN where there is no reading."""
        if fault := self.fault():
            raise SettingError(key, fault)
        if math.isfinite(self._context.final_time) and not has_own_gates:
            raise SettingError("objective.gates", "the recording gives the gates. Remove them.")
        if self._unit not in SECONDS:
            self._context.report.note(
                key, "the file names no unit of time, so seconds are assumed."
            )
        if not (frequencies := self._context.frequencies):
            if (edges := self.gates()) is None:
                return self._means(key, window, INTENSITY, [None])
            return self._means(key, window, GATE, self._gate_numbers(edges))
        numbers = [self._frequency_number(one) if one else -2 for one in frequencies]
        phases = self._means(key, window, PHASE, numbers)
        readings = self._means(key, window, AMPLITUDE, numbers) * np.exp(-1j * np.angle(phases))
        if 0 in frequencies and INTENSITY in self._kinds:
            steady = self._means(key, window, INTENSITY, [None])
            readings[..., np.array(frequencies) == 0] = steady
        return readings

    def _means(self, key: str, window: list[float], kind: int, columns: list) -> Array:
        """`columns` are the series' parameters. Phases come as points on the unit circle."""
        shape = (len(self._file.sources), len(self._file.detectors), len(columns))
        sums, counts = np.zeros(shape, complex if kind == PHASE else float), np.zeros(shape)
        own, second = [one for one in self._series if one.kind == kind], SECONDS.get(self._unit, 1)
        radians = self._radians(key, own) if kind == PHASE else 1.0
        slack, spans = 1e-9 * max(map(abs, window)), list[float]()
        for one in own:
            parameter = None if columns == [None] else max(one.parameter, 0)
            times = one.times * second
            spans += times[[0, -1]].tolist() if times.size else []
            values = one.values[(times >= window[0] - slack) & (times <= window[1] + slack)]
            values = values[np.isfinite(values)]
            for column in (n for n, wanted in enumerate(columns) if wanted == parameter):
                at = one.source, one.detector, column
                sums[at] += (np.exp(1j * radians * values) if kind == PHASE else values).sum()
                counts[at] += len(values)
        span = f"runs from {min(spans):g} to {max(spans):g} s" if spans else "has no samples"
        if not counts.any():
            message = f"the window holds no sample: the recording {span}. Choose one within it."
            raise SettingError(f"{key}.window", message)
        step = (max(spans) - min(spans)) / max(len(own[0].times) - 1, 1)
        if window[0] < min(spans) - 2 * step or window[1] > max(spans) + 2 * step:
            self._context.report.note(
                f"{key}.window", f"it reaches past the recording, which {span}."
            )
        return np.where(counts > 0, sums / np.maximum(counts, 1), np.nan)

    def _radians(self, key: str, phases: list[Series]) -> float:
        """In the unit of the phases."""
        unit = phases[0].unit.lower()
        if unit.startswith(("deg", "rad", "\N{DEGREE SIGN}")):
            return 1.0 if unit.startswith("rad") else math.pi / 180
        large = any((np.abs(one.values) > 2 * math.pi).any() for one in phases)
        taken = "degrees" if large else "radians"
        self._context.report.note(key, f"the file names no unit of phase, so {taken} are assumed.")
        return math.pi / 180 if large else 1.0

    def _frequency_number(self, frequency: float) -> int:
        hertz = _HERTZ.get(self._file.units["Frequency"].lower(), 1.0)
        own = self._file.frequencies * hertz * self._seconds
        if not (matches := np.flatnonzero(np.isclose(own, frequency, rtol=_SAME, atol=0))).size:
            listed = ", ".join(f"{one:.6g}" for one in own) or "none"
            message = (
                f"the recording has no frequency of {frequency:g}. In your units it has: {listed}."
            )
            raise SettingError("time.frequencies", message)
        return int(matches[0])

    def _gate_ends(self) -> tuple[Array, Array]:
        delays, widths = self._file.delays, self._file.widths
        if not len(delays) or len(widths) not in (1, len(delays)) or not (widths > 0).all():
            message = "the file lacks the delays or the widths of its gates. Export it with them."
            raise SettingError("recording", message)
        factor = SECONDS.get(self._unit, 1) / self._seconds
        return delays * factor, (delays + widths) * factor

    def _gate_numbers(self, edges: Array) -> list[int]:
        """The file's gate between each two edges, or -2 for a gap."""
        middles, (opens, closes) = (edges[1:] + edges[:-1]) / 2, self._gate_ends()
        inside = (opens < middles[:, None]) & (middles[:, None] < closes)
        if inside.sum(axis=1).max() > 1:
            message = "the file's gates overlap. Export gates that follow each other."
            raise SettingError("recording", message)
        return np.where(inside.any(axis=1), inside.argmax(axis=1), -2).tolist()
