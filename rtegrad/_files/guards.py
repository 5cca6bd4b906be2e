"""What the readers of binary files share: checks of size, and one account of their failures."""

import contextlib
import math
import warnings
from collections.abc import Iterator
from typing import Any

from rtegrad._errors import InputError
from rtegrad._files.text import unreadable
from rtegrad._input.spelling import in_bytes

_SURELY_FITS = 2**27  # bytes


@contextlib.contextmanager
def reading(kind: str, remedy: str) -> Iterator[None]:
    """Turns the many errors of other libraries into one that says what is wrong with the file."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except PermissionError as error:
        raise unreadable(error) from None
    except MemoryError:
        raise InputError(
            "the memory ran out while it was read. Save only what is needed in a file of its own, "
            "or free some memory."
        ) from None
    except Exception as error:
        raise InputError(f"the file is damaged, or is not {kind}. {remedy}") from error


def require_memory(count: int, what: str, remedy: str) -> None:
    """Refuses to go on unless this many bytes are free."""
    if count <= _SURELY_FITS:
        return
    import psutil

    from rtegrad._sampling.machine import memory_available

    if count > (free := min(psutil.virtual_memory().available, memory_available())):
        raise InputError(
            f"{what} would need {in_bytes(count)} of memory, and {in_bytes(free)} is free. {remedy}"
        )


def require_small_chunks(dataset: Any) -> None:
    """HDF5 unpacks a whole chunk to give any part of it."""
    if dataset.chunks and dataset.compression:
        size = math.prod(dataset.chunks) * dataset.dtype.itemsize
        require_memory(2 * size, f"a chunk of {dataset.name}", "Save it in smaller chunks.")
