"""Times the library's calls, one for each line of standard input.

It runs as a script, because an earlier commit has a `benchmarks` package of its own.
"""

import json
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np

import rtegrad


def cpu_seconds(
    function: str, scenario: Any, options: dict[str, Any], field: str | None, seed: int, file: str
) -> float:
    """The scenario is read inside the call, so that no work can be kept from an earlier one."""
    began = time.process_time()
    result = getattr(rtegrad, function)(scenario, threads=1, seed=seed, **options)
    seconds = time.process_time() - began
    if field:
        np.save(file, [result.arrays[field], result.arrays[f"{field}_stderr"]])
    return seconds


def main() -> None:
    if not Path(rtegrad.__file__).parents[1].samefile(sys.argv[1]):
        raise SystemExit(f"Python found {rtegrad.__file__}, and not the package in {sys.argv[1]}.")
    for line in sys.stdin:
        print(cpu_seconds(**json.loads(line)), flush=True)


if __name__ == "__main__":
    main()
