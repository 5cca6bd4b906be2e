"""The sweep's stored answers. `python -m benchmarks.sweep.answers` computes those that are missing.

An answer is kept under a digest of its slab, so a changed scenario never meets an old answer.
Delete answers.csv after changing `benchmarks.slab`, to compute them all again.
"""

import csv
import functools
import hashlib
from collections import defaultdict
from pathlib import Path

import numpy as np

from benchmarks.slab import QUANTITIES, Answer, Estimate, Slab, answer
from benchmarks.slab.refinement import relative_errors
from benchmarks.sweep.scenarios import COUNT, random_slab

PATH = Path(__file__).with_name("answers.csv")
HEADER = ["slab", *(name + suffix for name in QUANTITIES for suffix in ("", "_error"))]


def stored_answer(slab: Slab) -> Answer:
    rows = _stored_rows().get(_digest(slab))
    if rows is None:
        raise LookupError(f"{PATH.name} lacks this slab. Run python -m benchmarks.sweep.answers.")
    numbers = np.array(rows, complex).T.reshape(len(QUANTITIES), 2, len(slab.detectors), -1)
    return {
        name: Estimate(value if slab.frequencies else value.real, error.real)
        for name, (value, error) in zip(QUANTITIES, numbers, strict=True)
    }


def _digest(slab: Slab) -> str:
    return hashlib.sha256(repr(slab).encode()).hexdigest()[:8]


@functools.cache
def _stored_rows() -> dict[str, list[list[str]]]:
    """Each slab has a row for each detector and each of its gates or frequencies."""
    rows = defaultdict(list)
    if PATH.exists():
        for digest, *numbers in csv.reader(PATH.read_text("utf-8").splitlines()[1:]):
            rows[digest].append(numbers)
    return dict(rows)


def _rows(found: Answer) -> list[list[str]]:
    columns = []
    for value, error in (found[name] for name in QUANTITIES):
        columns += [[f"{one:.5g}" for one in value.flat], [f"{one:.2g}" for one in error.flat]]
    return [list(row) for row in zip(*columns, strict=True)]


def main() -> None:
    stored = _stored_rows()
    slabs = [random_slab(number) for number in range(COUNT)]
    digests = [_digest(slab) for slab in slabs]
    for number, (slab, digest) in enumerate(zip(slabs, digests, strict=True)):
        if digest not in stored:
            found = answer(slab)
            stored[digest] = _rows(found)
            print(f"{number}: errors up to {relative_errors(slab, found).max():.2%}", flush=True)
        # The file is written each time, so that a stopped run loses nothing.
        rows = [HEADER, *([one, *row] for one in digests for row in stored.get(one, []))]
        PATH.write_text("".join(",".join(row) + "\n" for row in rows), "utf-8")


if __name__ == "__main__":
    main()
