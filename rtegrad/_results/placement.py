"""Where the NIfTI volume that a scenario was given lies, kept so that exports can lie over it."""

import contextlib
import json
from typing import Any

import numpy as np

from rtegrad._errors import InputError
from rtegrad._files import nifti
from rtegrad._scenario.build.data import find_file
from rtegrad._scenario.read.document import Document
from rtegrad._scenario.resolved import SCENARIO_FILE
from rtegrad._scenario.scenario import Scenario

# A stored scenario holds its volumes as .npy files, so a run of it learns their place from this.
PLACEMENT_FILE = "nifti.json"


def placement_of(scenario: Scenario) -> dict[str, Any] | None:
    """The header's entries, with the `cells` and `bounds` of the grid that they were given for."""
    if "_placement" not in vars(scenario):
        grid, document = scenario._problem.grid, scenario._document
        box = {"cells": list(grid.cells), "bounds": np.array(grid.bounds, float).tolist()}
        header = _given_header(document, grid.cells) or _stored_header(document, box)
        vars(scenario)["_placement"] = header and header | box
    return vars(scenario)["_placement"]


def _given_header(document: Document, cells: tuple[int, ...]) -> dict[str, Any] | None:
    for key, name in _volumes(document):
        with contextlib.suppress(InputError), nifti._opened(find_file(document, key, name)) as file:
            image, header = file[0], file[0].header
            upright = nifti._geometry(image)[0].cells
            if [n for n in upright if n > 1] != [n for n in cells if n > 1]:
                continue
            space = int(header["sform_code"] or header["qform_code"])
            affine = image.affine if space else np.diag([*(*header.get_zooms(), 1, 1)[:3], 1.0])
            return {
                "shape": list(image.shape[:3]),
                "affine": affine.tolist(),
                "space_code": space,
                "unit_code": int(header["xyzt_units"]) % 8,
            }
    return None


def _volumes(document: Document) -> list[tuple[str, str]]:
    """The keys and names of the medium's and the truth's NIfTI files. The domain's comes first."""
    found = [] if document.volume is None else [tuple(map(str, document.volume.origin[:2]))]
    for part in ("medium", "truth"):
        section = document.tree.get(part)
        for key in sorted(section if isinstance(section, dict) else (), key="labels".__ne__):
            given = document.tree[part][key]
            found.append(
                (f"{part}.{key}", str(given.get("file") if type(given) is dict else given))
            )
    return [(key, name.strip()) for key, name in found if _is_nifti(name)]


def _is_nifti(name: str) -> bool:
    return name.strip().lower().endswith(nifti.SUFFIXES)


def _stored_header(document: Document, box: dict[str, Any]) -> dict[str, Any] | None:
    if document.file is None or not document.file.endswith(SCENARIO_FILE):
        return None
    with contextlib.suppress(OSError, ValueError):
        stored = json.loads((document.folder / PLACEMENT_FILE).read_bytes())
        if isinstance(stored, dict) and stored | box == stored:
            return stored
    return None
