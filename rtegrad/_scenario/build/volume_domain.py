"""The domain of a scenario that leaves it to a NIfTI file."""

import contextlib
from dataclasses import replace
from pathlib import Path
from typing import Any

from rtegrad._errors import InputError
from rtegrad._files import nifti
from rtegrad._input.units import METRES
from rtegrad._scenario.build.data import find_file
from rtegrad._scenario.read.document import Document, Volume
from rtegrad._scenario.read.report import Fault
from rtegrad._scenario.schema.keys import Root, length_unit


def validated(document: Document, faults: list[Fault]) -> tuple[Document, Root]:
    """The document with its volume, and its keys. The tree stays as it was written."""
    tree, domain = document.tree, document.tree.get("domain") or {}
    if tree.get("recording") and isinstance(objective := tree.get("objective") or {}, dict):
        tree = tree | {"objective": {"kind": "detectors"} | objective}
    if not isinstance(domain, dict) or domain.get("bounds") is not None:
        return document, Root.model_validate(tree)
    if found := _first_volume(tree.get("medium")):
        key, file = found
        origin = (key, file, document.override_of(f"{key}.file"))
        if document.volume is None or document.volume.origin != origin:
            try:
                geometry = nifti.read_geometry(find_file(document, key, file))
            except InputError as error:
                faults.append(Fault(key, f"{file}: {error}"))
                root = Root.model_validate(tree)
                del vars(root)["domain"]  # its absence is the same fault
                return document, root
            document = replace(document, volume=Volume(origin, geometry))
    if document.volume is not None:  # it outlasts an override that replaces its file by an array
        given = {name: value for name, value in domain.items() if value is not None}
        tree = tree | {"domain": _domain(document.volume.geometry, tree.get("units")) | given}
    return document, Root.model_validate(tree)


def _first_volume(medium: Any) -> tuple[str, str] | None:
    """The key and the name of the medium's NIfTI file. The labels' comes first."""
    for name in sorted(medium if isinstance(medium, dict) else (), key="labels".__ne__):
        given = medium[name]
        file = str(given.get("file") if isinstance(given, dict) else given).strip()
        if isinstance(given, dict | Path | str) and file.lower().endswith(nifti.SUFFIXES):
            return f"medium.{name}", file
    return None


def _domain(geometry: nifti.Geometry, units: Any) -> dict[str, Any]:
    factor = 1.0
    if isinstance(units, dict):
        with contextlib.suppress(InputError):  # the schema reports it
            factor = geometry.metres / METRES[length_unit(units.get("length") or "mm")]
    bounds = [[float(f"{end * factor:.12g}") for end in ends] for ends in geometry.bounds]
    return {"bounds": bounds, "cells": list(geometry.cells), "boundary": "vacuum"}
