"""Regenerates the tables of docs/validation.md: `make validate`. Fails if an answer is missed."""

import numpy as np

import rtegrad
from benchmarks import answers
from benchmarks.against_baseline import squared_error
from benchmarks.baseline import PAPER
from benchmarks.report import publish, table

SEEDS = 24


def known_answers(missed):
    rows = []
    for case in answers.CASES:
        for check in case(1):
            score = (check.value - check.answer) / check.stderr
            precision = check.stderr / abs(check.answer)
            if abs(score) > 4 or precision > 0.003:
                missed.append(f"{check.case}: {check.quantity}")
            numbers = (
                f"{check.answer:.6g}",
                f"{check.value:.6g}",
                f"{precision:.3%}",
                f"{score:+.1f}",
            )
            rows.append([check.case, check.quantity, *numbers])
    absorbed, stderr = answers.cube60_absorbed(1)
    if not 0.17 <= absorbed < 0.18:
        missed.append("cube60")
    rows.append(["cube60", "absorbed", "17.x%", f"{absorbed:.2%}", f"{stderr / absorbed:.3%}", ""])
    header = ["Case", "Quantity", "Answer", "rtegrad", "Standard error", "Errors apart"]
    return table(header, rows)


def paper_gradients(missed):
    rows = []
    for name in PAPER:
        row = [f"`{name}`"]
        for method in ("potd", "pdto", "coupled"):
            runs = [rtegrad.gradient(name, method=method, seed=seed) for seed in range(SEEDS)]
            error = np.sqrt(np.mean([squared_error(name, run.gradient) for run in runs]))
            spread = np.var([run.gradient for run in runs], axis=0, ddof=1).sum()
            ratio = np.sqrt(spread / np.mean([np.sum(run.gradient_stderr**2) for run in runs]))
            if not 0.75 < ratio < 1.3:
                missed.append(f"{name}: the error bars of {method}")
            row.append(f"{error:.2%} ({ratio:.2f})")
        tight = rtegrad.gradient(name, method="coupled", tolerance=0.002).gradient
        compared = rtegrad.compare(name, ["fvm"])
        errors = [squared_error(name, one) ** 0.5 for one in (tight, compared.reference)]
        if errors[0] > 0.003 or errors[1] > 0.005:
            missed.append(f"{name}: the tight run or the reference")
        rows.append(row + [f"{error:.2%}" for error in errors])
    header = ["Scenario", "`potd`", "`pdto`", "`coupled`", "`--tolerance 0.002`", "Our reference"]
    return table(header, rows)


def reconstructions(missed):
    rows = []
    for name, unknown, limit in (
        ("reconstruct_1d", "sigma", 0.15),
        ("reconstruct_2d", "sigma", 0.15),
        ("tomography_2d", "absorption", 0.5),
    ):
        result = rtegrad.optimize(name, progress=True)
        error = result.summary[f"{unknown}_error"]
        if error > limit:
            missed.append(name)
        rows.append([f"`{name}`", f"{error:.1%}", f"{result.seconds:.0f} s"])
    return table(["Scenario", "Distance from the truth, over the start's", "Time"], rows)


def main():
    missed = []
    for section in (known_answers, paper_gradients, reconstructions):
        publish("validation.md", section.__name__, section(missed))
    if missed:
        raise SystemExit(f"Missed: {'; '.join(missed)}")


if __name__ == "__main__":
    main()
