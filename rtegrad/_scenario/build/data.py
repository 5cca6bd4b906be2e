"""Finds and reads the data that a key gives, as a file or as an array."""

import contextlib
import functools
import itertools
import unicodedata
from pathlib import Path

import numpy as np

from rtegrad._errors import InputError
from rtegrad._files import nifti
from rtegrad._files.arrays import read_array
from rtegrad._files.matlab import read_matlab
from rtegrad._files.remarks import Remarks
from rtegrad._files.snirf import HOMER
from rtegrad._files.tables import reader
from rtegrad._files.tables.frame import Frame, Units
from rtegrad._input.units import METRES, SECONDS
from rtegrad._input.value_checks import Layout, check_values
from rtegrad._model.arrays import Array
from rtegrad._scenario.build.context import Context
from rtegrad._scenario.bundled import bundled_folder
from rtegrad._scenario.read.document import Document
from rtegrad._scenario.read.python_input import GivenArray
from rtegrad._scenario.schema.values import DataFile

_MOST_TILT = 0.5  # degrees
_ARRAY_READERS = {".npy": read_array, ".npz": read_array, ".mat": read_matlab}
_COEFFICIENTS = ("sigma", "reduced_sigma", "absorption")
_OTHER_FILES = {
    ".nirs": HOMER,
    ".snirf": "a SNIRF file is a recording. Give it as recording: {file: ...}, and a window here.",
    **dict.fromkeys((".xls", ".ods"), "this kind of workbook is not read. Save it as .xlsx."),
    **dict.fromkeys((".sdt", ".phu", ".phd", ".ptu"), "this file is binary. Export it as text."),
}
_UNKNOWN_FILE = "this type of file is not read. Save it as .csv, .xlsx, .npy, .npz, .mat or .nii."


def read_data(
    context: Context, key: str, given: GivenArray | DataFile, layout: Layout, signed: bool
) -> Array:
    """Checked float64 values in one of the layout's shapes."""
    array, origin = given_array(context, key, given, layout)

    def checked() -> Array:
        shape = layout.require(array.values.shape, array.values.dtype)
        values = array.values.reshape(shape)
        if layout.complex and values.dtype.kind == "c":
            if shape == layout.shapes[-1]:
                raise InputError(f"the data have shape {shape}. {layout.expectation}")
            values = np.stack([values.real, values.imag], axis=-1)
        elif layout.complex and shape != layout.shapes[-1]:
            values = np.stack([values, np.zeros_like(values)], axis=-1)
        if layout.frequencies and values.shape != layout.shapes[-1]:
            values = np.broadcast_to(values, layout.shapes[-1])
        values, shape = np.ascontiguousarray(values, dtype=float), values.shape

        def place(index: int) -> str:
            return f"at {[int(i) for i in np.unravel_index(index, shape)]}{origin}"

        check_values(values, key, signed, place, layout.expectation)
        return values

    values = context.resolved[key] = context.keep((array, layout, signed), checked)
    return values


def given_array(
    context: Context,
    key: str,
    given: GivenArray | DataFile,
    layout: Layout,
    frame: Frame | None = None,
) -> tuple[GivenArray, str]:
    """The unchecked array, and the words that say where it is from. `frame` places readings."""
    if isinstance(given, GivenArray):
        return given, ""
    is_coefficient = key.rpartition(".")[2] in _COEFFICIENTS
    frame = frame or Frame(layout, units_of(context), is_coefficient=is_coefficient)
    return _file_contents(context, key, given, frame), f" of {given.file}"


def _file_contents(context: Context, key: str, given: DataFile, frame: Frame) -> GivenArray:
    name, column, layout = given.file, given.key, frame.layout
    # An override that names a file again means what is in it now.
    override = context.document.override_of(f"{key}.file")
    find = functools.partial(find_file, context.document, key, name)
    suffix = Path(name).suffix.lower()
    try:
        if name.lower().endswith(nifti.SUFFIXES):
            if column is not None:
                raise InputError("a NIfTI file holds one array, with no name. Remove key.")
            identity = ("volume", name, override, layout.shape)
            array, geometry = context.keep(identity, lambda: _volume(find(), layout))
            _check_geometry(context, key, geometry, layout)
            return array
        if suffix in _ARRAY_READERS:
            return context.keep(
                ("array", name, column, override),
                lambda: GivenArray(_ARRAY_READERS[suffix](find(), column, layout)),
            )
        if not is_table(given):
            raise InputError(_OTHER_FILES.get(suffix, _UNKNOWN_FILE))
        with reader.expecting(layout):
            contents = table_contents(context, key, given)
            array, remarks = context.keep((contents, frame), lambda: _placed(contents, frame))
        report_remarks(context, key, name, remarks)
        return array
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def is_table(given: GivenArray | DataFile) -> bool:
    return isinstance(given, DataFile) and Path(given.file).suffix.lower() in reader.SUFFIXES


def table_contents(context: Context, key: str, given: DataFile) -> reader.Contents:
    """The file's table, which is parsed once for all of its columns."""
    is_workbook = Path(given.file).suffix.lower() in reader.WORKBOOKS  # its key may name a sheet
    sheet = given.key if is_workbook else None
    contents = context.keep(
        ("table", given.file, sheet, context.document.override_of(f"{key}.file")),
        lambda: reader.read_contents(find_file(context.document, key, given.file), sheet),
    )
    return contents if is_workbook else contents._replace(key=given.key)


def units_of(context: Context) -> Units | None:
    units = context.root.units
    return Units(METRES[units.length], SECONDS[units.time]) if units else None


def report_remarks(context: Context, key: str, name: str, remarks: Remarks) -> None:
    for note in remarks.notes:
        context.report.note(key, f"{name}: {note}")
    for warning in remarks.warnings:
        context.report.warn(key, f"{name}: {warning}")


def _placed(contents: reader.Contents, frame: Frame) -> tuple[GivenArray, Remarks]:
    values, remarks = reader.read_values(contents, frame)
    return GivenArray(values), remarks


def _volume(path: Path, layout: Layout) -> tuple[GivenArray, nifti.Geometry]:
    values, geometry = nifti.read_volume(path, layout)
    return GivenArray(values), geometry


def _check_geometry(context: Context, key: str, geometry: nifti.Geometry, layout: Layout) -> None:
    if geometry.tilt > _MOST_TILT:
        context.report.warn(
            key,
            f"the volume is tilted by {geometry.tilt:.2g} degrees in its file. Here it is turned "
            "upright about its centre, so positions from the file's coordinates are off. Resample "
            "it, or give positions along its own axes.",
        )
    units = context.root.units
    factor = geometry.metres / METRES[units.length] if units else 1
    own = np.ptp(geometry.bounds, axis=1)[np.array(geometry.cells) > 1] * factor
    ours = context.grid.extent[np.array(context.grid.cells) > 1]
    if layout.bounds and own.shape == ours.shape and not np.allclose(own, ours, rtol=1e-3, atol=0):
        sides = (" x ".join(f"{side:g}" for side in each) for each in (own, ours))
        message = "by its voxels the volume measures {}, and it is stretched to the domain's {}."
        context.report.warn(key, f"{message.format(*sides)} Check units, or leave domain out.")
    if units is None and geometry.metres != METRES["mm"]:
        unit = next(name for name, metres in METRES.items() if metres == geometry.metres)
        message = f"the file's lengths are in {unit}. Add units, to have them converted."
        context.report.note(key, message)
    corner = geometry.bounds[:, 0] * geometry.metres
    first_key, first = context.first_volume = context.first_volume or (key, corner)
    voxel = np.ptp(geometry.bounds, axis=1) / geometry.cells * geometry.metres
    if first.shape == corner.shape and (np.abs(corner - first) > voxel / 4).any():
        context.report.warn(
            key,
            f"its file puts it in another place than that of {first_key}, but the two are matched "
            "voxel by voxel. Resample one onto the other.",
        )


def require_file(context: Context, key: str, given: DataFile) -> None:
    """All that can be checked of a file while the shape that it must have is not known."""
    if context.inherited:  # it may have been read already, and be gone since
        return
    try:
        find_file(context.document, key, given.file)
    except InputError as error:
        raise InputError(f"{given.file}: {error}") from None


def find_file(document: Document, key: str, name: str) -> Path:
    from_override = document.override_of(f"{key}.file") is not None
    folders = [document.folder] + ([Path.cwd()] if from_override else [])
    folders.append(bundled_folder())  # so that a bundled scenario that was printed finds its data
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
