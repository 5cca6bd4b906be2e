"""The one place where a file's bytes become text."""

import codecs
import re
from pathlib import Path
from typing import NamedTuple

from rtegrad._errors import InputError

_STRAY_BYTE = re.compile(r"[\udc80-\udcff]")


class Decoded(NamedTuple):
    text: str
    guessed: bool  # some bytes were not Unicode, and were taken for Windows-1252


def read_text(path: Path, limit: int, remedy: str) -> Decoded:
    """The text of a file of at most `limit` bytes; `remedy` is the advice for a larger one."""
    try:
        with path.open("rb") as file:
            raw = file.read(limit + 1)
    except OSError as error:
        raise unreadable(error) from None
    if len(raw) > limit:
        raise InputError(f"the file is larger than the limit of {limit // 2**20} MB. {remedy}")
    return decode(raw)


def unreadable(error: OSError) -> InputError:
    return InputError(f"the file cannot be read ({error.strerror}). Check its permissions.")


def decode(raw: bytes) -> Decoded:
    """Text with Unix line ends, from UTF-8, UTF-16, UTF-32 or Windows-1252."""
    try:
        text, guessed = raw.decode(_wide_encoding(raw) or "utf-8"), False
    except UnicodeDecodeError:
        text, guessed = _with_code_page(raw), True
    if "\0" in text:
        raise InputError("the file is not text, or is damaged. Save it as plain UTF-8 text.")
    text = text.replace("\ufeff", "").replace("\u200b", "").removesuffix("\x1a")
    return Decoded(re.sub(r"\r{1,2}\n|\r", "\n", text), guessed)


def _with_code_page(raw: bytes) -> str:
    """Windows-1252 throughout, or only for the stray bytes of a file that is mostly UTF-8."""
    text = raw.decode("utf-8", errors="surrogateescape")
    strays = len(_STRAY_BYTE.findall(text))
    valid = len(text) - len(text.encode("ascii", errors="ignore")) - strays
    if strays > valid and not raw.startswith(codecs.BOM_UTF8):
        return raw.decode("cp1252", errors="replace")
    return _STRAY_BYTE.sub(
        lambda stray: stray[0].encode(errors="surrogateescape").decode("cp1252", "replace"), text
    )


def _wide_encoding(raw: bytes) -> str | None:
    # UTF-32 comes first because its little-endian mark begins with that of UTF-16.
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    start = raw[:200]
    if start.count(0) > len(start) / 4:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    return None
