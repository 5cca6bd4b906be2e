"""Reads .npy and .npz files. The header is checked first, and nothing is unpickled."""

import zipfile
from pathlib import Path
from typing import IO

from numpy.lib import format as npy

from rtegrad._errors import InputError
from rtegrad._files.guards import reading
from rtegrad._input.spelling import shown, suggestion
from rtegrad._input.value_checks import Layout
from rtegrad._model.arrays import Array

_LONGEST_HEADER = 10_000


def read_array(path: Path, key: str | None, layout: Layout) -> Array:
    remedy = f"Write it with numpy.save or numpy.savez. {layout.expectation}"
    with reading("a NumPy file", remedy), path.open("rb") as file:
        is_archive = file.read(2) == b"PK"
        file.seek(0)
        if is_archive:
            return _read_member(file, key, layout)
        if key is not None:
            raise InputError("a .npy file holds one array, with no name. Remove key.")
        return _read_npy(file, layout)


def _read_member(file: IO[bytes], key: str | None, layout: Layout) -> Array:
    with zipfile.ZipFile(file) as archive:
        names = [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]
        if not names:
            raise InputError("the file holds no arrays. Write it with numpy.savez.")
        if key is None and len(names) > 1:
            raise InputError(f"the file holds several arrays. Add key: with one of {names[:20]}.")
        name = names[0] if key is None else key
        if name not in names:
            raise InputError(f"the file has no array {shown(name)}. {suggestion(name, names[:20])}")
        with archive.open(f"{name}.npy") as member:
            return _read_npy(member, layout)


def _read_npy(file: IO[bytes], layout: Layout) -> Array:
    is_first_version = npy.read_magic(file) == (1, 0)
    # NumPy reads the whole of a header before it looks at its length.
    if int.from_bytes(file.read(2 if is_first_version else 4), "little") > _LONGEST_HEADER:
        raise ValueError("the header is too long")
    file.seek(npy.MAGIC_LEN)
    read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
    shape, _, dtype = read_header(file)
    layout.require(shape, dtype)
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)
