"""The figures of `run` and `simulate`."""

from rtegrad._report import captions
from rtegrad._report.contents import is_tissue, parts_with
from rtegrad._report.fields import Figures, LeftOut, draw_fields, first_few
from rtegrad._report.groups import Group, Panel, Scale
from rtegrad._report.light_figures import light_figures
from rtegrad._report.medium_figures import medium_figures
from rtegrad._report.noise import is_only_noise, relative_noise
from rtegrad._report.readings_figures import readings_figures
from rtegrad._results.result import Result, suffixed


def single_figures(result: Result) -> Figures:
    for draw in (_gradients, _density, light_figures, medium_figures, readings_figures):
        yield from draw(result)


def _gradients(result: Result) -> Figures:
    for coefficient in captions.SYMBOLS:
        if (name := suffixed("gradient", coefficient)) not in result.arrays:
            continue
        values, stderr = result.arrays[name], result.arrays[f"{name}_stderr"]
        what, label = f"gradient in {coefficient}", captions.gradient_label(coefficient, result)
        if is_only_noise(values, stderr):
            yield name, LeftOut(f"The {what} is only noise, cell by cell, so it has no figure.")
            continue
        groups = [Group(label, [Panel(result.method, values, stderr)], signed=True)]
        if len(result.bounds) > 1 and stderr.any():
            noise = label.replace(captions.gradient_label(coefficient), "standard error")
            scale: Scale = "log" if is_tissue(result) else "linear"
            groups.append(Group(noise, [Panel("its noise", stderr)], scale=scale))
        yield name, draw_fields(result, what, groups)


def _density(result: Result) -> Figures:
    parts, which = first_few(result, parts_with(result, "density"))
    if not parts or not (result.density.any() or {"readings", "fluence"}.isdisjoint(result.arrays)):
        return
    if is_only_noise(result.density, result.density_stderr):
        yield "density", LeftOut("The final density is only noise, so it has no figure.")
        return
    noise = relative_noise(result.density, result.density_stderr)
    what = captions.joined("final density", f"with {noise:.0%} noise" * (noise > 0.1), which)
    panels = [
        Panel(one.caption, one.arrays["density"], one.arrays["density_stderr"]) for one in parts
    ]
    group = Group(captions.quantity(result, "density"), panels)
    yield "density", draw_fields(result, what, [group])
