"""The formats by name. Each is imported when it is first used."""

import importlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

FORMATS = {"csv": "csv_files", "nifti": "nifti_files", "mat": "mat_file"}
OTHER_NAMES = {"nii": "nifti", "matlab": "mat"}


def writer(name: str) -> Callable[[Any, Path], list[Path]]:
    """It takes a result and a folder, and returns the files that it wrote."""
    return getattr(importlib.import_module(f"rtegrad._export.{FORMATS[name]}"), f"write_{name}")
