import json
import os
import pty
import signal
import subprocess
import sys

import numpy as np
import pytest
from typer.testing import CliRunner

import rtegrad
from rtegrad._cli.main import app
from rtegrad._cli.options import parse_series
from rtegrad._scenario.bundled import bundled_names
from tests.support import COMMAND, ROOT, assert_same_bits, command, slow, summary_of

COMMON = {"format_version", "folder", "method", "objective", "objective_stderr", "relative_stderr"}
COMMON |= {"seconds", "cpu_seconds", "seed", "version"}


@pytest.fixture
def invoke(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda line, *more: CliRunner().invoke(
        app, [*line.split(), *more], catch_exceptions=False
    )


@pytest.mark.parametrize(
    ("line", "shown", "arrays"),
    [
        ("run inverse_2d --particles 1e4", "objective", {"gradient_stderr", "objective", "y"}),
        ("simulate slab --particles 1e4", "escaped, x_high", {"density", "readings"}),
        ("compare --methods fvm,P-OTD --particles 1e4", "time to 1%", {"gradient_stderr_potd"}),
        ("convergence --N 1e3,5e3 --method coupled", "slope", {"particles", "error_coupled"}),
        ("convergence control_1d --dt 0.1..0.025", "lost in the noise", {"steps", "error_potd"}),
        (
            "optimize design_2d --set optimize.iterations=2",
            "stopped because",
            {"objective_history"},
        ),
    ],
)
def test_each_command_shows_a_table_and_writes_a_folder(invoke, tmp_path, line, shown, arrays):
    done = invoke(line)
    assert done.exit_code == 0 and shown in done.stdout
    (folder,) = (tmp_path / "outputs").iterdir()
    result = rtegrad.read(folder)
    assert set(result.summary) >= COMMON and set(result.arrays) >= arrays
    figures = sorted(folder.glob("*.png"))
    for path in figures:
        path.unlink()
    assert figures and sorted(invoke("plot", str(folder)).stdout.split()) == list(map(str, figures))


def test_json_is_all_of_standard_output_and_progress_needs_a_terminal(tmp_path):
    done = command("simulate", "slab", "--json", "--no-plots", "--seed", 3, "--out", tmp_path)
    (folder,) = tmp_path.iterdir()
    assert done.stdout == (folder / "summary.json").read_text() and done.stderr == ""
    summary = json.loads(done.stdout)
    assert summary["seed"] == 3 and set(summary["balance"]["escaped"]) == {"x_low", "x_high"}
    assert not list(folder.glob("*.png"))


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("run inverse_1d --set medium.sigmma=1", "'sigma'"),
        ("run inverse_1d --set medium.mu_a=1", "Did you mean 'absorption'"),
        ("run inverse_1d --set domain.boundary=open", "Did you mean 'vacuum'"),
        ("run inverse_1d --set medium.sigma=-1", "medium.sigma"),
        ("run inverse_1d --set initial=__import__('os')", "initial"),
        ("run inverse_1d --method potdd", "potd"),
        ("run inverse_1d --particles many", "solver.particles"),
        ("run inverse_1d --threads 0", "threads"),
        ("run inverse_1d --threads 1 --workers 1", "only one"),
        ("check inverse_1d --threads -3", "threads"),
        ("run inverse_1d --wait-for-workers -1", "--wait-for-workers"),
        ("run missing.yaml", "missing.yaml"),
        ("run slab --method fvm", "slab.yaml:6: initial"),
        ("check slab --method fvm", "coupled"),
        ("check inverse_3d --method fvm --set solver.fvm.refine=64", "GB of memory"),
        ("run inverse_3d --method fvm --set solver.fvm.refine=64", "GB of memory"),
        ("compare --methods fvm,nope", "nope"),
        ("convergence --N 1e3..", "--N"),
        ("convergence --N 0,10", "--N"),
        ("convergence --N 1e3 --dt 0.1", "only one"),
        ("convergence --method fvm", "--dt"),
        ("optimize", "SCENARIO"),
        ("optimize --resume .", "scenario.yaml"),
        ("plot .", "summary.json"),
        ("scenarios invers_1d", "inverse_1d"),
    ],
)
def test_bad_input_gets_one_message_and_status_2(invoke, tmp_path, line, words):
    done = invoke(line)
    assert done.exit_code == 2 and done.stdout == ""
    assert words in done.stderr and len(done.stderr.splitlines()) == 1
    assert not list(tmp_path.glob("outputs/*"))


@pytest.mark.parametrize("name", bundled_names())
def test_bundled_scenarios_print_and_check(invoke, tmp_path, name):
    assert name in invoke("scenarios").stdout
    text = invoke("scenarios", name).stdout
    assert text == (ROOT / "configs" / f"{name}.yaml").read_text()
    (tmp_path / "resolved.yaml").write_text(checked := invoke("check", name).stdout)
    assert "of memory" in checked
    resolved = rtegrad.load(name).to_yaml()
    assert resolved in checked
    if ".npy" not in resolved:  # arrays are only written into a result folder
        assert rtegrad.load("resolved.yaml").to_yaml() == resolved


def test_a_missing_argument_is_asked_for(invoke):
    done = invoke("plot")
    assert done.exit_code == 2 and "Missing argument" in done.stderr


def test_series():
    assert parse_series("--dt", "0.1..0.0125", 2) == [0.1, 0.05, 0.025, 0.0125]
    assert parse_series("--N", "1e3,5e3,1_000", 2) == [1000, 5000, 1000]
    assert np.allclose(parse_series("--N", "1e3..1e6", 10**0.5), np.logspace(3, 6, 7))


def test_markup_and_accents_in_a_name_are_shown_as_typed(tmp_path):
    ascii_only = os.environ | {"PYTHONIOENCODING": "ascii"}
    line = ("simulate", "slab", "--no-plots", "--out", tmp_path, "--set", "name='[bold]a[/x] é'")
    assert "[bold]a[/x] \\xe9" in command(*line, env=ascii_only).stdout


def test_help_loads_nothing_heavy():
    heavy = "{'numpy', 'numba', 'pydantic', 'scipy', 'matplotlib'}"
    code = f"import sys, rtegrad._cli.main; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
    assert command("--version").stdout == f"rtegrad {rtegrad.__version__}\n"


def stopped(line, out, number, signs):
    """The status and the summary of a command that is signalled once its progress shows signs."""
    ours, theirs = pty.openpty()
    process = subprocess.Popen(
        [*COMMAND, *line.split(), "--json", "--out", out],
        stdout=subprocess.PIPE,
        stderr=theirs,
        env=os.environ | {"TERM": "xterm"},
        start_new_session=True,
        preexec_fn=lambda: signal.signal(number, signal.SIG_DFL),  # background jobs ignore SIGINT
    )
    os.close(theirs)
    shown = b""
    while not all(sign in shown for sign in signs):
        shown += os.read(ours, 4096)
    process.send_signal(number)
    if number == signal.SIGTERM:  # as `timeout` does, and SLURM to the workers too
        os.killpg(process.pid, number)
    try:
        output = process.communicate(timeout=60)[0]
    finally:
        process.kill()
        os.close(ours)
    return process.returncode, json.loads(output or "null")


@pytest.mark.parametrize(
    ("options", "number"),
    [
        ("--method coupled", signal.SIGINT),
        ("--method potd", signal.SIGTERM),
        slow("--method coupled --workers 1", signal.SIGTERM),
    ],
)
def test_ctrl_c_and_sigterm_keep_the_estimate_so_far(tmp_path, options, number):
    line = f"run control_1d --tolerance 1e-6 {options}"
    status, summary = stopped(line, tmp_path, number, (b"error ", b" left"))
    assert status == 128 + number and summary["partial"] and not summary["converged"]
    result = rtegrad.read(summary["folder"])
    assert abs(result.objective - 0.322535) < 4 * result.objective_stderr + 1e-4


def test_sigterm_while_compiling_leaves_no_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cold"))
    assert stopped("run slab", tmp_path / "out", signal.SIGTERM, [b"compiles"]) == (143, None)
    assert not list(tmp_path.glob("out/*"))


def test_a_signal_inside_a_finalizer_is_not_lost():
    code = """
import signal, time
from rtegrad._cli import main
class Dying:
    def __del__(self):
        signal.raise_signal(signal.SIGTERM)
main.app = lambda **_: [bool(Dying()), [time.sleep(0.01) for _ in range(3000)]]
main.main()
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (143, "")


@pytest.mark.slow
def test_it_runs_with_no_display_and_no_place_for_the_cache(tmp_path):
    # A cache that may only go where the variable says, and that is beneath a file.
    (tmp_path / "file").touch()
    environment = {name: value for name, value in os.environ.items() if name != "DISPLAY"}
    environment["NUMBA_CACHE_LOCATOR_CLASSES"] = "UserProvidedCacheLocator"
    environment["NUMBA_CACHE_DIR"] = str(tmp_path / "file" / "cache")
    summary = summary_of("run", "control_1d", "--method", "fvm", "--out", tmp_path, env=environment)
    assert (tmp_path / summary["folder"] / "gradient.png").exists()


def test_the_list_of_scenarios_keeps_names_apart_from_summaries(invoke):
    lines = invoke("scenarios").stdout.splitlines()
    assert [line.split()[0] for line in lines] == list(bundled_names())


def test_check_prints_where_the_cells_put_the_layers(invoke):
    moved = invoke("check skin --set", "domain.cells=[4, 4, 50]").stdout
    assert "#   dermis: z from 0.08 to 1.52 mm\n" in moved
    assert "#   fat: z from 1.68 to 4 mm\n" in moved
    assert "# Layers" not in invoke("check skin --set", "medium.labels=1 + (z > x)").stdout


@pytest.mark.parametrize("line", ["--help", "check --help", "simulate -h"])
def test_help_shows_no_type_beside_a_flag(invoke, line):
    shown = invoke(line).stdout
    assert "--help" in shown and "bool" not in shown.lower()


def test_what_check_prints_for_a_jacobian_is_the_job_that_runs(invoke, tmp_path):
    given, printed = tmp_path / "given.yaml", tmp_path / "printed.yaml"
    given.write_text(
        """
        domain: {bounds: [[-6, 6], [0, 6]], cells: [12, 6], boundary: vacuum}
        time: steady
        medium: {sigma: 2, absorption: 0.02}
        initial: {kind: beam, position: [-3, 0]}
        objective: {kind: detectors, detectors: [{position: [3, 0], radius: 1}]}
        solver: {particles: 500}
        """
    )
    printed.write_text(invoke("check --jacobian", str(given)).stdout)
    assert "method: reciprocal" in printed.read_text()
    assert_same_bits(rtegrad.jacobian(printed), rtegrad.jacobian(given))


def test_a_fit_stopped_in_its_first_iteration_says_how_to_go_on(invoke, monkeypatch, tmp_path):
    def stop(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("rtegrad._studies.search.Search._simulate_data", stop)
    stopped = invoke("optimize reconstruct_1d --no-plots --out", str(tmp_path))
    (folder,) = tmp_path.iterdir()
    assert stopped.exit_code == 130 and f"Results: {folder}" in stopped.stdout
    assert f"rtegrad optimize --resume {folder}" in stopped.stderr
