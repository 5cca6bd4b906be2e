"""Tables of measurements, written between markers in the docs."""

import platform
import re
from pathlib import Path

import numba
import numpy as np
import psutil

DOCS = Path(__file__).resolve().parents[1] / "docs"


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def publish(page, name, text):
    """Print the text, and put it between <!-- name --> and <!-- end --> on a docs page."""
    print(f"\n{text}", flush=True)
    path = DOCS / page
    section = re.compile(rf"(<!-- {name} -->\n).*?(<!-- end -->)", re.DOTALL)
    updated, found = section.subn(lambda m: f"{m[1]}{text}\n{m[2]}", path.read_text("utf-8"))
    if found != 1:
        raise SystemExit(f"{path} has no section {name}")
    path.write_text(updated, "utf-8")


def machine():
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return (
        f"Measured on {psutil.cpu_count()} virtual or real cores of "
        f"{model[1] if model else platform.processor()}, with Python {platform.python_version()}, "
        f"NumPy {np.__version__} and Numba {numba.__version__}."
    )


def with_spread(ratios):
    """The median, with the lowest and the highest."""
    middle, low, high = (_rounded(f(ratios)) for f in (np.median, np.min, np.max))
    return f"{middle} ({low} to {high})"


def _rounded(value):
    return f"{float(f'{value:.3g}'):,.0f}" if value >= 100 else f"{value:.3g}"
