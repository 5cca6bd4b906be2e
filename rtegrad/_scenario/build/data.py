"""Finds and reads the data that a key gives, as a file or as an array."""

import contextlib
import functools
import itertools
import unicodedata
from pathlib import Path

import numpy as np

from rtegrad._errors import InputError
from rtegrad._files.arrays import read_array
from rtegrad._files.table_layouts import read_table
from rtegrad._files.text import read_text
from rtegrad._input import limits
from rtegrad._input.value_checks import Layout, check_values
from rtegrad._model.arrays import Array
from rtegrad._scenario.build.context import Context
from rtegrad._scenario.read.python_input import GivenArray
from rtegrad._scenario.schema.values import DataFile

_ARRAY_SUFFIXES = (".npy", ".npz")
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")


def read_data(
    context: Context, key: str, given: GivenArray | DataFile, layout: Layout, signed: bool
) -> Array:
    """Checked float64 values in one of the layout's shapes."""
    if isinstance(given, GivenArray):
        array, origin = given, ""
    else:
        array, origin = _file_contents(context, key, given, layout), f" of {given.file}"

    def checked() -> Array:
        shape = layout.require(array.values.shape, array.values.dtype)
        values = np.ascontiguousarray(array.values.reshape(shape), dtype=float)

        def place(index: int) -> str:
            return f"at {[int(i) for i in np.unravel_index(index, shape)]}{origin}"

        check_values(values, key, signed, place, layout.expectation)
        return values

    values = context.resolved[key] = context.keep((array, layout, signed), checked)
    return values


def _file_contents(context: Context, key: str, given: DataFile, layout: Layout) -> GivenArray:
    name, column = given.file, given.key
    # An override that names a file again means what is in it now.
    override = context.document.override_of(f"{key}.file")
    find = functools.partial(_find, context, key, name)
    suffix = Path(name).suffix.lower()
    try:
        if suffix in _ARRAY_SUFFIXES:
            return context.keep(
                ("array", name, column, override),
                lambda: GivenArray(read_array(find(), column, layout)),
            )
        if suffix not in _TABLE_SUFFIXES:
            raise InputError("this type of file is not read. Save it as .csv, .npy or .npz.")
        text = context.keep(
            ("text", name, override),
            lambda: read_text(find(), limits.TABLE_BYTES, "Save it as .npy.").text,
        )
        return context.keep(
            ("table", text, column, layout), lambda: GivenArray(read_table(text, column, layout))
        )
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def require_file(context: Context, key: str, given: DataFile) -> None:
    """All that can be checked of a file while the shape that it must have is not known."""
    if context.inherited:  # it may have been read already, and be gone since
        return
    try:
        _find(context, key, given.file)
    except InputError as error:
        raise InputError(f"{given.file}: {error}") from None


def _find(context: Context, key: str, name: str) -> Path:
    from_override = context.document.override_of(f"{key}.file") is not None
    folders = [context.document.folder] + ([Path.cwd()] if from_override else [])
    # Windows writes backslashes, and macOS stores an accent apart from its letter.
    forward = name.replace("\\", "/")
    spellings = [name, *(unicodedata.normalize(form, forward) for form in ("NFC", "NFD"))]
    for folder, spelling in itertools.product(folders, spellings):
        with contextlib.suppress(OSError, RuntimeError, ValueError):
            path = folder / Path(spelling).expanduser()
            if path.is_file():
                return path
    start = "" if Path(name).is_absolute() else f" Relative paths start at {folders[0]}."
    raise InputError(f"no such file. Check the path.{start}")
