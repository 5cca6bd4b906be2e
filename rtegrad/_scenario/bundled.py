"""The scenarios that come with the package."""

from pathlib import Path

from rtegrad._errors import InputError
from rtegrad._input.spelling import shown, suggestion


def bundled_folder() -> Path:
    package = Path(__file__).resolve().parents[1]
    checkout = package.parent
    if (checkout / "pyproject.toml").is_file() and (checkout / "configs").is_dir():
        return checkout / "configs"
    return package / "_bundled"


def bundled_names() -> list[str]:
    return sorted(path.stem for path in bundled_folder().glob("*.yaml"))


def bundled_path(name: str) -> Path | None:
    """The file of a bundled scenario, whose name may end in `.yaml`; None if there is none."""
    stem = name.lower().removesuffix(".yaml")
    return bundled_folder() / f"{stem}.yaml" if stem in bundled_names() else None


def bundled_text(name: str) -> str:
    path = bundled_path(name)
    if path is None:
        remedy = suggestion(name, bundled_names())
        raise InputError(f"{shown(name)} is not a bundled scenario. {remedy}")
    return path.read_text(encoding="utf-8")


def bundled_summary(name: str) -> str:
    """The first comment line of the scenario's file."""
    comments = (line for line in bundled_text(name).splitlines() if line.startswith("#"))
    return next(comments, "").lstrip("#").strip()
