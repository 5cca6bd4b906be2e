"""The `rtegrad` command. Heavy modules are imported late, so that help comes at once."""

import contextlib
import gc
import io
import math
import os
import shlex
import sys
from collections.abc import Iterator
from typing import Annotated, Any

import typer

import rtegrad
from rtegrad._cli.options import JOB_OPTIONS, SCENARIO_OPTIONS, Command, Group, parse_series, taking
from rtegrad._cli.signals import Stop
from rtegrad._errors import ClusterError, InputError
from rtegrad._export.formats import FORMATS
from rtegrad._input.spelling import in_bytes
from rtegrad._methods.registry import METHOD_NAMES

BAD_INPUT, FAILED, INTERRUPTED = 2, 1, 130
_ALLOCATIONS_A_COLLECTION = 100_000  # at the default, collections take a fifth of the start-up
_SOLVER_KEYS = ("particles", "runs", "seed", "tolerance", "max_seconds")
_PASSED_ON = ("method", "threads", "workers", "scheduler", "wait_for_workers", "out")

app = typer.Typer(
    cls=Group,
    help="Monte Carlo gradients for problems constrained by radiative transport.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
_SCENARIO = typer.Argument(metavar="SCENARIO", help="A YAML file, or a bundled scenario's name.")
Source = Annotated[str, _SCENARIO]
Methods = Annotated[
    str | None, typer.Option(metavar="A,B", help=f"Any of {', '.join(METHOD_NAMES)}.")
]


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"rtegrad {rtegrad.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Print the version.")
    ] = False,
) -> None:
    pass


@app.command(cls=Command)
@taking(JOB_OPTIONS)
def run(scenario: Source, **options: Any) -> None:
    """Compute the objective and its gradient."""
    _job("gradient", scenario, options)


@app.command(cls=Command)
@taking(JOB_OPTIONS)
def simulate(
    scenario: Source,
    fluence: Annotated[
        bool, typer.Option("--fluence", help="Tally the fluence of a pulse too.")
    ] = False,
    **options: Any,
) -> None:
    """Solve the forward problem only."""
    _job("simulate", scenario, options, fluence=fluence)


@app.command(cls=Command)
@taking(JOB_OPTIONS)
def jacobian(scenario: Source, **options: Any) -> None:
    """Compute each channel's sensitivity to each cell."""
    _job("jacobian", scenario, options)


@app.command(cls=Command)
@taking(JOB_OPTIONS)
def optimize(
    scenario: Annotated[str | None, _SCENARIO] = None,
    resume: Annotated[
        str | None, typer.Option(metavar="FOLDER", help="Continue from this folder's checkpoint.")
    ] = None,
    **options: Any,
) -> None:
    """Find the medium that fits the data, or that is best."""
    _job("optimize", scenario or resume, options, resume=resume)


@app.command(cls=Command)
@taking(JOB_OPTIONS)
def compare(scenario: Source = "control_1d", methods: Methods = None, **options: Any) -> None:
    """Show the methods side by side: error, noise and time."""
    _job("compare", scenario, options, methods=methods)


@app.command(cls=Command)
@taking(JOB_OPTIONS)
def convergence(
    scenario: Source = "inverse_1d",
    counts: Annotated[
        str | None,
        typer.Option("--N", metavar="A..B", help="Particle counts: a range, or a list A,B,C."),
    ] = None,
    steps: Annotated[
        str | None, typer.Option("--dt", metavar="A..B", help="Time steps, likewise.")
    ] = None,
    methods: Methods = None,
    **options: Any,
) -> None:
    """Measure the error against the number of particles, or the time step."""
    with _errors_as_messages():
        sizes = parse_series("--N", counts, math.sqrt(10))
        lengths = parse_series("--dt", steps, 2)
    _job("convergence", scenario, options, methods=methods, counts=sizes, steps=lengths)


@app.command(cls=Command)
@taking(SCENARIO_OPTIONS)
def check(
    scenario: Source,
    jacobian: Annotated[
        bool, typer.Option("--jacobian", help="Check it for that command.")
    ] = False,
    **options: Any,
) -> None:
    """Validate a scenario, and print it resolved with the memory that it needs."""
    from rtegrad._api import _for_jacobian
    from rtegrad._report.layers import layer_lines

    with _errors_as_messages():
        loaded = _load(scenario, options)
        needed = rtegrad.check(loaded, jacobian=jacobian, threads=options["threads"])
        loaded = _for_jacobian(loaded) if jacobian else loaded
        print(resolved := loaded.to_yaml(), end="")
        if ".npy}" in resolved:
            print("# The .npy files stand for data that were read. A result folder will hold them.")
        for line in layer_lines(loaded):
            print(f"# {line}")
        for note in loaded.notes:
            print(f"# Note: {note}")
        for warning in loaded.warnings:
            print(f"# Warning: {warning}")
        print(f"# The scenario is valid. It needs about {in_bytes(needed)} of memory.")


@app.command(cls=Command)
def scenarios(
    name: Annotated[str | None, typer.Argument(help="Print this one, to start from.")] = None,
) -> None:
    """List the bundled scenarios, or print one."""
    from rtegrad._scenario.bundled import bundled_names, bundled_summary, bundled_text

    with _errors_as_messages():
        if name is not None:
            print(bundled_text(name), end="")
            return
        width = max(map(len, bundled_names())) + 2
        for each in bundled_names():
            print(f"{each:{width}}{bundled_summary(each)}")


@app.command(cls=Command)
def plot(folder: Annotated[str, typer.Argument(help="A result folder.")]) -> None:
    """Draw a stored result's figures again."""
    with _errors_as_messages():
        for path in rtegrad.plot(folder):
            print(path)


@app.command(cls=Command)
def export(
    folder: Annotated[str, typer.Argument(help="A result folder.")],
    kind: Annotated[
        str, typer.Option("--format", metavar="NAME", help=f"One of {', '.join(FORMATS)}.")
    ] = "csv",
    out: Annotated[
        str | None, typer.Option(metavar="FOLDER", help="By default, the result's own folder.")
    ] = None,
) -> None:
    """Write a stored result's arrays for a spreadsheet, an image viewer or MATLAB."""
    with _errors_as_messages():
        for path in rtegrad.export(folder, kind, out=out):
            print(path)


def _load(source: str, options: dict[str, Any]) -> "rtegrad.Scenario":
    from rtegrad._scenario.loading import parse_override

    overrides = dict(map(parse_override, options["settings"] or ()))
    for name in ("method", *_SOLVER_KEYS):
        if options[name] is not None:
            overrides[f"solver.{name}"] = options[name]
    return rtegrad.load(source, overrides)


def _job(function: str, source: str | None, options: dict[str, Any], **own: Any) -> None:
    with _errors_as_messages():
        scenario = None if source is None else _load(source, options)
        passed = {name: options[name] for name in _PASSED_ON}
        passed |= {"plots": not options["no_plots"], "progress": True}
        try:
            result = getattr(rtegrad, function)(scenario, **own, **passed)
        except (rtegrad.Interrupted, ClusterError) as stop:
            if stop.result is not None:
                _show(stop.result, options["as_json"])
            raise
        _show(result, options["as_json"])


def _show(result: "rtegrad.Result", as_json: bool) -> None:
    from rtegrad._report import tables
    from rtegrad._report.text import printable
    from rtegrad._results import folder

    if as_json:
        print(folder.summary_text(result), end="")
    else:
        tables.show_result(result)
    tables.show_warnings(result)
    if result.command == "optimize" and result.partial:
        line = f"To go on: rtegrad optimize --resume {shlex.quote(str(result.folder))}"
        print(printable(line), file=sys.stderr)


@contextlib.contextmanager
def _errors_as_messages() -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:
        raise
    except (InputError, ClusterError, OSError, MemoryError) as error:
        from rtegrad._report.text import printable

        message = str(error)
        if isinstance(error, MemoryError):
            message = "The memory ran out. Use fewer cells or threads."
        if isinstance(error, ClusterError) and error.result is not None:
            message += f" The partial result is saved in {error.result.folder}"
        print(printable(f"Error: {message}"), file=sys.stderr)
        raise typer.Exit(BAD_INPUT if isinstance(error, InputError) else FAILED) from None
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        raise typer.Exit(INTERRUPTED) from None


def main() -> None:
    # Nothing here gains from BLAS threads, and idle ones spin on the kernels' cores.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(_ALLOCATIONS_A_COLLECTION)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    stop = Stop()
    try:
        app(prog_name="rtegrad")
    except BaseException:
        # After a signal any error is its doing: an interrupted import raises ImportError, say.
        if stop.status is not None:
            with contextlib.suppress(OSError):
                sys.stdout.flush()
            os._exit(stop.status)  # an ordinary exit would wait for a thread that is compiling
        stop.ignore()
        gc.freeze()  # spares the exit a search through every imported object
        raise
