"""Whole calls in tissue, in both versions, scaled to the same noise."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from numpy.linalg import norm

from benchmarks.against_mcx_tissue import given_head
from benchmarks.earlier.versions import (
    COLUMNS,
    Call,
    Outcome,
    both_versions,
    in_turn,
    medians_and_ratio,
    scenario_file,
)
from benchmarks.report import table, with_spread

REPEATS = 3
LIT = 1e-4  # of the largest value


def cases() -> Iterator[tuple[str, Call]]:
    pulse = {"fluence": True, "particles": 10**6}
    yield "`cube60b`, fluence", Call("simulate", scenario_file("cube60b"), pulse, "fluence")
    yield "`skin`, fluence", Call("simulate", scenario_file("skin"), {}, "fluence")
    if head := given_head():
        yield "colin27, fluence", Call("simulate", head, pulse, "fluence")
    channel = Call("jacobian", scenario_file("channel"), {}, "jacobian_absorption")
    yield "`channel`, Jacobian", channel


def variance_ratios(earlier: Outcome, present: Outcome) -> tuple[float, float]:
    """The earlier variance over the present one, by the norm and by the median lit cell.

    Both are relative to the mean of the two fields, so that they are judged on the same cells.
    """
    size = np.abs(earlier.values + present.values) / 2
    lit = size > LIT * size.max()
    before, now = (np.median(side.errors[lit] / size[lit]) for side in (earlier, present))
    return (norm(earlier.errors) / norm(present.errors)) ** 2, (before / now) ** 2


def errors_apart(earlier: Outcome, present: Outcome) -> float:
    """This is near 1 only if the fields agree and the error bars that scale the times are true."""
    noise = np.hypot(norm(earlier.errors), norm(present.errors))
    return norm(earlier.values - present.values) / noise


def compare(versions: Sequence[Path], call: Call) -> list[str]:
    seconds, gains, distances = [], [], []
    for earlier, present in in_turn(versions, call, REPEATS):
        seconds.append((earlier.cpu_seconds, present.cpu_seconds))
        speed = earlier.cpu_seconds / present.cpu_seconds
        gains.append([speed * ratio for ratio in variance_ratios(earlier, present)])
        distances.append(errors_apart(earlier, present))
    by_measure = np.transpose(gains)
    return [
        *medians_and_ratio(seconds, "s")[:2],
        " and ".join(f"{np.median(one):.3g}" for one in by_measure),
        with_spread(min(by_measure, key=np.median)),
        f"{np.median(distances):.2f}",
    ]


def measure() -> dict[str, str]:
    with both_versions() as versions:
        rows = [[name, *compare(versions, call)] for name, call in cases()]
    header = ["Work", *COLUMNS, "Gains by norm and by median", "The smaller", "Errors apart"]
    return {"earlier": table(header, rows)}
