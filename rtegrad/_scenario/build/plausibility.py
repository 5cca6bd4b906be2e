"""What is physically wrong with a problem whose keys are all valid."""

import math

from rtegrad._input.units import LIGHT, METRES, SECONDS
from rtegrad._model.problem import Problem
from rtegrad._scenario.build.context import Context

_THICKEST_CELL = 1e4  # free paths


def check_physics(context: Context, problem: Problem) -> None:
    medium, grid, report = problem.medium, problem.grid, context.report
    closed = not grid.open_faces and medium.body is None
    if problem.is_steady and closed and not medium.mean.absorption:
        report.add(
            "time",
            "there is no steady state: light can neither leave nor be absorbed. Add "
            "medium.absorption, make domain.boundary vacuum, or give time.final.",
        )
    for name, values in medium.coefficients.items():
        if (depth := float(values.max() * grid.spacing.min())) >= _THICKEST_CELL:
            report.warn(
                f"medium.{name}",
                f"one cell is up to {depth:.2g} free paths wide. Check that the coefficients and "
                "domain.bounds use the same unit of length.",
            )
    if medium.mean.index > 1.05 and _holds_an_index(context, medium.speed):
        report.warn(
            "medium.speed",
            f"{medium.speed:g} looks like the speed in the tissue, but it is divided by the index "
            "again, so all times would be too long. Give the speed in vacuum, or units.",
        )
    if problem.is_steady and all(grid.periodic) and medium.body is None:
        report.note("domain.boundary", "every axis is periodic, so no light leaves.")


def _holds_an_index(context: Context, speed: float) -> bool:
    """Whether it is light's speed over a tissue's index. With no units, any power of ten may be."""
    if (units := context.root.units) is not None:
        return 1.03 < LIGHT * SECONDS[units.time] / METRES[units.length] / speed < 2
    return 1.25 < 10 ** (math.log10(LIGHT / speed) % 1) < 1.6 and speed != 2
