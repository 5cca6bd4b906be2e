"""The sweep's verdicts in words and tables."""

import math

import numpy as np

from benchmarks.report import table
from benchmarks.slab import QUANTITIES, Detector, Slab
from benchmarks.sweep.boxes import scenario
from benchmarks.sweep.judge import Comparison, Verdict
from benchmarks.sweep.scenarios import random_slab


def headline(verdict: Verdict) -> str:
    state = "FAILS" if verdict.failed else "is off, and warns" if verdict.is_off else "passes"
    warns = ", but warns" if verdict.warnings and not verdict.is_off else ""
    return f"{verdict.number} {state}{warns} ({verdict.method}, {verdict.cpu_seconds:.1f} s)"


def details(verdict: Verdict) -> str:
    """The scenario's parameters, and each quantity's relative miss and error."""
    slab = random_slab(verdict.number)
    path, layers = slab.transport_path, scenario(verdict.number)["domain"]["cells"][2]
    lines = [
        f"transport path {path:.3g} mm, which is the unit of lengths here; "
        f"absorption {slab.absorption * path:.3g}, g {slab.anisotropy}, index {slab.index}, "
        f"thickness {slab.thickness / path:.3g}, cell {slab.thickness / layers / path:.2g}",
        *(f"warning: {one}" for one in verdict.warnings),
    ]
    by_place = {(one.quantity, one.detector, one.column): one for one in verdict.comparisons}
    for row, detector in enumerate(slab.detectors):
        lines.append(_detector(detector, path))
        for column, light in enumerate(_columns(slab)):
            reading, *_, sigma = found = [by_place[name, row, column] for name in QUANTITIES]
            slope = (slab.sigma * sigma.answer / reading.answer).real
            right = f"R {abs(reading.answer):.1e}, dlnR/dlnsigma {slope:+.2f}"
            lines.append(f"  {light:<20}{'  '.join(map(_miss, found))}  ({right})")
    return "\n".join(f"    {line}" for line in lines)


def summary(verdicts: list[Verdict]) -> str:
    """The errors are shown too, since a result with a wide error bar passes whatever it is."""
    kinds: dict[str, list[Verdict]] = {"Steady": [], "Modulated": [], "Pulsed": []}
    for one in verdicts:
        slab = random_slab(one.number)
        kinds["Pulsed" if slab.gates else "Modulated" if slab.frequencies else "Steady"].append(one)
    rows = [_summary_row(name, some) for name, some in (kinds | {"All": verdicts}).items() if some]
    counts = ["Light", "Scenarios", "Warn", "Fail"]
    return table([*counts, "Reading, %", "Sum in absorption, %", "Sum in sigma, %"], rows)


def _summary_row(name: str, verdicts: list[Verdict]) -> list[object]:
    warned = sum(bool(one.warnings) for one in verdicts)
    row = [name, len(verdicts), warned, sum(one.failed for one in verdicts)]
    comparisons = [one for verdict in verdicts for one in verdict.comparisons]
    for quantity in QUANTITIES:
        pairs = [(abs(one.miss), one.error) for one in comparisons if one.quantity == quantity]
        miss, error = 100 * np.median(pairs, axis=0)
        row.append(f"{miss:.1f} ({error:.1f})")
    return row


def _detector(detector: Detector, path: float) -> str:
    face = "transmitted" if detector.transmitted else "reflected"
    if math.isinf(detector.radius):
        shape = "whole face"
    elif detector.inner_radius:
        shape = f"ring from {detector.inner_radius / path:.3g} to {detector.radius / path:.3g}"
    else:
        shape = f"disc of radius {detector.radius / path:.3g} at {detector.offset / path:.3g}"
    return f"{face}, {shape}, aperture {detector.aperture}"


def _columns(slab: Slab) -> list[str]:
    gates = [f"{a:.3g} to {b:.3g} ns" for a, b in zip(slab.gates, slab.gates[1:], strict=False)]
    return gates or [f"{one} GHz" for one in slab.frequencies] or ["steady"]


def _miss(one: Comparison) -> str:
    """A complex miss is shown by its size, with the sign of its real part."""
    miss = math.copysign(abs(one.miss), one.miss.real)
    return f"{one.quantity} {miss:+7.1%} +-{one.error:6.1%}{'!' if one.is_off else ' '}"
