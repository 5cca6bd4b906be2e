"""Reads a numeric array from a MATLAB file, of version 7.3 or older, indexed as in MATLAB."""

import io
import math
import struct
import zlib
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from rtegrad._errors import InputError
from rtegrad._files.guards import reading, require_memory, require_small_chunks
from rtegrad._input.spelling import shown, suggestion
from rtegrad._input.value_checks import Layout
from rtegrad._model.arrays import Array

_NUMERIC = ("double", "single", "logical", "int", "uint")
# Of the format that versions 5 to 7 share.
_HEADER, _COMPRESSED = 128, 15
_STRUCTS, _OPAQUE, _NUMBERS = (2, 3), 17, range(6, 16)
_SMALL = 2**24  # bytes of a struct that may be read only to list its fields


class _Variable(NamedTuple):
    kind: int
    shape: tuple[int, ...]
    size: int  # in bytes, unpacked
    start: int  # in the file
    stop: int


def read_matlab(path: Path, key: str | None, layout: Layout) -> Array:
    """`key` is a variable, or a field of a struct, as in cfg.vol. No other variable is read."""
    import h5py

    with reading("a MATLAB file", "Save it again with -v7 or -v7.3."):
        if h5py.is_hdf5(path):
            with h5py.File(path, "r") as file:
                arrays = _hdf5_arrays(file)
                return _values(arrays[_chosen(list(arrays), key)], layout)
        with path.open("rb") as stored:
            read = _version_4 if 0 in stored.peek(4)[:4] else _version_5
            return _values(read(stored, key, layout), layout)


def _chosen(names: list[str], key: str | None) -> str:
    if not names:
        raise InputError("the file holds no full numeric array. Save one in it.")
    if key is None and len(names) > 1:
        raise InputError(f"the file holds several arrays. Add key: with one of {names[:20]}.")
    if key is not None and key not in names:
        raise InputError(
            f"the file has no numeric array {shown(key)}. {suggestion(key, names[:20])}"
        )
    return key or names[0]


def _fitted(shape: tuple[int, ...], dtype: np.dtype, layout: Layout) -> tuple[int, ...]:
    """The shape to read an array as. MATLAB drops its trailing ones."""
    return layout.require((*shape, *[1] * (len(layout.shape) - len(shape))), dtype)


def _values(array: Any, layout: Layout) -> Array:
    stored = not isinstance(array, np.ndarray)  # HDF5 holds the axes in reverse
    shape, paired = array.shape[::-1] if stored else array.shape, array.dtype.names is not None
    shape = _fitted(shape, np.dtype(complex) if paired else array.dtype, layout)
    if stored:
        require_small_chunks(array)
    values = array[()].T if stored else array
    return (values["real"] + 1j * values["imag"] if paired else values).reshape(shape).copy()


def _version_4(file: IO[bytes], key: str | None, layout: Layout) -> Array:
    from scipy.io import loadmat, whosmat

    listed = whosmat(file)
    shapes = {name: shape for name, shape, kind in listed if kind == "double" and math.prod(shape)}
    name = _chosen(list(shapes), key)
    _fitted(shapes[name], np.dtype(float), layout)
    return loadmat(file, variable_names=[name])[name]


def _version_5(file: IO[bytes], key: str | None, layout: Layout) -> Array:
    variables = _variables(file)
    names = [name for name, own in variables.items() if own.kind in _NUMBERS and all(own.shape)]
    structs = [name for name, own in variables.items() if own.kind in _STRUCTS]
    wanted = (key or "").partition(".")[0]
    fields = _arrays_in(file, wanted, variables[wanted]) if wanted in structs else {}
    if key in fields:
        return fields[key]
    for name in structs if key not in names else ():
        # A large struct is not read to find its fields' names, unless it is all that there is.
        if variables[name].size <= _SMALL or (not names and len(structs) == 1) or name == wanted:
            fields = fields if name == wanted else _arrays_in(file, name, variables[name])
            names += fields
        else:
            names.append(f"{name}.FIELD")
    name = _chosen(names, key)
    variable = variables[top := name.partition(".")[0]]
    if name == top:
        _fitted(variable.shape, np.dtype(float), layout)
    arrays = fields if name in fields else _arrays_in(file, top, variable)
    return arrays[_chosen(list(arrays), key)]


def _variables(file: IO[bytes]) -> dict[str, _Variable]:
    """Read from the tags alone. SciPy does not tell how large a struct is before it reads it."""
    order = {b"IM": "<", b"MI": ">"}[file.read(_HEADER)[-2:]]
    variables, start, end = {}, _HEADER, file.seek(0, io.SEEK_END)
    while start < end:
        file.seek(start)
        top = file.read(2**12)
        kind, stored = struct.unpack_from(f"{order}II", top)
        if (stop := start + 8 + stored) > end:
            raise EOFError
        top = zlib.decompressobj().decompress(top[8:], 2**10) if kind == _COMPRESSED else top
        size, flags = struct.unpack_from(f"{order}4xI8xI", top)
        if flags & 0xFF != _OPAQUE:  # a string or a table, which has no dimensions
            sides, after = _element(top, 24, order)
            shape = tuple(np.frombuffer(sides, f"{order}i4").tolist())
            if name := _element(top, after, order)[0].decode("latin-1"):
                variables[name] = _Variable(flags & 0xFF, shape, size, start, stop)
        start = stop
    return variables


def _element(raw: bytes, start: int, order: str) -> tuple[bytes, int]:
    """The data of the element that begins there, and where the next one begins."""
    kind, size = struct.unpack_from(f"{order}II", raw, start)
    if kind >> 16:  # up to four bytes are packed into the tag
        return raw[start + 4 : start + 4 + (kind >> 16)], start + 8
    return raw[start + 8 : start + 8 + size], start + 8 + size + -size % 8


def _arrays_in(file: IO[bytes], name: str, variable: _Variable) -> dict[str, Array]:
    """The variable if it is numeric, or else the numeric fields within it."""
    from scipy.io import loadmat

    remedy = "Save the array as a variable of its own, or save the file with -v7.3."
    require_memory(3 * variable.size, f"reading {shown(name)}", remedy)
    file.seek(0)
    header = file.read(_HEADER)
    file.seek(variable.start)
    alone = io.BytesIO(header + file.read(variable.stop - variable.start))
    arrays, pending = {}, [(name, loadmat(alone)[name])]
    for path, value in pending:
        if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
            pending += [(f"{path}.{field}", value[field].item()) for field in value.dtype.names]
        elif isinstance(value, np.ndarray) and value.dtype.kind in "biufc" and value.size:
            arrays[path] = value
    return arrays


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
