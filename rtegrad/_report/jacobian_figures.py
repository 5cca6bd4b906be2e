"""The figures of `jacobian`: one channel's sensitivity, and the whole probe's."""

import numpy as np

from rtegrad._model.arrays import Array
from rtegrad._report import captions
from rtegrad._report.fields import Figures, LeftOut, draw_fields
from rtegrad._report.groups import Group, Panel
from rtegrad._report.medium_figures import medium_figures
from rtegrad._report.noise import is_only_noise
from rtegrad._report.readings_figures import readings_figures
from rtegrad._results.result import Result

_STRONG = 0.98  # a quantile, at which the signed colours saturate: the optodes' cells outshine all


def jacobian_figures(result: Result) -> Figures:
    for draw in (_sensitivities, medium_figures, readings_figures):
        yield from draw(result)


def _sensitivities(result: Result) -> Figures:
    lit = [n for n in range(len(result.channels)) if _reading(result, n)]
    lit = [n for n in lit if not is_only_noise(*_relative(result, n, "absorption"))]
    if not lit:
        yield "channel", LeftOut("Every channel's Jacobian is only noise, so it has no figure.")
        return
    total, variance = np.zeros((2, *result.jacobian_absorption.shape[2:]))
    for number in lit:
        values, stderr = _relative(result, number, "absorption")
        total, variance = total + np.abs(values), variance + stderr**2
    number = sorted(lit, key=lambda n: abs(_reading(result, n)))[len(lit) // 2]
    absorption, sigma = (_relative(result, number, name) for name in ("absorption", "sigma"))
    length = captions.unit(result, "length")
    label = captions.with_unit(r"$-\partial \ln R / \partial a$", length)
    groups = [Group(label, [Panel("absorption", *_on_cells(result, *absorption))], scale="log")]
    if not is_only_noise(*sigma):
        limit = np.quantile(np.abs(sigma[0][sigma[0] != 0]), _STRONG)
        panel = Panel(
            "scattering, clipped", *_on_cells(result, sigma[0].clip(-limit, limit), sigma[1])
        )
        groups.append(
            Group(captions.with_unit(r"$\partial \ln R / \partial \sigma$", length), [panel], True)
        )
    what = "sensitivity of source {} and detector {}".format(*result.channels[number])
    yield "channel", draw_fields(result, what, groups, _centre(result, absorption[0]))
    if len(result.channels) > 1:
        group = Group(label, [Panel("", *_on_cells(result, total, variance**0.5))], scale="log")
        what = f"sensitivity to absorption, summed over {len(lit)} channels"
        yield "probe", draw_fields(result, what, [group], _centre(result, total))


def _reading(result: Result, number: int) -> Array:
    """That of all gates, or of the first frequency."""
    source, detector = result.channels[number]
    return _overall(
        result.readings.reshape(-1, *result.readings.shape[-2:])[source, detector], result
    )


def _overall(columns: Array, result: Result) -> Array:
    return columns[0] if "frequencies" in result.arrays else columns.sum(axis=0)


def _relative(result: Result, number: int, coefficient: str) -> tuple[Array, Array]:
    """The derivative of the log of a channel's amplitude, and its error."""
    name, reading = f"jacobian_{coefficient}", _reading(result, number)
    errors = _overall(result.arrays[f"{name}_stderr"][number], result)
    return np.real(_overall(result.arrays[name][number], result) / reading), errors / abs(reading)


def _on_cells(result: Result, values: Array, stderr: Array) -> tuple[Array, Array]:
    """A coarse Jacobian on the grid's own cells, where the labels are."""
    blocks = np.ix_(*(np.arange(count) // result.coarsen for count in result.sigma.shape))
    return values[blocks], stderr[blocks]


def _centre(result: Result, values: Array) -> Array:
    places = np.nonzero(values)
    middle = np.average(places, axis=1, weights=np.abs(values[places])) + 0.5
    spacing = np.ptp(result.bounds, axis=1) / result.sigma.shape
    return np.asarray(result.bounds[:, 0] + middle * result.coarsen * spacing)
