"""A result's fields as NIfTI volumes, laid out as the volume that came in, if one did."""

import gzip
import math
from functools import partial
from pathlib import Path
from typing import IO, Any

import nibabel
import numpy as np
from nibabel.affines import from_matvec
from nibabel.orientations import apply_orientation, inv_ornt_aff, io_orientation, ornt_transform

from rtegrad._export.fields import Field, fields_of, parts_of
from rtegrad._input.units import METRES
from rtegrad._model.arrays import Array
from rtegrad._results.folder import write_whole
from rtegrad._results.result import Result

_UPRIGHT = np.array([[0, 1], [1, 1], [2, 1]])
_SCANNER, _MILLIMETRES = 1, 2  # the header's codes
_LONGEST_AXIS = 2**15 - 1  # in the first version of the format


def write_nifti(result: Result, folder: Path) -> list[Path]:
    placement, paths = result.summary.get("nifti") or _placement_of_box(result), []
    for field in fields_of(result):
        for part, values in parts_of(field.values).items():
            name = field.name if part == "value" else f"{field.name}_{part}"
            paths.append(folder / f"{name}.nii.gz")
            write_whole(paths[-1], partial(_write, _image(field, values, placement)))
    return paths


def _placement_of_box(result: Result) -> dict[str, Any]:
    """In millimetres if the unit is known, as viewers assume those whatever a header says."""
    units, cells = result.summary.get("units"), result.sigma.shape
    bounds = result.bounds * (METRES[units["length"]] / METRES["mm"] if units else 1)
    spacing, axes = np.ptp(bounds, axis=1) / cells, np.arange(len(cells))
    affine = np.diag([*[spacing.min()] * 3, 1])
    affine[axes, axes], affine[axes, 3] = spacing, bounds[:, 0] + spacing / 2
    unit = _MILLIMETRES if units else 0
    return {"shape": cells, "affine": affine, "space_code": _SCANNER, "unit_code": unit}


def _image(field: Field, values: Array, placement: dict[str, Any]) -> Any:
    shape, affine = (*placement["shape"], 1, 1)[:3], np.array(placement["affine"])
    turn = io_orientation(affine)
    affine = affine @ inv_ornt_aff(turn, shape)
    upright = np.array(shape)[np.argsort(turn[:, 0])]

    # A coarse Jacobian's blocks start at the low corner of the upright volume.
    block = np.where(upright > 1, field.coarsen, 1)
    affine = affine @ from_matvec(np.diag(block * 1.0), (block - 1) / 2)
    blocks = tuple(-(-upright // block))
    count = math.prod(values.shape[: len(field.leading)])
    volumes = np.moveaxis(values.reshape(count, *blocks), 0, -1)

    back = ornt_transform(_UPRIGHT, turn)
    volumes, affine = apply_orientation(volumes, back), affine @ inv_ornt_aff(back, blocks)
    if count == 1:
        volumes = volumes.reshape(volumes.shape[: len(placement["shape"])])
    kind = nibabel.Nifti2Image if max(volumes.shape) > _LONGEST_AXIS else nibabel.Nifti1Image
    image = kind(volumes, affine, dtype=volumes.dtype)
    image.set_sform(affine, placement["space_code"])
    image.set_qform(affine, placement["space_code"])
    image.header["xyzt_units"] = placement["unit_code"]
    if field.name == "labels":
        image.header.set_intent("label")
    return image


def _write(image: Any, file: IO[bytes]) -> None:
    with gzip.GzipFile("", "wb", compresslevel=1, fileobj=file, mtime=0) as compressed:
        image.to_stream(compressed)
