"""Measures speed and memory, and writes the tables of the docs: `make bench [PARTS="a b"]`."""

import importlib
import os
import subprocess
import sys

PARTS = {
    "baseline": ("against_baseline", "performance.md"),
    "mcx": ("against_mcx", "performance.md"),
    "tissue": ("against_mcx_tissue", "performance.md"),
    "mmc": ("against_mmc", "performance.md"),
    "mcml": ("against_mcml", "performance.md"),
    "earlier": ("earlier.tissue", "performance.md"),
    "earlier-head": ("earlier.head", "performance.md"),
    "earlier-start": ("earlier.first_runs", "performance.md"),
    "earlier-paper": ("earlier.paper_problems", "performance.md"),
    "jacobians": ("jacobians", "performance.md"),
    "fits": ("fits", "fitting.md"),
    "solus": ("solus", "fitting.md"),
    "biases": ("reciprocal_biases", "jacobian.md"),
    "auto": ("auto", "performance.md"),
    "threads": ("threads", "performance.md"),
    "start": ("start", "performance.md"),
    "tables": ("tables", "performance.md"),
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
    if len(sys.argv) != 2:
        # A process for each, so that none counts the memory that another left behind.
        for part in sys.argv[1:] or PARTS:
            subprocess.run([sys.executable, "-m", "benchmarks.performance", part], check=True)
        return
    module, page = PARTS[sys.argv[1]]
    for name, text in importlib.import_module(f"benchmarks.{module}").measure().items():
        publish(page, name, text)
    publish("performance.md", "machine", machine())


if __name__ == "__main__":
    main()
