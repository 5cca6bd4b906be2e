"""Splits a table's text into lines and entries, a block at a time, so that memory stays small."""

import csv
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from rtegrad._errors import InputError
from rtegrad._input import limits
from rtegrad._input.spelling import MINUS_SIGNS, shown

_NUMBER_LIKE = re.compile(r"(?i)[+-]?[.,]?\d[\d.,_]*(?:[ed][+-]?\d+)?")
_NO_VALUE = re.compile(r"(?i)|[-?.]+|[+-]?(?:nan|inf|infinity)|n/?a|null|none|#.*")
_COMMENT = re.compile(r"\"?(?:#(?!N/A|DIV/0|VALUE!|NUM!|REF!|NAME\?|NULL!)|%|//)")
_NOT_CONTENT = re.compile(r'"?sep=."?|```\w*')
_GROUPING = re.compile("(?<=\\d)[ '\u2019\xa0\u202f\u2009](?=\\d{3}(?!\\d))")
_PLAIN_LINE = re.compile(r"[-+.,;\t\deE]*")
_FULL_WIDTH = {code + 0xFEE0: chr(code) for code in range(0x21, 0x7F)}
_PLAIN_CHARACTERS = _FULL_WIDTH | MINUS_SIGNS
_BLOCK = 2**18  # characters
_SAMPLE = 200  # lines that decide the separator and the width


class Line(NamedTuple):
    number: int
    text: str


def plain(text: str) -> str:
    """The text with ASCII in place of full-width characters and typographic minus signs."""
    return text if text.isascii() else text.translate(_PLAIN_CHARACTERS)


def is_number(entry: str) -> bool:
    return bool(_NUMBER_LIKE.fullmatch(entry))


def has_no_value(entry: str) -> bool:
    """Whether it is empty, a mark for a missing value, or infinite."""
    return bool(_NO_VALUE.fullmatch(entry))


def comment_in(line: str) -> str | None:
    """What follows the mark, if the line is a comment."""
    mark = _COMMENT.match(line.strip())
    return line.strip()[mark.end() :] if mark else None


def content_of(line: str) -> str:
    """The line without a comment at its end, or nothing if it holds no entries."""
    bare = line.strip()
    if not bare.strip(' \t\xa0,;|"') or _COMMENT.match(bare) or _NOT_CONTENT.fullmatch(bare):
        return ""
    before, mark, after = line.partition(" # ")
    return before if mark and not re.match(r"\s*[,;\t|]", after) else line


def blocks(text: str, start: int = 0, number: int = 1) -> Iterator[Line]:
    """Runs of whole lines from the character `start` on, each with its first line's number."""
    while start < len(text):
        end = text.find("\n", start + _BLOCK) + 1 or len(text)
        yield Line(number, text[start:end].removesuffix("\n"))
        start, number = end, number + text.count("\n", start, end)


def lines_of(runs: Iterable[Line]) -> Iterator[Line]:
    for first, text in runs:
        for number, line in enumerate(text.split("\n"), start=first):
            yield Line(number, line)


def last_lines(text: str, first_number: int) -> list[Line]:
    """A sample of the lines with entries, from the end, where there are no titles."""
    sample: list[Line] = []
    end, number, size = len(text), first_number + text.count("\n"), 0
    while end >= 0 and len(sample) < _SAMPLE and (size < _BLOCK or len(sample) < 5):
        start = text.rfind("\n", 0, end) + 1
        if content := content_of(text[start:end]):
            sample.append(Line(number, content))
            size += len(content)
        end, number = start - 1, number - 1
    return sample[::-1]


def separator_of(sample: list[Line]) -> str:
    """The mark between entries. A space stands for any run of spaces and tabs."""
    bare = [re.sub(r'"[^"]*"', "0", line.text).strip(" ") for line in sample]
    bare = [
        line for line in bare if not re.search(r"[a-cf-zA-CF-Z]|(?<![\d.,])[deDE]", line)
    ] or bare
    clues = {";": ";", "|": r"\|", "\t": r"(?<!,)\t", " ": r"\d +[-+.]?\d", ",": ","}
    for separator, clue in clues.items():
        if 2 * sum(bool(re.search(clue, line.strip())) for line in bare) >= max(len(bare), 1):
            return separator
    # One column, though perhaps with a separator at the end of some lines.
    return ";" if any(line.endswith(";") for line in bare) else "\t"


def split(line: Line, separator: str) -> list[str]:
    """The line's entries, without their quotes, and without spaces between thousands."""
    number, text = line
    if separator == " ":
        text = re.sub(r"[ \t]+", " ", text).strip()
    if text.count(separator) > limits.TABLE_COLUMNS:
        raise InputError(
            f"line {number} has over {limits.TABLE_COLUMNS:,} entries. Save the data as .npy."
        )
    if _PLAIN_LINE.fullmatch(text) and (separator == "\t" or "\t" not in text):
        return text.split(separator)
    try:
        entries = next(csv.reader([text], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        raise InputError(f"line {number} cannot be split. Check its separators.") from None
    if _GROUPING.search(text):
        return [_GROUPING.sub("", entry.strip()) for entry in entries]
    return [entry.strip() for entry in entries]


def filled(entries: list[str]) -> list[str]:
    """The entries without the empty ones at their end."""
    count = len(entries)
    while count and not entries[count - 1]:
        count -= 1
    return entries[:count]


def ragged(number: int, entries: list[str], width: int) -> InputError:
    count = "1 entry" if len(entries) == 1 else f"{len(entries)} entries"
    return InputError(
        f"line {number} has {count} ({shown(' '.join(entries))}), but other rows have "
        f"{width}. Complete it, or start it with # if it is a comment."
    )
