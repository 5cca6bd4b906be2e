"""The fluence and the absorbed energy on a log scale, alone and against their targets."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from rtegrad._model.arrays import Array
from rtegrad._report import captions
from rtegrad._report.captions import PHASE, joined
from rtegrad._report.contents import Part, cell_of, parts_with, touches_body
from rtegrad._report.fields import Figures, LeftOut, draw_fields, first_few, optodes
from rtegrad._report.groups import Group, Panel
from rtegrad._report.noise import any_resolved
from rtegrad._report.slices import peak_of
from rtegrad._results.result import Result

WORDS = {"fluence": "fluence", "absorbed": "absorbed energy"}
_MOST_FREQUENCIES = 4

Frequency = int | None  # its number, if the light is modulated


def light_figures(result: Result) -> Figures:
    for name, words in WORDS.items():
        parts, which = first_few(result, parts_with(result, name))
        for suffix, caption, frequencies in _by_frequency(result) if parts else ():
            panels = [
                (number, _panel(result, part, name, number, part.caption)._replace(series=n))
                for n, (part, number) in enumerate(itertools.product(parts, frequencies))
            ]
            what = joined(words, caption)
            if any(any_resolved(one.values, np.asarray(one.stderr)) for _, one in panels):
                groups = _groups(result, name, panels)
                grey = " (grey: too few paths)" if len(result.bounds) > 1 else ""
                yield name + suffix, draw_fields(result, joined(what, which) + grey, groups)
            else:
                field = f"{words} ({caption})" if caption else words
                yield name + suffix, LeftOut(f"The {field} is only noise, so it has no figure.")


def light_fits(result: Result) -> Figures:
    for name, words in WORDS.items():
        for part in first_few(result, parts_with(result, f"{name}_target"))[0]:
            stem = f"fit_{part.number}" if part.caption else "fit"
            sources = [] if part.source is None else [part.source]
            marks = [
                mark._replace(label="")
                for mark in optodes(result)
                if any(np.array_equal(mark.position, source) for source in sources)
            ]
            for suffix, caption, frequencies in _by_frequency(result):
                groups = _fit_groups(result, part, name, frequencies)
                what = joined(f"{words}, data against fit", part.caption, caption)
                yield stem + suffix, draw_fields(result, what, groups, marks=marks)


def _fit_groups(result: Result, part: Part, name: str, numbers: Sequence[Frequency]) -> list[Group]:
    panels, differences = [], []
    target = part.arrays[f"{name}_target"]
    for series, number in enumerate(numbers):
        fit = _panel(result, part, name, number, "fit")._replace(series=series)
        data = target if number is None else target[number]
        if number is None:
            differences.append(Panel("fit - data", fit.values - data, through=fit.through))
            data = np.maximum(data, 0)  # noisy data may be negative
        given = fit._replace(title=fit.title.replace("fit", "data"), values=data, stderr=None)
        panels += [(number, given), (number, fit)]
    label = captions.quantity(result, name).replace(WORDS[name], "difference")
    return _groups(result, name, panels) + [Group(label, [one], True) for one in differences]


def _by_frequency(result: Result) -> Iterator[tuple[str, str, Sequence[Frequency]]]:
    """For each figure: the suffix of its file, a caption, and the frequencies that it shows."""
    if "frequencies" not in result.arrays:
        yield "", "", [None]
        return
    count = len(result.frequencies)
    numbers = np.linspace(0, count - 1, min(count, _MOST_FREQUENCIES)).round().astype(int).tolist()
    if len(result.bounds) == 1:
        yield "", "", numbers
        return
    for number in numbers:
        yield f"_f{number}" if number else "", captions.frequency(result, number), [number]


def _panel(result: Result, part: Part, name: str, number: Frequency, title: str) -> Panel:
    values, stderr = part.arrays[name], part.arrays[f"{name}_stderr"]
    if number is not None:
        values, stderr = values[number], stderr[number]
        if len(result.bounds) == 1:
            title = joined(title, captions.frequency(result, number))
    return Panel(title, values, stderr, _viewpoint(result, part, values))


def _viewpoint(result: Result, part: Part, values: Array) -> Array | None:
    """The source if its cell is lit, and otherwise the peak."""
    if len(result.bounds) < 3:
        return None
    source = part.source
    lit = source is not None and values[cell_of(source, result.bounds, values.shape)] != 0
    on_body = source is not None and touches_body(result, source)
    return source if lit and on_body else peak_of(values, result.bounds)


def _groups(result: Result, name: str, panels: list[tuple[Frequency, Panel]]) -> list[Group]:
    delayed = [one for n, one in panels if n is not None and result.frequencies[n] != 0]
    label = captions.quantity(result, name)
    label = label.replace(WORDS[name], "amplitude") if delayed else label
    groups = [Group(label, [panel for _, panel in panels], scale="log")]
    return groups + ([Group(PHASE, delayed, scale="phase")] if delayed else [])
