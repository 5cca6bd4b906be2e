"""Reads a numeric array from a MATLAB file, of version 7.3 or older, indexed as in MATLAB."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from rtegrad._errors import InputError
from rtegrad._input.spelling import shown, suggestion
from rtegrad._input.value_checks import Layout
from rtegrad._model.arrays import Array

_NUMERIC = ("double", "single", "logical", "int", "uint")


def read_matlab(path: Path, key: str | None, layout: Layout) -> Array:
    """`key` is a variable, or a field of a struct, as in cfg.vol."""
    import h5py

    try:
        with warnings.catch_warnings(action="ignore"):
            if not h5py.is_hdf5(path):
                return _chosen(_old_arrays(path), key, layout)
            with h5py.File(path, "r") as file:
                return _chosen(_hdf5_arrays(file), key, layout)
    except InputError:
        raise
    except Exception as error:  # SciPy and HDF5 have many errors of their own
        message = "the file is damaged, or is not a MATLAB file. Save it again with -v7 or -v7.3."
        raise InputError(message) from error


def _chosen(arrays: dict[str, Any], key: str | None, layout: Layout) -> Array:
    names = list(arrays)[:20]
    if not arrays:
        raise InputError("the file holds no full numeric array. Save one in it.")
    if key is None and len(arrays) > 1:
        raise InputError(f"the file holds several arrays. Add key: with one of {names}.")
    if key is not None and key not in arrays:
        raise InputError(f"the file has no numeric array {shown(key)}. {suggestion(key, names)}")
    array = arrays[key or names[0]]
    stored = not isinstance(array, np.ndarray)  # HDF5 holds the axes in reverse
    shape, paired = array.shape[::-1] if stored else array.shape, array.dtype.names is not None
    padded = (*shape, *[1] * (len(layout.shape) - len(shape)))  # MATLAB drops trailing ones
    shape = layout.require(padded, np.dtype(complex) if paired else array.dtype)
    values = array[()].T if stored else array
    return (values["real"] + 1j * values["imag"] if paired else values).reshape(shape).copy()


def _old_arrays(path: Path) -> dict[str, Any]:
    from scipy.io import loadmat

    arrays, pending = {}, list(loadmat(path).items())
    for name, value in pending:
        if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
            pending += [(f"{name}.{field}", value[field].item()) for field in value.dtype.names]
        elif isinstance(value, np.ndarray) and value.dtype.kind in "biufc" and name[0] != "_":
            arrays[name] = value
    return {name: value for name, value in arrays.items() if value.size}


def _hdf5_arrays(file: Any) -> dict[str, Any]:
    arrays = {}

    def note(name: str, item: Any) -> None:
        kind = item.attrs.get("MATLAB_class", b"double")
        numeric = (kind.decode() if isinstance(kind, bytes) else kind).startswith(_NUMERIC)
        sparse = "MATLAB_sparse" in item.parent.attrs
        # An empty array is stored as its shape, and a struct array's field as references.
        full = hasattr(item, "dtype") and not (item.dtype.hasobject or "MATLAB_empty" in item.attrs)
        if full and numeric and not sparse and not name.startswith("#"):
            arrays[name.replace("/", ".")] = item

    file.visititems(note)
    return arrays
