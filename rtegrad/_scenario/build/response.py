"""Builds an instrument's response in time."""

import math

import numpy as np

from rtegrad._errors import InputError
from rtegrad._files.tables.response import EXPECTATION, read_response
from rtegrad._input.value_checks import Rows, check_values
from rtegrad._model.arrays import Array
from rtegrad._model.response import Response
from rtegrad._scenario.build import data
from rtegrad._scenario.build.context import Context
from rtegrad._scenario.schema.values import Data, DataFile

_EARLY = 0.02  # of the last gate's light, that may come from after the final time


def build_response(context: Context, key: str, given: Data, gates: Array) -> Response:
    if math.isinf(context.final_time):
        raise InputError("only a pulse has gates to blur. Remove it, or give time.final.")
    rows = context.resolved[key] = _response_rows(context, key, given)
    times, values = rows.T
    if (falls := np.flatnonzero(np.diff(times) <= 0)).size:
        raise InputError(f"the time {times[falls[0] + 1]:g} is repeated. Give each once.")
    area = np.trapezoid(values, times) if len(times) > 1 else values[0]
    if not area > 0:
        raise InputError("its area is not above 0. Give rows of time and value, in that order.")
    response = Response(times, values)
    if not response.quantile(0.5) < gates[-1]:
        raise InputError(
            f"half of it comes after {response.quantile(0.5):g}, and the last gate ends at "
            f"{gates[-1]:g}. Give both on one clock, in the scenario's unit of time."
        )
    later = context.final_time + np.linspace(0, max(-times[0], 0), 65)
    lacking = np.trapezoid(response.gate_shares(later, gates[-2:])[:, 0], later)
    if lacking > _EARLY * (gates[-1] - gates[-2]):
        context.report.warn(
            key,
            "it begins before time 0, so the last gate lacks the light that arrives after "
            "time.final. End the gates earlier, or raise time.final.",
        )
    return response


def _response_rows(context: Context, key: str, given: Data) -> Array:
    if isinstance(given, float):
        raise InputError(f"a number is no response. {EXPECTATION}")
    if isinstance(given, DataFile) and data.is_table(given):
        try:
            contents = data.table_contents(context, key, given)
            rows, remarks = read_response(contents, data.units_of(context))
        except InputError as error:
            raise InputError(f"{given.file}: {error}") from None
        data.report_remarks(context, key, given.file, remarks)
    else:
        layout = Rows((0, 2), ("row", "column"))
        rows = data.given_array(context, key, given, layout)[0].values
        rows = rows.reshape(layout.require(rows.shape, rows.dtype)).astype(float)
    check_values(rows, key, True, lambda index: f"in row {index // 2}")
    return rows[np.argsort(rows[:, 0], kind="stable")]
