"""Each job's figures, drawn from its stored result alone."""

import math
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from rtegrad._model.arrays import norm
from rtegrad._report.panels import Group, Mark, Panel, field_figure, new_figure
from rtegrad._results.folder import write_whole
from rtegrad._results.result import Result, suffixed

SYMBOLS = {"sigma": r"\sigma", "absorption": "a"}
_MOST_EXPERIMENTS = 12  # that get panels
_MOST_MARKS = 200
_DENSITY = r"density $\rho$"

Figures = Iterator[tuple[str, Figure]]


def draw_figures(result: Result, folder: Path) -> list[Path]:
    drawers = {"compare": _comparison, "convergence": _convergence, "optimize": _optimization}
    paths = []
    for name, figure in drawers.get(result.command, _single)(result):
        paths.append(folder / f"{name}.png")
        save_figure(figure, paths[-1])
    return paths


def save_figure(figure: Figure, path: Path) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # such as a name's letters that the font lacks
        # Laying out here spares savefig a whole trial drawing.
        if (engine := figure.get_layout_engine()) is not None:
            engine.execute(figure)
            figure.set_layout_engine(None)
        quick = {"compress_level": 2}
        write_whole(
            path, lambda file: figure.savefig(file, format="png", dpi=150, pil_kwargs=quick)
        )


def gradient_label(coefficient: str) -> str:
    return rf"$\delta J / \delta {SYMBOLS[coefficient]}$"


def _title(result: Result, what: str) -> str:
    return f"{result.name}: {what}" + (" (partial)" if result.partial else "")


def _fields(result: Result, what: str, groups: list[Group]) -> Figure:
    return field_figure(_title(result, what), result.bounds, groups)


def _each(result: Result, dimensions: int, *names: str) -> list[tuple[Any, ...]]:
    """Each experiment's caption and arrays, of which the first has that many dimensions."""
    arrays = [result.arrays[name] for name in names]
    if arrays[0].ndim == dimensions:
        return [("", *arrays)]
    count = min(len(arrays[0]), _MOST_EXPERIMENTS)
    return [(f"experiment {n}", *(rows[n] for rows in arrays)) for n in range(count)]


def _marks(result: Result) -> list[Mark]:
    """Every point and beam, and the numbered detectors of the first experiment that has any."""
    dimension, marks = len(result.bounds), []
    if "detector_positions" in result.arrays:
        each = (rows for _, rows in _each(result, 2, "detector_positions"))
        rows = next((rows for rows in each if np.isfinite(rows).any()), ())
        marks += [Mark(row, "o", str(number)) for number, row in enumerate(rows)]
    if "source_position" in result.arrays:
        marks += [Mark(row, "*") for row in result.source_position.reshape(-1, dimension)]
    return [mark for mark in marks if np.isfinite(mark.position).all()][:_MOST_MARKS]


def _single(result: Result) -> Figures:
    arrays, dimension = result.arrays, len(result.bounds)
    for coefficient in SYMBOLS:
        if (name := suffixed("gradient", coefficient)) in arrays:
            stderr = arrays[f"{name}_stderr"]
            panel = Panel(result.method, arrays[name], stderr)
            groups = [Group(gradient_label(coefficient), [panel], signed=True)]
            if dimension > 1 and stderr.any():
                groups.append(Group("standard error", [Panel("its noise", stderr)]))
            yield name, _fields(result, f"gradient in {coefficient}", groups)
    panels = [Panel(*one) for one in _each(result, dimension, "density", "density_stderr")]
    size, noise = norm(arrays["density"]), norm(arrays["density_stderr"])
    if size or "readings" not in arrays:
        what = "final density" + (f", with {noise / size:.0%} noise" if noise > size / 10 else "")
        yield "density", _fields(result, what, [Group(_DENSITY, panels)])
    if dimension > 1 and (marks := _marks(result)):
        names = [name for name in SYMBOLS if name in arrays]
        groups = [Group(f"${SYMBOLS[name]}$", [Panel(name, arrays[name])]) for name in names]
        title = _title(result, "sources (stars), detectors (circles)")
        yield "medium", field_figure(title, result.bounds, groups, marks)
    if "readings" in arrays:
        yield "readings", _readings(result)


def _readings(result: Result) -> Figure:
    """Time curves, or one point a detector where there is one gate. Circles are the data."""
    has_data = "readings_target" in result.arrays
    each = _each(result, 2, "readings", "readings_stderr", "gates", *["readings_target"] * has_data)
    readings = [one for one in each if np.isfinite(one[1]).any()]
    columns = min(len(readings), 4) or 1
    rows = math.ceil(len(readings) / columns) or 1
    what = "fit (lines) and data (circles)" if has_data else "readings, with 2 standard errors"
    figure = new_figure(_title(result, what), 2 + 3.6 * columns, 0.7 + 3.1 * rows)
    for place, (caption, values, stderr, gates, *target) in enumerate(readings, 1):
        axes = figure.add_subplot(rows, columns, place, title=caption, ylabel="mass detected")
        data = target[0] if has_data else None
        x = (gates[1:] + gates[:-1]) / 2
        axes.set_xlabel("time, at the middle of each gate")
        if len(x) == 1:
            x, values, stderr = np.arange(len(values)), values.T, stderr.T
            data = None if data is None else data.T
            axes.set_xlabel("detector")
            axes.locator_params(axis="x", integer=True, min_n_ticks=1)
        for n, curve in enumerate(values):
            bars = None if has_data else 2 * stderr[n]
            axes.errorbar(
                x, curve, bars, marker=".", color=f"C{n}", linewidth=1, label=f"detector {n}"
            )
            if data is not None and n < len(data):
                axes.plot(x[: data.shape[1]], data[n], "o", color=f"C{n}", fillstyle="none")
        positive = values[values > 0]
        if positive.size and positive.max() > 30 * positive.min():
            axes.set_yscale("log", nonpositive="mask")
            if (values == 0).any():
                axes.set_ylabel("mass detected, where not zero")
        if place == 1 and 1 < len(values) <= 10:
            figure.legend(loc="outside right center", fontsize=8, frameon=False)
    return figure


def _comparison(result: Result) -> Figures:
    arrays = result.arrays
    for coefficient in SYMBOLS:
        if (reference := suffixed("reference", coefficient)) in arrays:
            name = suffixed("gradient", coefficient)
            panels = [Panel("reference", arrays[reference])] + [
                Panel(method, arrays[f"{name}_{method}"], arrays[f"{name}_stderr_{method}"])
                for method in result.methods
            ]
            groups = [Group(gradient_label(coefficient), panels, signed=True)]
            figure = _fields(result, f"gradient in {coefficient}, by method", groups)
            yield suffixed("comparison", coefficient), figure


def _convergence(result: Result) -> Figures:
    by_step = "steps" in result.arrays
    kinds = {"": "$J$", "_density": "the density"} if by_step else {"": "the gradient"}
    if by_step and result.objective is None:
        del kinds[""]
    figure = new_figure(_title(result, "convergence"), 0.6 + 5.2 * len(kinds), 4.3)
    for place, (kind, quantity) in enumerate(kinds.items(), 1):
        axes = figure.add_subplot(1, len(kinds), place, ylabel=f"relative error of {quantity}")
        draw_convergence(axes, result, kind)
    yield "convergence", figure


def draw_convergence(axes: Any, result: Result, kind: str = "") -> None:
    arrays, by_step = result.arrays, "steps" in result.arrays
    sizes, expected = (arrays["steps"], 1.0) if by_step else (arrays["particles"], -0.5)
    axes.set(xscale="log", yscale="log", xlabel="time step" if by_step else "particles $N$")
    any_lost = False
    for n, (method, slope) in enumerate(result.summary[f"slopes{kind}"].items()):
        errors, resolved = arrays[f"error{kind}_{method}"], arrays[f"resolved{kind}_{method}"]
        label = method if slope is None else f"{method}, fitted slope {slope:.2f}"
        axes.plot(sizes[resolved], errors[resolved], "o-", color=f"C{n}", label=label)
        axes.plot(sizes[~resolved], errors[~resolved], "o", color=f"C{n}", fillstyle="none")
        any_lost |= not resolved.all()
        if n == 0 and errors[0] > 0:
            ideal = 0.6 * errors[0] * (sizes / sizes[0]) ** expected
            axes.plot(sizes, ideal, "k--", linewidth=1, label=f"slope {expected:g}")
    if any_lost:
        lost = "lost in the noise" if by_step else "near the reference's error"
        axes.plot([], [], "o", color="0.4", fillstyle="none", label=lost)
    if by_step:
        axes.set_xticks(sizes, [f"{size:.3g}" for size in sizes])
        axes.set_xticks([], minor=True)
    axes.legend(frameon=False, fontsize=9)


def _optimization(result: Result) -> Figures:
    arrays, dimension = result.arrays, len(result.bounds)
    for name in result.unknowns:
        found, start, true = arrays[name], arrays[f"{name}_start"], arrays.get(f"{name}_true")
        panels = [Panel("start", start), Panel("result", found)]
        difference = Panel("result - start", found - start)
        if true is not None:
            panels.append(Panel("truth", true))
            difference = Panel("result - truth", found - true)
        groups = [Group(f"${SYMBOLS[name]}$", panels), Group("difference", [difference], True)]
        yield name, _fields(result, name, groups)

    history = arrays["objective_history"]
    figure = new_figure(_title(result, "objective"), 5.8, 3.9)
    axes = figure.add_subplot(xlabel="iteration", ylabel="objective, with any penalty")
    axes.plot(history, marker="." if len(history) < 30 else None)
    axes.locator_params(axis="x", integer=True)
    if history.min() > 0 and history.max() > 10 * history.min():
        axes.set_yscale("log")
    elif history.min() < 0 < history[0] and {"density_target", "readings_target"} & set(arrays):
        axes.set_title("A sampled misfit is unbiased, so its noise can take it below 0", fontsize=9)
        axes.set_yscale("symlog", linthresh=10 ** math.ceil(math.log10(-history.min())))
    yield "history", figure

    if "readings" in arrays:
        yield "readings", _readings(result)
    if "density_target" in arrays:
        each = _each(result, dimension, "density_target", "density")
        for number, (caption, data, fit) in enumerate(each):
            if np.isfinite(data).all():
                groups = [
                    Group(_DENSITY, [Panel("data", data), Panel("fit", fit)]),
                    Group("difference", [Panel("fit - data", fit - data)], signed=True),
                ]
                what = ", ".join(filter(None, ("data against fit", caption)))
                yield f"fit_{number}" if caption else "fit", _fields(result, what, groups)
