"""Time and memory. A machine may be noisy, so rivals are timed in turn and compared by ratios."""

import json
import os
import subprocess
import sys
import tempfile
import time
from typing import Any, NamedTuple

REPEATS = 5


class Timed(NamedTuple):
    result: Any
    seconds: float
    cpu_seconds: float


def timed(function, *arguments, **options):
    wall, cpu = time.perf_counter(), time.process_time()
    result = function(*arguments, **options)
    return Timed(result, time.perf_counter() - wall, time.process_time() - cpu)


class Process(NamedTuple):
    summary: dict | None
    seconds: float
    megabytes: float  # at the peak
    cpu_seconds: float


# Linux starts a child's peak memory at its parent's size, so a small process must stand between.
_MEASURE = """
import json, resource, subprocess, sys, time
began = time.perf_counter()
output = subprocess.run(sys.argv[1:], check=True, stdout=subprocess.PIPE, text=True).stdout
used = resource.getrusage(resource.RUSAGE_CHILDREN)
cpu_seconds = used.ru_utime + used.ru_stime
print(json.dumps([output, time.perf_counter() - began, used.ru_maxrss, cpu_seconds]))
"""


def whole_process(line, **environment):
    """Run an rtegrad command line in an empty folder."""
    command = [sys.executable, "-c", _MEASURE, sys.executable, "-m", "rtegrad", *line.split()]
    with tempfile.TemporaryDirectory() as folder:
        done = subprocess.run(
            command, cwd=folder, env=os.environ | environment, capture_output=True, text=True
        )
    if done.returncode:
        raise SystemExit(done.stderr)
    output, seconds, peak, cpu_seconds = json.loads(done.stdout)
    summary = json.loads(output) if "--json" in line else None
    megabytes = peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024)
    return Process(summary, seconds, megabytes, cpu_seconds)
