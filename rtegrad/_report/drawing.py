"""Drawing that neither heeds nor changes the user's Matplotlib settings."""

import contextlib
import importlib
import os
import sys
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from rtegrad._errors import InputError
from rtegrad._results.folder import write_summary
from rtegrad._results.result import Result

_SETTINGS_LOCK = threading.RLock()  # all threads share Matplotlib's settings


def draw(result: Result, folder: Path) -> list[Path]:
    """The result's notes, here and in its own folder, come to say which figures were left out."""
    with default_settings():
        from rtegrad._report.figures import draw_figures

        paths, notes = draw_figures(result, folder)
    if new := [note for note in dict.fromkeys(notes) if note not in result.notes]:
        result.notes.extend(new)
        if folder == result.folder:
            write_summary(folder, result)
    return paths


@contextlib.contextmanager
def default_settings() -> Iterator[None]:
    with _SETTINGS_LOCK:
        matplotlib = _matplotlib()
        defaults = matplotlib.rcParamsDefault
        with matplotlib.rc_context({key: defaults[key] for key in defaults if key != "backend"}):
            yield


def _matplotlib() -> Any:
    """Its import fails if MPLBACKEND names a backend that is missing, and files need none."""
    backend = None if "matplotlib" in sys.modules else os.environ.pop("MPLBACKEND", None)
    try:
        matplotlib = importlib.import_module("matplotlib")
    except UnicodeDecodeError:
        raise InputError("matplotlibrc: Matplotlib cannot read it. Save it as UTF-8.") from None
    finally:
        if backend is not None:
            os.environ["MPLBACKEND"] = backend
    if backend:
        with contextlib.suppress(ValueError):
            matplotlib.rcParams["backend"] = backend  # for the caller's own plots
    return matplotlib
