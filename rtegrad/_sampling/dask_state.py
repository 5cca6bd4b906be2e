"""Importing Dask, and undoing what it does to the process that uses it."""

import contextlib
import importlib
import logging
import os
from collections.abc import Iterator
from typing import Any

from rtegrad._errors import InputError

_NOISY = ("distributed", "asyncio", "tornado")


def import_distributed() -> Any:
    try:
        with _loggers_kept():
            return importlib.import_module("distributed")
    except ImportError:
        raise InputError(
            "workers, scheduler: these need Dask, which is not installed. Install the extra "
            "rtegrad[dask], as in: pip install '.[dask]'. Or leave them out, to use threads."
        ) from None


@contextlib.contextmanager
def quiet_dask() -> Iterator[None]:
    """Dask logs tracebacks for faults that reach the user as our own errors."""
    loggers = [logging.getLogger(name) for name in _NOISY]
    with _loggers_kept():
        for logger in loggers:
            logger.setLevel(logging.CRITICAL + 1)
        yield


@contextlib.contextmanager
def environment_kept() -> Iterator[None]:
    """Dask sets its workers' variables, such as OMP_NUM_THREADS, in the parent process."""
    found = dict(os.environ)
    try:
        yield
    finally:
        for name in os.environ.keys() - found.keys():
            del os.environ[name]
        os.environ.update(found.items() - os.environ.items())


@contextlib.contextmanager
def _loggers_kept() -> Iterator[None]:
    found = [
        (logger, logger.level, logger.propagate, list(logger.handlers))
        for name, logger in list(logging.root.manager.loggerDict.items())
        if isinstance(logger, logging.Logger) and name.partition(".")[0] in (*_NOISY, "bokeh")
    ]
    try:
        yield
    finally:
        for logger, level, propagate, handlers in found:
            logger.setLevel(level)
            logger.propagate, logger.handlers = propagate, handlers
