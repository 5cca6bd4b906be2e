"""The particle methods against the literal NumPy algorithms, on one thread."""

from pathlib import Path

import numpy as np

import rtegrad
from benchmarks import baseline
from benchmarks.report import table, with_spread
from benchmarks.timing import REPEATS, timed

TABLES = Path(__file__).resolve().parents[1] / "tests" / "data" / "reference"


def squared_error(name, gradient):
    exact = np.genfromtxt(TABLES / f"{name}.csv", delimiter=",", names=True)["gradient"]
    return np.sum((gradient.ravel() - exact) ** 2) / np.sum(exact**2)


def ours(name, **options):
    """The mean processor time of five seeds, and their mean squared error."""
    scenario = rtegrad.load(name)
    runs = [timed(rtegrad.gradient, scenario, threads=1, seed=n, **options) for n in range(REPEATS)]
    errors = [squared_error(name, run.result.gradient) for run in runs]
    return np.mean([run.cpu_seconds for run in runs]), np.mean(errors)


def measure():
    speed, precision = [], []
    for name, setup in baseline.PAPER.items():
        for method in ("potd", "pdto", "coupled"):
            rtegrad.gradient(name, method=method)
        for method in ("potd", "pdto"):
            literal, fast, coupled = [], [], []
            for seed in range(3 if method == "potd" else 7):
                run = timed(getattr(baseline, method), setup, 10**6, seed)
                literal.append((run.cpu_seconds, squared_error(name, run.result[1])))
                fast.append(ours(name, method=method))
                if method == "potd":
                    coupled.append(ours(name, method="coupled", tolerance=0.01))
            (slow_times, slow_errors), (times, _) = np.transpose(literal), np.transpose(fast)
            seconds = (f"{np.median(t):.3g} s" for t in (slow_times, times))
            ratio = with_spread(slow_times / times)
            speed.append([f"`{name}`", f"`{method}`", *seconds, ratio])
            if coupled:
                times, errors = np.transpose(coupled)
                slow, quick = slow_times * slow_errors.mean() / 1e-4, times * errors / 1e-4
                precision.append(
                    [
                        f"`{name}`",
                        f"{np.median(slow):,.0f} s",
                        f"{np.median(quick):.2g} s",
                        with_spread(slow / quick),
                        f"{np.median(times):.2g} s, {errors[0] ** 0.5:.2%}",
                    ]
                )
    return {
        "baseline": table(["Scenario", "Method", "Literal", "rtegrad", "Ratio"], speed),
        "coupled": table(
            ["Scenario", "Literal `potd`", "`coupled`", "Ratio", "`--tolerance 0.01`: time, error"],
            precision,
        ),
    }
