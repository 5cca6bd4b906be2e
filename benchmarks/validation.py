"""Regenerates the tables of docs/validation.md: `make validate`. Fails if an answer is missed.

`python -m benchmarks.validation SECTION ...` runs only the sections named.
"""

import sys

import numpy as np

import rtegrad
from benchmarks import answers, staircase, tissue_answers
from benchmarks.against_baseline import squared_error
from benchmarks.baseline import PAPER
from benchmarks.report import publish, table
from benchmarks.sweep.judge import faults, judge
from benchmarks.sweep.printout import details, headline, summary
from benchmarks.sweep.scenarios import COUNT

SEEDS = 24
HEADER = ["Case", "Quantity", "Answer", "rtegrad", "Standard error", "Errors apart"]


def _judged(check, missed, loosest=0.003):
    """The check's row. It is missed if it is too far off, or too noisy to tell."""
    score = (check.value - check.answer) / check.stderr
    precision = check.stderr / abs(check.answer)
    if not (abs(score) <= 4 and precision <= loosest):
        missed.append(f"{check.case}: {check.quantity}")
    numbers = (f"{check.answer:.6g}", f"{check.value:.6g}", f"{precision:.3%}", f"{score:+.1f}")
    return [check.case, check.quantity, *numbers]


def known_answers(missed):
    rows = [_judged(check, missed) for case in answers.CASES for check in case(1)]
    absorbed, stderr = answers.cube60_absorbed(1)
    if not 0.17 <= absorbed < 0.18:
        missed.append("cube60")
    rows.append(["cube60", "absorbed", "17.x%", f"{absorbed:.2%}", f"{stderr / absorbed:.3%}", ""])
    return table(HEADER, rows)


def tissue(missed):
    rows = []
    efforts = {tissue_answers.fourier_transform: 6}
    for check in (one for case in tissue_answers.CASES for one in case(efforts.get(case, 1))):
        is_hard = check.quantity.startswith("d(") or check.quantity == "fluence at r = 20"
        rows.append(_judged(check, missed, 0.01 if is_hard else 0.003))
    for case, quantity, answer, value, stderr in tissue_answers.cubes(1):
        if not abs(value - answer) <= 0.004:  # the answers have noise of their own
            missed.append(case)
        rows.append([case, quantity, f"{answer:.1%}", f"{value:.2%}", f"{stderr / answer:.3%}", ""])
    return table(HEADER, rows)


def sweep(missed: list[str]) -> str:
    verdicts = [judge(number) for number in range(COUNT)]
    for verdict in verdicts:
        if verdict.failed:
            print(headline(verdict), details(verdict), sep="\n")
    missed += [f"sweep: {one}" for one in faults(verdicts)]
    return summary(verdicts)


def sphere(missed):
    true = [staircase.smooth_absorbed(sigma) for sigma in staircase.SIGMAS]
    rows = [["The true sphere", *(f"{share:.2%} ± {100 * stderr:.2f}" for share, stderr in true)]]
    for surface, cells in staircase.BODIES:
        row = [f"`{surface}`, {cells} across"]
        for sigma, (exact, _) in zip(staircase.SIGMAS, true, strict=True):
            share, stderr = staircase.labelled_absorbed(sigma, cells, surface)
            row.append(f"{share:.2%} ± {100 * stderr:.2f} ({share / exact - 1:+.1%})")
            if (surface, cells) == ("smooth", 32) and abs(share / exact - 1) > staircase.TOLERANCE:
                missed.append(f"the smooth sphere at sigma = {sigma}")
        rows.append(row)
    return table(["Surface", *(f"sigma = {sigma}" for sigma in staircase.SIGMAS)], rows)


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


SECTIONS = {
    one.__name__: one
    for one in (known_answers, tissue, sweep, sphere, paper_gradients, reconstructions)
}


def main():
    if unknown := set(sys.argv[1:]) - set(SECTIONS):
        choices = ", ".join(SECTIONS)
        raise SystemExit(f"No such section: {', '.join(unknown)}. Choose from: {choices}.")
    missed = []
    for name in sys.argv[1:] or SECTIONS:
        publish("validation.md", name, SECTIONS[name](missed))
    if missed:
        raise SystemExit(f"Missed: {'; '.join(missed)}")


if __name__ == "__main__":
    main()
