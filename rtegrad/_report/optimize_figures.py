"""The figures of `optimize`."""

import math

import numpy as np

from rtegrad._report import captions
from rtegrad._report.contents import parts_with, without_unevaluated
from rtegrad._report.fields import Figures, draw_fields
from rtegrad._report.fit_figures import fit_figures
from rtegrad._report.groups import Group, Panel
from rtegrad._report.light_figures import light_figures, light_fits
from rtegrad._report.medium_figures import medium_figures
from rtegrad._report.panels import new_figure
from rtegrad._report.readings_figures import readings_figures
from rtegrad._report.slices import peak_of
from rtegrad._results.result import Result

_MOST_FITS = 12


def optimization_figures(result: Result) -> Figures:
    result = without_unevaluated(result)
    for draw in (_unknowns, _history, readings_figures, fit_figures, _density_fits, light_fits):
        yield from draw(result)
    if {"fluence_target", "absorbed_target"}.isdisjoint(result.arrays):
        yield from light_figures(result)
    if "labels" in result.arrays:
        yield from medium_figures(result)


def _unknowns(result: Result) -> Figures:
    arrays = result.arrays
    for name in result.unknowns:
        found, start, true = arrays[name], arrays[f"{name}_start"], arrays.get(f"{name}_true")
        panels = [Panel("start", start), Panel("result", found)]
        difference = Panel("result - start", found - start)
        # The largest error may be in a corner that no light reaches.
        moved = found.ndim == 3 and difference.values.any()
        point = peak_of(difference.values, result.bounds) if moved else None
        if true is not None:
            panels.append(Panel("truth", true))
            difference = Panel("result - truth", found - true)
        label = captions.with_unit("difference", captions.per_length(result, 1))
        groups = [Group(captions.quantity(result, name), panels), Group(label, [difference], True)]
        yield name, draw_fields(result, name, groups, point)


def _history(result: Result) -> Figures:
    history = result.objective_history
    figure = new_figure(captions.title(result, "objective"), 5.8, 3.9)
    axes = figure.add_subplot(xlabel="iteration", ylabel="objective, with any penalty")
    axes.plot(history, marker="." if len(history) < 30 else None)
    axes.locator_params(axis="x", integer=True)
    has_data = any(name.endswith("_target") for name in result.arrays)
    if history.min() > 0 and history.max() > 10 * history.min():
        axes.set_yscale("log")
    elif history.min() < 0 < history[0] and has_data:
        axes.set_title("A sampled misfit is unbiased, so its noise can take it below 0", fontsize=9)
        axes.set_yscale("symlog", linthresh=10 ** math.ceil(math.log10(-history.min())))
    yield "history", figure


def _density_fits(result: Result) -> Figures:
    for number, caption, arrays in parts_with(result, "density_target")[:_MOST_FITS]:
        data, fit = arrays["density_target"], arrays["density"]
        if np.isfinite(data).all():
            label = captions.quantity(result, "density")
            groups = [
                Group(label, [Panel("data", data), Panel("fit", fit)]),
                Group("difference", [Panel("fit - data", fit - data)], signed=True),
            ]
            what = captions.joined("data against fit", caption)
            yield f"fit_{number}" if caption else "fit", draw_fields(result, what, groups)
