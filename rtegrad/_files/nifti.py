"""Reads NIfTI volumes, turned so that their axes run along x, y and z (right, front and up)."""

import contextlib
import gzip
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rtegrad._errors import InputError
from rtegrad._files.guards import reading
from rtegrad._input import limits
from rtegrad._input.value_checks import Layout
from rtegrad._model.arrays import Array

SUFFIXES = (".nii", ".nii.gz")
_GZIP = b"\x1f\x8b"
_SECOND_VERSION = ((540).to_bytes(4, "little"), (540).to_bytes(4, "big"))  # its header's size
_METRES = {1: 1.0, 2: 1e-3, 3: 1e-6}  # by the header's code; a file with none is in millimetres


class Geometry(NamedTuple):
    cells: tuple[int, ...]
    bounds: Array  # in the file's unit
    metres: float  # in that unit
    tilt: float  # of the volume's axes against the file's x, y and z, in degrees


def read_geometry(path: Path) -> Geometry:
    with _opened(path) as (image, _):
        return _geometry(image)[0]


def read_volume(path: Path, layout: Layout) -> tuple[Array, Geometry]:
    with _opened(path) as (image, file):
        from nibabel.orientations import apply_orientation

        geometry, turn = _geometry(image)
        flat = tuple(count for count in geometry.cells if count > 1)
        cells = layout.shape if flat == tuple(n for n in layout.shape if n > 1) else geometry.cells
        layout.require(cells, image.get_data_dtype())
        values = np.asanyarray(image.dataobj).reshape((*image.shape, 1, 1)[:3])
        while file.read(2**20):  # gzip checks its sum only at the end
            pass
        return np.ascontiguousarray(apply_orientation(values, turn)).reshape(cells), geometry


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[tuple[Any, Any]]:
    """The image and its file. The contents, not the name, say whether it is compressed."""
    import nibabel

    logger = logging.getLogger("nibabel.global")
    was_disabled, logger.disabled = logger.disabled, True
    try:
        with reading("a NIfTI file", "Write it again."), path.open("rb") as stored:
            file: Any = gzip.GzipFile(fileobj=stored) if stored.peek(2)[:2] == _GZIP else stored
            kind = nibabel.Nifti2Image if file.read(4) in _SECOND_VERSION else nibabel.Nifti1Image
            file.seek(0)
            yield kind.from_file_map(kind.make_file_map({"image": file}), mmap=False), file
    finally:
        logger.disabled = was_disabled


def _geometry(image: Any) -> tuple[Geometry, Array]:
    """Also how to turn the file's array."""
    from nibabel.orientations import inv_ornt_aff, io_orientation

    header, shape = image.header, (*image.shape, 1, 1)[:3]
    if np.prod(image.shape[3:]) != 1 or np.prod(shape, dtype=float) > limits.CELLS:
        raise InputError(
            f"the file has shape {image.shape}. Give one volume of at most {limits.CELLS:,} cells."
        )
    affine = image.affine
    if not (header["sform_code"] or header["qform_code"]):  # nibabel would guess at a flip
        affine = np.diag([*(*header.get_zooms(), 1, 1)[:3], 1.0])
    turn = io_orientation(affine)
    affine = affine @ inv_ornt_aff(turn, shape)
    cells = np.array(shape)[np.argsort(turn[:, 0])]
    # The header is single precision, in which 0.1 is not round.
    spacing = np.array([float(f"{size:.7g}") for size in np.linalg.norm(affine[:3, :3], axis=0)])
    tilt = float(np.degrees(np.arccos(np.clip(np.diag(affine)[:3] / spacing, -1, 1))).max())
    centre = affine[:3, :3] @ ((cells - 1) / 2) + affine[:3, 3]
    low = np.round(centre / spacing - cells / 2, 4) * spacing
    kept = slice(min(len(image.shape), 3) if (cells[len(image.shape) :] == 1).all() else 3)
    bounds = np.stack([low, low + cells * spacing], axis=1)[kept]
    metres = _METRES.get(int(header["xyzt_units"]) % 8, _METRES[2])
    return Geometry(tuple(cells[kept].tolist()), bounds, metres, tilt), turn
