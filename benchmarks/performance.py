"""Measures speed and memory, and writes the tables of the docs: `make bench [PARTS="a b"]`."""

import importlib
import os
import sys

PARTS = {
    "baseline": ("against_baseline", "performance.md"),
    "mcx": ("against_mcx", "performance.md"),
    "scaling": ("scaling", "performance.md"),
    "fvm": ("against_fvm", "performance.md"),
    "dask": ("on_dask", "cluster.md"),
}


def main():
    # Idle BLAS threads spin, and would be counted as processor time.
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    from benchmarks.report import machine, publish

    if unknown := set(sys.argv[1:]) - set(PARTS):
        raise SystemExit(f"No such part: {', '.join(unknown)}. Choose from: {', '.join(PARTS)}.")
    for part in sys.argv[1:] or PARTS:
        module, page = PARTS[part]
        for name, text in importlib.import_module(f"benchmarks.{module}").measure().items():
            publish(page, name, text)
    publish("performance.md", "machine", machine())


if __name__ == "__main__":
    main()
