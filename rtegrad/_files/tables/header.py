"""Finds where a table's rows begin, and reads the header above them."""

import re
from collections import Counter, deque
from dataclasses import replace
from typing import NamedTuple

from rtegrad._errors import InputError
from rtegrad._files.tables import lines
from rtegrad._files.tables.lines import Line, filled, has_no_value, is_number
from rtegrad._files.tables.table import Entry
from rtegrad._files.tables.titles import BRACKETS, FILLERS, Title, read_title
from rtegrad._files.unit_names import means_no_unit, unit_named

_NO_NUMBERS = "the file has no rows of numbers. Separate values by commas or tabs."
_MOST_LINES = 20  # above the rows, that are searched for the header
_FACT = re.compile(r"(?!\s*Unnamed)[^,;\t]*[:=]")  # as in `Source: laser`
_WORD = re.compile(rf'"[^"]*"|{BRACKETS.pattern}|[^\s(\[]+')


class Shape(NamedTuple):
    """Of a typical row."""

    separator: str
    width: int
    numeric: list[int]  # the columns that hold numbers
    starts_with_word: bool


class Header(NamedTuple):
    titles: list[Title]  # one for each column, and blank if there is no header
    line: int
    stray_units: tuple[Entry, ...]
    warnings: tuple[str, ...]


class _Row(NamedTuple):
    line: int
    titles: list[Title]


def typical_shape(sample: list[Line], separator: str) -> Shape:
    rows = [lines.split(line, separator) for line in sample]
    if not (rows := [entries for entries in rows if any(map(is_number, entries))]):
        raise InputError(_NO_NUMBERS)
    if len(rows) > 1 and not all(map(is_number, filled(rows[0]))):
        rows = rows[1:]  # it may be a header of numbers
    width = Counter(map(len, reversed(rows))).most_common(1)[0][0]
    rows = [entries for entries in rows if len(entries) == width]
    numeric = [column for column in range(width) if any(is_number(row[column]) for row in rows)]
    return Shape(separator, width, numeric, numeric[0] > 0 and any(row[0] for row in rows))


def first_row(text: str, first_number: int, shape: Shape) -> tuple[int, int, list[Line]]:
    """The character and the line at which the rows begin, and the last lines above them."""
    above: deque[Line] = deque(maxlen=_MOST_LINES)
    start, header = 0, list[str]()
    for line in lines.lines_of(lines.blocks(text, 0, first_number)):
        if content := lines.content_of(line.text):
            entries = lines.split(Line(line.number, content), shape.separator)
            if _is_data(line.number, entries, shape, header):
                return start, line.number, list(above)
            header = entries if len(filled(entries)) > shape.numeric[-1] else header
        if content or lines.comment_in(line.text):
            above.append(line)
        start += len(line.text) + 1
    raise InputError(_NO_NUMBERS)


def _is_data(number: int, entries: list[str], shape: Shape, header: list[str]) -> bool:
    """`header` is the last line above that was as wide as the table."""
    given = filled(entries)
    if not any(map(is_number, given)):
        return bool(given) and all(re.search(r"\w", word) and has_no_value(word) for word in given)
    if _is_corner(given, shape, header):
        return False
    values = [entries[column] for column in shape.numeric if column < len(entries)]
    if len(entries) > shape.numeric[-1] and any(map(is_number, values)):
        return len(given) <= shape.width or is_number(given[shape.numeric[0]])
    if all(map(is_number, given)):
        raise lines.ragged(number, given, shape.width)
    return False


def _is_corner(entries: list[str], shape: Shape, header: list[str]) -> bool:
    """Whether a row with numbers is a title or a row of labels, and does not start badly."""
    first = entries[0]
    if not first:
        return not header and (shape.numeric[0] == 0 or shape.starts_with_word)
    if is_number(first) or has_no_value(first):
        return False
    title = read_title(first)
    if title.across or (title.quantity and title.is_firm and not title.labels):
        return shape.numeric[0] == 0 or not header
    if shape.numeric[0] > 0:
        values = entries[shape.numeric[0] :]
        return len(values) > 1 and not header and values == [str(n) for n in range(len(values))]
    names_places = any(read_title(entry).names_place for entry in header[:10])
    return not re.search(r"\d", first) and (not names_places or bool(unit_named(first)))


def read_header(above: list[Line], shape: Shape) -> Header:
    """The header in the plain lines above the rows, or else in comments, as NumPy writes it."""
    plain = [Line(number, text) for number, line in above if (text := lines.content_of(line))]
    comments = [
        Line(number, re.sub(r"(?i)^[#% ]*(?:(?:columns?|fields|units?) ?[:=])?", "", comment))
        for number, line in above
        if (comment := lines.comment_in(line))
    ]
    rows = [row for line in plain if (row := _row_of_titles(line, shape))]
    if all(map(_holds_units, rows)):
        fitting = (_row_of_titles(own, shape) for own in comments[-2:] if not _FACT.match(own.text))
        rows = [row for row in fitting if row and any(map(_is_understood, row.titles))] + rows
    if not rows and comments and shape.width == 1:  # `# detector readings` heads one column
        number, text = comments[-1]
        if "," not in text and read_title(re.split(r"[\W_]", text)[0]).names_place:
            rows = [_Row(number, [Title(text)])]
    used = _header_rows(rows)
    unused = [line for line in sorted(plain + comments) if line.number not in dict(used)]
    strays = tuple(Entry(line.number, unit) for line in unused for unit in _units_in(line.text))
    if not used:
        warnings = tuple(_unread(line, shape) for line in unused[-1:] if _is_like_header(line))
        return Header([Title()] * shape.width, 0, strays, warnings)
    width = max(shape.width, *(len(row.titles) for row in used))
    stacks = zip(*(row.titles + [Title()] * (width - len(row.titles)) for row in used), strict=True)
    return Header([_merged(*stack) for stack in stacks], used[0].line, strays, ())


def _row_of_titles(line: Line, shape: Shape) -> _Row | None:
    """The line as a title for each column, if it can be split into as many."""
    if shape.separator != " ":
        entries = lines.split(line, shape.separator)
        titles = list(map(read_title, filled(entries)))
        fits = len(titles) <= shape.width or any(map(_is_understood, titles))
        is_title = len(titles) == 1 < shape.width and not unit_named(entries[0].strip("()[]"))
        if len(entries) > shape.numeric[-1] and fits and not is_title:
            return _Row(line.number, titles)
    text = line.text.strip()
    splits = [
        _joined_words(text, shape.width),
        *(re.split(at, text) for at in ("\t| {2,}", "[,;]")),
    ]
    for entries in splits[:: -1 if re.search("[\t,;]| {2,}", text) else 1]:
        titles = [read_title(entry.strip(' "')) for entry in entries]
        if shape.starts_with_word and len(titles) == shape.width - 1 and titles[0].labels:
            titles = [Title(), *titles]  # R gives the rows' labels no title
        if len(titles) == shape.width and (shape.separator == " " or titles[0].names_place):
            return _Row(line.number, titles)
    return None


def _joined_words(text: str, width: int) -> list[str]:
    """Titles that spaces separate, though some have several words, as `time in ps` has."""
    words = _WORD.findall(text)
    if all(BRACKETS.fullmatch(word) or unit_named(word) or word == "-" for word in words):
        return words
    titles: list[str] = []
    for word in words:
        if titles and (BRACKETS.fullmatch(word) or word == "/" or titles[-1].endswith(" /")):
            titles[-1] += f" {word}"
        else:
            titles.append(word)
    for continues in (_is_qualifier, _continues_name):
        if len(titles) <= width:
            break
        words, titles = titles, titles[:1]
        for word in words[1:]:
            if continues(titles[-1], word):
                titles[-1] += f" {word}"
            else:
                titles.append(word)
    return titles


def _is_qualifier(title: str, word: str) -> bool:
    return word.lower().rstrip(".") in (*FILLERS, "in") or bool(unit_named(word) and word != "s")


def _continues_name(title: str, word: str) -> bool:
    """Whether the two are one title, as `det 2`, `phase delay` and `photon counts` are."""
    before, joined = read_title(title), read_title(f"{title} {word}")
    if is_number(word):
        return bool(joined.labels or not before.quantity) and before.ordinal is None
    if joined.quantity and joined.is_firm:
        return True
    return not (before.quantity or before.labels or before.unit or read_title(word).names_place)


def _is_understood(title: Title) -> bool:
    return title.names_place or title.quantity == "error" or bool(unit_named(title.unit))


def _header_rows(rows: list[_Row]) -> list[_Row]:
    """The row of names, then those that add units or labels to it."""
    named = [row for row in rows[1:] if not _holds_units(row)]
    named = rows[:1] + named
    if not named:
        return []
    names = [row for row in named if any(title.names_place for title in row.titles)] or named
    place = rows.index(names[-1])
    # Labels such as `D1` may stand in a row of their own, which has nothing in its corner.
    over = [row for row in rows[:place][-1:] if not row.titles[0].text]
    under = rows[place + 1 :]
    if over or not place or names[-1].titles[0].text:
        return [names[-1], *under, *over]
    return [rows[place - 1], names[-1], *under]


def _holds_units(row: _Row) -> bool:
    texts = [title.text.strip("()[]") for title in row.titles]
    if any(title.names_place and title.is_firm for title in row.titles):
        return False
    return any(map(unit_named, texts)) or all(map(means_no_unit, texts))


def _merged(name: Title, *others: Title) -> Title:
    """One title from a column's entries in the header's rows."""
    labels = name.labels + tuple(label for other in others for label in other.labels)
    name = replace(name, labels=labels)
    units = [other.text.strip("()[] ") for other in others if not other.labels]
    known = [unit for unit in units if unit_named(unit)]
    if unit_named(name.unit) or not (units := known or units[:1]) or means_no_unit(units[0]):
        return name
    return name.with_unit(units[0]) if known or not name.unit else name


def _units_in(text: str) -> list[str]:
    """Those that follow no number, as in `times in ps`, and so may be of a column."""
    words = re.findall(
        r"(?<![\w.])(?<!\d )(?:[^\W\d_]+|\N{DEGREE SIGN})", text[:1000].replace("_", " ")
    )
    return [
        word
        for word in words
        if unit_named(word) and (word not in "sSmM" or re.search(rf"(?:[(\[]|in ){word}\b", text))
    ]


def _is_like_header(line: Line) -> bool:
    titles = [read_title(word) for word in re.split(r"[\s,;]+", line.text[:1000])]
    return sum(title.names_place and title.is_firm for title in titles) > 1


def _unread(line: Line, shape: Shape) -> str:
    return (
        f"line {line.number} looks like a header, but is not read, since it does not have a title "
        f"for each of the {shape.width} columns. Give each one, separated as the values are."
    )
