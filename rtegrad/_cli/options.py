"""The commands' options, and the small languages in their values."""

import functools
import inspect
import math
from collections.abc import Callable
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

from rtegrad._errors import InputError
from rtegrad._input.spelling import parse_number
from rtegrad._methods.registry import METHOD_NAMES

_SOLVER, _PLACE, _OUTPUT = "Solver", "Where to run", "Output"


def _option(kind: Any, panel: str, flag: str, metavar: str | None, text: str) -> Any:
    return Annotated[kind, typer.Option(flag, metavar=metavar, help=text, rich_help_panel=panel)]


_TEXT = str | None
# Solver values stay text here, so that they are read exactly as in a scenario file.
_solver = functools.partial(_option, _TEXT, _SOLVER)
SCENARIO_OPTIONS = {
    "method": _solver("--method", "NAME", f"One of {', '.join(METHOD_NAMES)}."),
    "particles": _solver("--particles", "N", "Samples for a run, such as 1e6."),
    "runs": _solver("--runs", "N", "Independent runs to average."),
    "seed": _solver("--seed", "N", "The seed of the random numbers."),
    "tolerance": _solver(
        "--tolerance", "X", "The relative error to reach: noise, or fvm's discretization error."
    ),
    "max_seconds": _solver("--max-seconds", "S", "Stop after this long, and keep the result."),
    "settings": _option(
        list[str] | None, _SOLVER, "--set", "KEY=VALUE", "Replace a scenario value. Repeatable."
    ),
    "threads": _option(int | None, _PLACE, "--threads", "N", "By default, one for each core."),
}
JOB_OPTIONS = SCENARIO_OPTIONS | {
    "workers": _option(int | None, _PLACE, "--workers", "N", "Start a local Dask cluster."),
    "scheduler": _option(_TEXT, _PLACE, "--scheduler", "ADDRESS", "Join a Dask cluster."),
    "wait_for_workers": _option(
        float | None, _PLACE, "--wait-for-workers", "S", "How long a cluster may have none (15 s)."
    ),
    "out": _option(str, _OUTPUT, "--out", "PARENT", "Where the result folder goes."),
    "no_plots": _option(bool, _OUTPUT, "--no-plots", None, "Draw no figures."),
    "as_json": _option(bool, _OUTPUT, "--json", None, "Print summary.json and nothing else."),
}
_DEFAULTS = {"out": "outputs", "no_plots": False, "as_json": False}


class Command(TyperCommand):
    def get_params(self, ctx: Any) -> list[Any]:
        return _with_bare_flags(super().get_params(ctx))


class Group(TyperGroup):
    def get_params(self, ctx: Any) -> list[Any]:
        return _with_bare_flags(super().get_params(ctx))


def _with_bare_flags(parameters: list[Any]) -> list[Any]:
    """The parameters, with no type shown for flags: `<bool>` would suggest that they take one."""
    for parameter in parameters:
        if getattr(parameter, "is_flag", False):
            parameter.metavar = " "
    return parameters


def taking(options: dict[str, Any]) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Show Typer the shared options in place of a command's `**options`."""

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        *own, _ = inspect.signature(command).parameters.values()
        keyword = inspect.Parameter.KEYWORD_ONLY
        shared = [
            inspect.Parameter(name, keyword, default=_DEFAULTS.get(name), annotation=kind)
            for name, kind in options.items()
        ]
        vars(command)["__signature__"] = inspect.Signature([*own, *shared])
        command.__annotations__ |= options
        return command

    return decorate


def parse_series(flag: str, text: str | None, ratio: float) -> list[float] | None:
    """A list such as `1e3,5e3`, or a range such as `1e3..1e6` in steps of about `ratio`."""
    if text is None:
        return None
    try:
        values = [parse_number(part) for part in text.split(".." if ".." in text else ",")]
    except InputError as error:
        raise InputError(f"{flag}: {error} Give a range A..B, or a list A,B,C.") from None
    if ".." not in text:
        return values
    if len(values) != 2 or min(values) <= 0:
        raise InputError(f"{flag}: {text!r} is not a range. Give A..B, with both above 0.")
    first, last = values
    span = math.log(last) - math.log(first)
    gaps = max(round(abs(span) / math.log(ratio)), 1)
    inner = [float(f"{first * math.exp(span * n / gaps):.12g}") for n in range(1, gaps)]
    return list(dict.fromkeys([first, *inner, last]))
