"""The figures of `compare` and `convergence`."""

from typing import Any

from rtegrad._report.captions import SYMBOLS, gradient_label, title
from rtegrad._report.fields import Figures, draw_fields
from rtegrad._report.groups import Group, Panel
from rtegrad._report.panels import new_figure
from rtegrad._results.result import Result, suffixed


def comparison_figures(result: Result) -> Figures:
    arrays = result.arrays
    for coefficient in SYMBOLS:
        if (reference := suffixed("reference", coefficient)) in arrays:
            name = suffixed("gradient", coefficient)
            panels = [Panel("reference", arrays[reference])] + [
                Panel(method, arrays[f"{name}_{method}"], arrays[f"{name}_stderr_{method}"])
                for method in result.methods
            ]
            groups = [Group(gradient_label(coefficient, result), panels, signed=True)]
            figure = draw_fields(result, f"gradient in {coefficient}, by method", groups)
            yield suffixed("comparison", coefficient), figure


def convergence_figures(result: Result) -> Figures:
    by_step = "steps" in result.arrays
    kinds = {"": "$J$", "_density": "the density"} if by_step else {"": "the gradient"}
    if by_step and result.objective is None:
        del kinds[""]
    figure = new_figure(title(result, "convergence"), 0.6 + 5.2 * len(kinds), 4.3)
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
