"""Result folders. A file appears whole or not at all."""

import contextlib
import datetime
import json
import os
import re
import time
import unicodedata
import zipfile
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

from rtegrad._errors import InputError
from rtegrad._input.spelling import shown
from rtegrad._model.arrays import Array
from rtegrad._results.placement import PLACEMENT_FILE, placement_of
from rtegrad._results.result import FORMAT_VERSION, Result
from rtegrad._scenario.resolved import SCENARIO_FILE
from rtegrad._scenario.scenario import Scenario

ARRAYS_FILE, SUMMARY_FILE = "result.npz", "summary.json"
_LARGE_JACOBIAN = 2**24  # entries
_LONGEST_NAME_BYTES = 100
_RETRY_SECONDS = (0.01, 0.03, 0.1, 0.3, 0.6, 1.0, 2.0)
# What NumPy and zipfile raise for a damaged archive.
DAMAGE = (OSError, ValueError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error, SyntaxError)


def as_path(name: str, given: Any) -> Path:
    try:
        return Path(given).expanduser()
    except (TypeError, RuntimeError):  # the second for an unknown ~user
        raise InputError(f"{name}: {shown(given)} is not a path. Give a folder's path.") from None


def new_folder(parent: str | os.PathLike[str], name: str) -> Path:
    """Make PARENT/<timestamp>_<name>, which no other run has or will get."""
    moment = datetime.datetime.now()
    try:
        Path(parent).expanduser().mkdir(parents=True, exist_ok=True)
        while True:
            stamp = f"{moment:%Y%m%d-%H%M%S}-{moment.microsecond // 1000:03d}"
            folder = Path(parent).expanduser().absolute() / f"{stamp}_{_safe(name)}"
            with contextlib.suppress(FileExistsError):
                folder.mkdir()
                return folder
            moment += datetime.timedelta(milliseconds=1)
    except (OSError, ValueError) as error:
        raise unwritable(parent, error) from None


def made_folder(given: str | os.PathLike[str]) -> Path:
    """The folder that `out` names, which may exist already."""
    folder = as_path("out", given).absolute()
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except (OSError, ValueError) as error:
        raise unwritable(folder, error) from None
    return folder


def unwritable(folder: str | os.PathLike[str], error: Exception) -> InputError:
    reason = "it is a file" if isinstance(error, FileExistsError) else _reason(error)
    return InputError(
        f"{folder}: cannot write results there: {reason}. Choose another folder with --out."
    )


def _reason(error: Exception) -> str:
    return str(getattr(error, "strerror", None) or error)


def _safe(name: str) -> str:
    text = re.sub(r"[^\w-]+", "_", unicodedata.normalize("NFC", name)).strip("_")
    try:
        os.fsencode(text)
    except UnicodeEncodeError:
        text = text.encode("ascii", "ignore").decode()
    return text.encode()[:_LONGEST_NAME_BYTES].decode(errors="ignore") or "scenario"


def write_whole(path: Path, write: Callable[[IO[bytes]], object]) -> None:
    temporary = path.with_name(f".{path.name}.part")
    try:
        with temporary.open("wb") as file:
            write(file)
            file.flush()
            os.fsync(file.fileno())
        _replace(temporary, path)
    except OSError as error:
        if error.errno is not None and error.filename is None:  # as when the disk is full
            error.filename = str(path)
        raise
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink(missing_ok=True)


def _replace(source: Path, target: Path) -> None:
    """On Windows, a virus scanner or an indexer may hold either file for a moment."""
    for pause in _RETRY_SECONDS:
        with contextlib.suppress(PermissionError):
            source.replace(target)
            return
        time.sleep(pause)
    source.replace(target)


def write_bytes(path: Path, content: bytes) -> None:
    write_whole(path, lambda file: file.write(content))


def write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    # A probe's Jacobian is gigabytes that are nearly all 0.
    is_sparse = np.size(arrays.get("jacobian_sigma", ())) > _LARGE_JACOBIAN
    write_whole(path, lambda file: (np.savez_compressed if is_sparse else np.savez)(file, **arrays))


def read_arrays(path: Path) -> dict[str, Array]:
    with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
        return {name: np.asarray(archive[name]) for name in archive.files}


def write_scenario(folder: Path, scenario: Scenario) -> None:
    if placement := placement_of(scenario):
        write_bytes(folder / PLACEMENT_FILE, json.dumps(placement).encode())
    for name, content in scenario._files().items():
        write_bytes(folder / name, content)


def write_result(folder: Path, result: Result) -> None:
    result.summary["folder"] = str(folder)
    write_arrays(folder / ARRAYS_FILE, result.arrays)
    write_summary(folder, result)


def write_summary(folder: Path, result: Result) -> None:
    write_bytes(folder / SUMMARY_FILE, summary_text(result).encode())


def summary_text(result: Result) -> str:
    return json.dumps(result.summary, indent=2, allow_nan=False) + "\n"


def read_result(folder: str | os.PathLike[str]) -> Result:
    folder = as_path("folder", folder)
    if folder.name in (ARRAYS_FILE, SUMMARY_FILE) and folder.is_file():
        folder = folder.parent
    contents = []
    for name, read in ((SUMMARY_FILE, _read_json), (ARRAYS_FILE, read_arrays)):
        path = folder / name
        if not path.is_file():
            resumable = (folder / "checkpoint.npz").is_file()
            remedy = "Finish it with: rtegrad optimize --resume FOLDER." if resumable else None
            raise InputError(f"{folder}: there is no {name}. {remedy or 'Give a result folder.'}")
        try:
            contents.append(read(path))
        except DAMAGE as error:
            raise InputError(
                f"{path}: the file is damaged ({_reason(error)}). Restore it, or run the "
                f"folder's {SCENARIO_FILE} again."
            ) from None
        check_format(path, contents[-1].get("format_version"))
    summary, arrays = contents
    return Result(arrays, summary | {"folder": str(folder.absolute())})


def _read_json(path: Path) -> dict[str, Any]:
    content = json.loads(path.read_bytes())
    if not isinstance(content, dict):
        raise ValueError("it holds no mapping")
    return content


def check_format(path: Path, found: Any) -> None:
    version = np.asarray(found)
    if version.shape or version.dtype.kind not in "iu" or version < 1:
        raise InputError(
            f"{path}: format_version: it is missing or wrong. Give rtegrad's own file."
        )
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path}: format_version: {version} is newer than {FORMAT_VERSION}, the newest that "
            "this rtegrad reads. Upgrade rtegrad."
        )
