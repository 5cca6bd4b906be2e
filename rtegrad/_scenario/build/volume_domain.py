"""The domain of a scenario that leaves it to a NIfTI file."""

import contextlib
from dataclasses import replace
from pathlib import Path

from rtegrad._errors import InputError
from rtegrad._files import nifti
from rtegrad._input.units import METRES
from rtegrad._scenario.build.data import find_file
from rtegrad._scenario.read.document import Document
from rtegrad._scenario.schema.keys import length_unit


def with_volume_domain(document: Document) -> Document:
    tree = document.tree
    domain, medium = tree.get("domain") or {}, tree.get("medium")
    if not (isinstance(domain, dict) and isinstance(medium, dict)) or domain.get("bounds"):
        return document
    for name in sorted(medium, key=lambda name: name != "labels"):
        given, key = medium[name], f"medium.{name}"
        file = str(given.get("file") if isinstance(given, dict) else given)
        if isinstance(given, dict | Path) and file.lower().endswith(nifti.SUFFIXES):
            break
    else:
        return document
    try:
        geometry = nifti.read_geometry(find_file(document, key, file))
    except InputError as error:
        raise InputError(document.describe(key, f"{file}: {error}")) from None
    factor = 1.0
    if isinstance(units := tree.get("units"), dict):
        with contextlib.suppress(InputError):  # the schema reports it
            factor = geometry.metres / METRES[length_unit(units.get("length") or "mm")]
    bounds = [[float(f"{end * factor:.12g}") for end in ends] for ends in geometry.bounds]
    own = {"bounds": bounds, "cells": list(geometry.cells), "boundary": "vacuum"}
    given = {name: value for name, value in domain.items() if value is not None}
    return replace(document, tree=tree | {"domain": own | given})
