"""`auto`, and `fvm` with a tolerance: their errors, and their processor times on one thread."""

import contextlib

import rtegrad
from benchmarks import baseline
from benchmarks.against_baseline import squared_error
from benchmarks.report import table
from benchmarks.timing import timed
from rtegrad._scenario.bundled import bundled_names
from rtegrad._studies.reference import relative_distance

ROUGH = {
    "A jump in sigma from 1 to 10": {"medium.sigma": "1 + 9*(x > 0.2)"},
    "A void in sigma 5": {"medium.sigma": "5*((x - 0.2)^2 + y^2 > 0.16)"},
    "A source two cells wide": {"initial": "exp(-200*(x^2 + y^2))"},
    "A source within one cell": {"initial": "exp(-20000*((x - 0.02)^2 + (y - 0.03)^2))"},
}
# Tolerances of `simulate` and of `run`, where 1% would take minutes. None skips the job, whose
# gradient is slow to stand out of its noise, or whose data are slow to make.
LOOSER = {
    "channel": (0.05, 0.15),
    "cube60": (0.03, 0.4),
    "cube60b": (0.03, None),
    "head": (0.15, 0.15),
    "photoacoustic_2d": (0.02, None),
    "skin": (0.01, None),
    "slab": (0.01, 0.1),
    "tomography_2d": (0.02, 0.4),
    "tomography_3d": (None, None),
    "two_layer_fit": (0.02, None),
}
QUICK_DATA = {"tomography_2d": {"truth.particles": 1e5}}


def solved(job, scenario, method, **options):
    """The quickest of a few runs where that is cheap, since the first may load kernels."""
    runs = [timed(job, scenario, method=method, threads=1, **options)]
    while len(runs) < 2 or (len(runs) < 5 and runs[-1].cpu_seconds < 0.2):
        runs.append(timed(job, scenario, method=method, threads=1, **options))
    return min(runs, key=lambda run: run.cpu_seconds)


def described(label, run, error):
    result = run.result
    claimed = result.summary.get("discretization_error") or result.relative_stderr
    return [label, f"`{result.method}`", f"{run.cpu_seconds:.2g} s", f"{claimed:.2%}", error]


def papers():
    rows = []
    for name, setup in baseline.PAPER.items():
        run = solved(rtegrad.gradient, rtegrad.load(name), "auto")
        literal = timed(baseline.potd, setup, 10**6, 0)
        seconds = literal.cpu_seconds * squared_error(name, literal.result[1]) / 1e-4
        error = f"{squared_error(name, run.result.gradient) ** 0.5:.2%}"
        ratio = float(f"{seconds / run.cpu_seconds:.2g}")
        rows.append([*described(f"`{name}`", run, error), f"{seconds:,.0f} s", f"{ratio:,.0f}"])
    return rows


def in_3d():
    """The truth has 72 directions, and its cells are extrapolated to zero at second order."""
    scenario = rtegrad.load("inverse_3d", {"time.step": 0.5, "solver.method": "fvm"})
    many, coarse, fine = (
        rtegrad.gradient(rtegrad.load(scenario, {"solver.fvm": {"order": 5} | scheme})).gradient
        for scheme in ({"velocities": 72}, {"velocities": 8}, {"velocities": 8, "refine": 2})
    )
    run = solved(rtegrad.gradient, scenario, "auto")
    error = relative_distance(run.result.gradient, many + 4 / 3 * (fine - coarse))
    return [[*described("`inverse_3d`, 32^3", run, f"{error:.2%}"), "", ""]]


def rough():
    rows = []
    for label, changes in ROUGH.items():
        scenario = rtegrad.load("inverse_2d", changes)
        truth = rtegrad.gradient(scenario, method="coupled", tolerance=0.005, seed=1)
        run = solved(rtegrad.gradient, scenario, "auto")
        error = f"{relative_distance(run.result.gradient, truth.gradient):.2%}"
        rows.append([*described(label, run, error), f"{truth.relative_stderr:.2%}"])
    return rows


def against_best(job, name, tolerance):
    """A rival gets as long as auto took. It counts if it converges, and warns of no bias."""
    if tolerance is None:
        return [""] * 4
    scenario = rtegrad.load(name, {"solver.tolerance": tolerance} | QUICK_DATA.get(name, {}))
    run, times = solved(job, scenario, "auto"), {}
    for method in ("fvm", "coupled", "reciprocal"):
        with contextlib.suppress(rtegrad.InputError):
            limit = None if method == run.result.method else run.cpu_seconds
            rival = timed(job, scenario, method=method, threads=1, max_seconds=limit)
            if run.cpu_seconds < 1:  # so short that loading its kernels may have decided
                rival = solved(job, scenario, method, max_seconds=limit)
            if rival.result.converged and (not rival.result.warnings or limit is None):
                times[method] = rival.cpu_seconds
    ratio = f"{run.cpu_seconds / min(times.values()):.1f}" if times else "none converges"
    if (best := min(times, key=times.get, default=run.result.method)) != run.result.method:
        ratio += f" (`{best}`)"
    cells = [f"{tolerance:.0%}", f"`{run.result.method}`", f"{run.cpu_seconds:.2g} s", ratio]
    print(name, cells, times, flush=True)
    return cells


def bundled():
    jobs = (rtegrad.simulate, rtegrad.gradient)
    return [
        [
            f"`{name}`",
            *(
                cell
                for job, tolerance in zip(jobs, LOOSER.get(name, (0.01, 0.01)), strict=True)
                for cell in against_best(job, name, tolerance)
            ),
        ]
        for name in bundled_names()
        if any(LOOSER.get(name, [True]))
    ]


def reconstruction():
    """The first call makes the data, which the second finds ready."""
    run = solved(rtegrad.optimize, rtegrad.load("reconstruct_2d"), "auto")
    result = run.result
    figures = (f"{run.cpu_seconds:.2g} s", result.iterations, f"{result.sigma_error:.1%}")
    header = ["`optimize --method auto`", "Method", "Time", "Iterations", "Error in sigma"]
    return table(header, [["`reconstruct_2d`", f"`{result.method}`", *figures]])


def measure():
    errors = ["Problem", "Method", "Time", "Its own estimate", "Distance from the truth"]
    columns = ["Method", "Time", "Over the best"]
    return {
        "auto": table([*errors, "Literal `potd` to 1%", "Ratio"], papers() + in_3d()),
        "rough": table([*errors, "Noise of the truth"], rough()),
        "best": table(["Scenario", "`simulate` to", *columns, "`run` to", *columns], bundled()),
        "reconstruction": reconstruction(),
    }
