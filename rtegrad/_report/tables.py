"""Results as the terminal shows them."""

import itertools
from typing import Any

import numpy as np
from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

from rtegrad._methods.estimate import percent
from rtegrad._report import captions
from rtegrad._report.channels import Channels, channels_of, delay
from rtegrad._report.contents import without_unevaluated
from rtegrad._report.noise import resolved
from rtegrad._report.text import duration, printable
from rtegrad._results.result import Result, suffixed

_MOST_READINGS = 24


def plain_console(stderr: bool = False) -> Console:
    """A console on which text is only ever text."""
    return Console(stderr=stderr, markup=False, emoji=False, highlight=False)


def show_result(result: Result) -> None:
    console, summary = plain_console(), result.summary
    table = {"compare": _comparison, "convergence": _convergence}.get(result.command, _facts)
    console.print(Text(printable(f"{result.command}: {result.name}"), "bold"), soft_wrap=True)
    console.print(table(result))
    for further in further_tables(result):
        console.print(further)
    for note in summary["notes"]:
        console.print(Text(printable(f"Note: {note}"), "dim"), soft_wrap=True)
    console.print(printable(f"Results: {summary['folder']}"), soft_wrap=True)


def further_tables(result: Result) -> list[Table]:
    tables = [_fitted(result)] if "fitted" in result.summary else []
    if (channels := channels_of(without_unevaluated(result))) is not None:
        tables.append(_readings(result, channels))
    if "path_lengths" in result.arrays:
        tables.append(_path_lengths(result))
    return tables


def show_warnings(result: Result) -> None:
    for warning in result.warnings:
        text = Text(printable(f"Warning: {warning}"), "yellow")
        plain_console(stderr=True).print(text, soft_wrap=True)


def _with_error(entries: dict[str, Any], name: str) -> str:
    value, stderr = entries[name], entries[f"{name}_stderr"]
    return f"{value:.6g} +- {stderr:.2g}" if stderr else f"{value:.6g}"


def _facts(result: Result) -> Table:
    summary = result.summary
    rows = {"method": summary["method"]}
    if summary.get("samples"):
        rows["samples"] = f"{summary['samples']:,}"
    if "objective_history" in result.arrays and summary["objective"] is not None:
        rows["objective at the start"] = f"{result.objective_history[0]:.6g}"
    if summary["objective"] is not None:
        rows["objective"] = _with_error(summary, "objective")
    for coefficient in ("sigma", "absorption"):
        if (integral := suffixed("gradient", coefficient) + "_integral") in summary:
            rows[f"dJ/d{coefficient}, integral"] = _with_error(summary, integral)
            error = summary[suffixed("relative_stderr", coefficient)]
            rows[f"dJ/d{coefficient}, relative noise of the cells"] = percent(error)
        if f"{coefficient}_error" in summary:
            error = percent(summary[f"{coefficient}_error"])
            rows[f"|{coefficient} - truth|"] = f"{error} of the start's"
    if "channels" in result.arrays:
        rows["channels"] = str(len(result.channels))
        for coefficient, name in (("absorption", ""), ("sigma", "_sigma")):
            error = percent(summary[f"relative_stderr{name}"])
            rows[f"dR/d{coefficient}, median relative noise"] = error
    if "balance" in summary:
        rows[f"relative noise of the {_measured(result)}"] = percent(summary["relative_stderr"])
        balance = dict(summary["balance"])
        faces = balance.pop("escaped")
        if not balance.get("specular"):
            balance.pop("specular", None)
        if "density" not in result.arrays and not balance["remaining"]:
            del balance["remaining"]  # steady light has no final time
        balance |= {f"escaped, {face}": mass for face, mass in faces.items() if mass}
        rows |= {f"mass {name}": f"{mass:.6g}" for name, mass in balance.items()}
    if summary.get("discretization_error") is not None:
        rows["estimated discretization error"] = percent(summary["discretization_error"])
    if summary.get("converged") is not None:
        rows["converged"] = "yes" if summary["converged"] else "no"
    if "optimizer" in summary:
        rows["optimizer"] = summary["optimizer"]
    if summary.get("chi_square") is not None:
        rows["chi-square, for a degree of freedom"] = f"{summary['chi_square']:.3g}"
    if "stop_reason" in summary:
        rows["iterations"] = str(summary["iterations"])
        rows["stopped because"] = summary["stop_reason"]
    rows["time"] = duration(summary["seconds"])
    table = Table(show_header=False)
    for name, value in rows.items():
        table.add_row(name, value)
    return table


def _fitted(result: Result) -> Table:
    length, names = captions.unit(result, "length"), ("absorption", "sigma", "reduced_sigma")
    headers = (
        captions.with_unit(name.replace("_", " "), length and f"1/{length}") for name in names
    )
    table = Table("tissue", *headers, box=None)
    for tissue, values in result.summary["fitted"].items():
        each = ((values[name], values[f"{name}_stderr"]) for name in names)
        cells = (
            f"{value:.4g} +- {stderr:.2g}" if stderr else f"{value:.4g}" for value, stderr in each
        )
        table.add_row(Text(printable(tissue)), *cells)
    return table


def _measured(result: Result) -> str:
    """What the `relative_stderr` of `simulate` is of."""
    if "readings" in result.arrays:
        return "readings"
    if "absorbed" in result.arrays:
        return "absorbed energy"
    fields = [name for name in ("density", "fluence") if name in result.arrays]
    return fields[0] if len(fields) == 1 and result.objective is None else "measurement"


def _readings(result: Result, channels: Channels) -> Table:
    """A row for each channel and frequency, without the columns that would be empty."""
    count, frequencies = channels.values.shape
    modulated, rows = np.iscomplexobj(channels.values), []
    distance = captions.with_unit("distance", captions.unit(result, "length"))
    for channel, number in itertools.islice(np.ndindex(count, frequencies), _MOST_READINGS):
        value, stderr = channels.values[channel, number], channels.stderr[channel, number]
        data, apart = channels.data[channel, number], channels.distances[channel]
        row = {
            "source": str(channels.sources[channel]) if result.readings.ndim > 2 else "",
            "detector": str(channels.detectors[channel]),
            distance: f"{apart:.3g}" if np.isfinite(apart) else "",
            "frequency": captions.frequency(result, number) if modulated else "",
            "amplitude" if modulated else "reading": f"{abs(value):.3g} +- {stderr:.2g}",
            "data": f"{abs(data) if modulated else data:.3g}" if np.isfinite(data) else "",
            "phase (rad)": "",
        }
        row["frequency"] = row["frequency"].removeprefix("frequency ")
        if modulated and result.frequencies[number]:
            clear = resolved(value, stderr)
            row["phase (rad)"] = f"{float(delay(value)):.3f}" if clear else "noise"
        rows.append(row)
    columns = [name for name in rows[0] if any(row[name] for row in rows)]
    more = count * frequencies - len(rows)
    caption = f"{more:,} more are in result.npz" if more else None
    headers = (Column(name.replace(" (", "\n("), no_wrap=True) for name in columns)
    table = Table(*headers, caption=caption, box=None)
    for row in rows:
        table.add_row(*(row[name] for name in columns))
    return table


def _path_lengths(result: Result) -> Table:
    """A row for each tissue, of as many whole channels as a table of readings would hold."""
    tissues = result.summary.get("tissues", {})
    names = [tissues[label] for label in sorted(tissues, key=int)] or ["medium"]
    listed = result.channels[: max(_MOST_READINGS // len(names), 1)]
    more = len(result.channels) - len(listed)
    caption = f"{more:,} more channels are in result.npz" if more else None
    title = captions.with_unit("mean path", captions.unit(result, "length"))
    table = Table("source", "detector", "tissue", title, caption=caption, box=None)
    each = zip(listed, result.path_lengths, result.path_lengths_stderr, strict=False)
    for (source, detector), lengths, errors in each:
        for name, length, stderr in zip(names, lengths, errors, strict=True):
            path = f"{length:.4g} +- {stderr:.2g}" if np.isfinite(length) else "no light"
            table.add_row(str(source), str(detector), Text(printable(name)), path)
    return table


def _comparison(result: Result) -> Table:
    table = Table("method", "objective", "error", "noise", "time", "time to 1%")
    for method, row in result.summary["methods"].items():
        projected = row["seconds_to_1_percent"]
        never = "undefined" if row["error"] is None else "never (bias)"
        table.add_row(
            method,
            _with_error(row, "objective"),
            percent(row["error"]),
            percent(row["noise"]),
            duration(row["seconds"]),
            never if projected is None else duration(projected),
        )
    return table


def _convergence(result: Result) -> Table:
    arrays, by_step = result.arrays, "steps" in result.arrays
    kinds = {"": "J", "_density": "density"} if by_step else {"": "gradient"}
    if by_step and result.objective is None:
        del kinds[""]
    columns = [(method, kind) for method in result.slopes for kind in kinds]
    table = Table("step" if by_step else "N", *(f"{m}: error of {kinds[k]}" for m, k in columns))
    lost = " (lost in the noise)" if by_step else " (near the reference's error)"
    for row, size in enumerate(arrays["steps" if by_step else "particles"]):
        cells = [
            percent(arrays[f"error{kind}_{method}"][row])
            + ("" if arrays[f"resolved{kind}_{method}"][row] else lost)
            for method, kind in columns
        ]
        table.add_row(f"{size:.4g}" if by_step else f"{size:,}", *cells)
    table.add_section()
    slopes = [result.summary[f"slopes{kind}"][method] for method, kind in columns]
    table.add_row("slope", *("none" if slope is None else f"{slope:.2f}" for slope in slopes))
    return table
