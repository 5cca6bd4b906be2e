"""YAML to dicts, lists and text, with the line of each key.

Scalars stay text for the schema to read, since YAML's own guesses take `1e6` for a word and `010`
for eight.
"""

import re
from typing import Any, NamedTuple

import yaml

from rtegrad._input import limits
from rtegrad._input.spelling import folded, shown
from rtegrad._scenario.read.document import Place, child_key
from rtegrad._scenario.read.report import Fault

_NULLS = ("", "~", "null", "Null", "NULL")
_TAGS = {f"tag:yaml.org,2002:{name}" for name in ("str", "int", "float", "seq", "map")}
_SYNTAX_REMEDY = (
    "Check the indentation, the brackets and the space after each colon, and put quotes around "
    "text that holds ': ' or starts with a symbol."
)


class Unreadable(Exception):
    """The text is too broken to look for further faults in. Its `args` are those found so far."""


class Parsed(NamedTuple):
    value: Any
    places: Place
    faults: list[Fault]


def parse_yaml(text: str) -> Parsed:
    text, faults = _with_plain_spaces(text)
    try:
        if (root := _compose(text)) is None:
            return Parsed(None, Place(1, {}), faults)
        converted = _Converter(faults).convert(root, "")
    except Unreadable as error:
        raise Unreadable(*faults, *error.args) from None
    return Parsed(converted.value, Place(_line(root), converted.inside), faults)


def _with_plain_spaces(text: str) -> tuple[str, list[Fault]]:
    """Tabs and no-break spaces as spaces. Tabs that indent are faults: their width is a guess."""
    indent = min(re.findall(r"(?m)^ +(?=\w)", text), key=len, default="  ")
    lines, faults = [], []
    for number, line in enumerate(text.split("\n"), start=1):
        content = line.lstrip()
        margin = line[: len(line) - len(content)]
        if "\t" in margin and content[:1] not in ("", "#"):
            key = re.match(r"(\w+) *:", content)
            message = "the line is indented with a tab. Indent with spaces."
            faults.append(Fault(key[1] if key else "", message, number))
        content = re.sub(r"^((?:-\s)?\w+:|-)\xa0", r"\1 ", content).replace("\t", " ")
        lines.append(" " * len(margin.replace("\t", indent)) + content)
    return "\n".join(lines), faults


class _BoundedLoader(yaml.BaseLoader):
    depth = 0
    entries = 0

    def compose_node(self, parent: Any, index: Any) -> Any:
        self.depth += 1
        if self.depth > limits.NESTING:
            raise _too_deep("", self.line + 1)
        self.entries += 1
        if self.entries > limits.WRITTEN_ENTRIES:
            message = f"the file is over the limit of {limits.WRITTEN_ENTRIES:,} keys and values."
            raise Unreadable(Fault("", f"{message} Put arrays in data files.", self.line + 1))
        node = super().compose_node(parent, index)
        self.depth -= 1
        return node


def _compose(text: str) -> yaml.Node | None:
    try:
        loader = _BoundedLoader(text)
        documents = []
        while loader.check_node():
            node: Any = loader.get_node()
            if node.value != "":
                documents.append(node)
            if len(documents) > 1:
                message = "a second YAML document starts here. Keep one scenario in a file."
                raise Unreadable(Fault("", message, _line(node)))
    except yaml.reader.ReaderError as error:
        message = f"the character U+{error.character:04X} is not allowed in YAML. Delete it."
        raise Unreadable(Fault("", message, text.count("\n", 0, error.position) + 1)) from None
    except yaml.MarkedYAMLError as error:
        raise Unreadable(_syntax_fault(error)) from None
    except (ValueError, OverflowError):
        message = "a \\U escape is no character. Put text with backslashes in single quotes."
        raise Unreadable(Fault("", message, loader.line + 1)) from None
    return documents[0] if documents else None


def _syntax_fault(error: yaml.MarkedYAMLError) -> Fault:
    what = error.problem
    if error.context and error.context_mark:
        what = f"{error.context} on line {error.context_mark.line + 1}, {what}"
    remedy = _SYNTAX_REMEDY
    if "double-quoted" in (error.context or ""):
        remedy = "Put text with backslashes in single quotes."
    line = error.problem_mark.line + 1 if error.problem_mark else 1
    return Fault("", f"this is not valid YAML ({what}). {remedy}", line)


def _line(node: yaml.Node) -> int:
    return node.start_mark.line + 1


def _too_deep(key: str, line: int) -> Unreadable:
    message = f"values are nested deeper than the limit of {limits.NESTING} levels."
    return Unreadable(Fault(key, f"{message} Check the brackets and aliases.", line))


class _Converted(NamedTuple):
    value: Any
    inside: dict[str, Place]
    entries: int = 1


class _Converter:
    """Converts an anchored node once, so that aliases are counted without being expanded."""

    def __init__(self, faults: list[Fault]) -> None:
        self._faults = faults
        self._done: dict[yaml.Node, _Converted] = {}
        self._depth = 0

    def convert(self, node: yaml.Node, key: str) -> _Converted:
        if node.tag not in _TAGS:
            message = f"the YAML tag {shown(node.tag)} is not allowed. Remove it."
            raise Unreadable(Fault(key, message, _line(node)))
        if isinstance(node, yaml.ScalarNode):
            return _Converted(None if not node.style and node.value in _NULLS else node.value, {})
        if node not in self._done:
            self._depth += 1
            if self._depth > limits.NESTING:
                raise _too_deep(key.partition(".")[0], _line(node))
            convert = self._mapping if isinstance(node, yaml.MappingNode) else self._sequence
            self._done[node] = convert(node, key)
            self._depth -= 1
        if self._done[node].entries > limits.ENTRIES:
            message = (
                f"with its aliases expanded, this is over the limit of {limits.ENTRIES:,} values. "
                "Use fewer aliases, and put arrays in data files."
            )
            raise Unreadable(Fault(key, message, _line(node)))
        return self._done[node]

    def _sequence(self, node: yaml.Node, key: str) -> _Converted:
        values, inside, entries = [], {}, 1
        for index, child in enumerate(node.value):
            item = self.convert(child, child_key(key, index))
            values.append(item.value)
            inside[str(index)] = Place(_line(child), item.inside)
            entries += item.entries
        return _Converted(values, inside, entries)

    def _mapping(self, node: yaml.Node, key: str) -> _Converted:
        values: dict[str, Any] = {}
        inside: dict[str, Place] = {}
        merged: list[yaml.Node] = []
        entries = 1
        for name_node, child in node.value:
            line = _line(name_node)
            if not isinstance(name_node, yaml.ScalarNode):
                message = "a key must be a word. Check the brackets, and indent what it holds."
                raise Unreadable(Fault(key, message, line))
            name = folded(name_node.value)
            if name == "<<":
                merged += child.value if isinstance(child, yaml.SequenceNode) else [child]
            elif name in values:
                message = f"the key is repeated; it is also on line {inside[name].line}. Keep one."
                self._faults.append(Fault(child_key(key, name), message, line))
            else:
                item = self.convert(child, child_key(key, name))
                values[name], inside[name] = item.value, Place(line, item.inside)
                entries += item.entries
        for child in merged:
            base = self.convert(child, key)
            if not isinstance(base.value, dict):
                message = "<< merges mappings only. Give it an alias of one, as in <<: *name."
                raise Unreadable(Fault(key, message, _line(child)))
            entries += base.entries
            if entries > limits.ENTRIES:
                break
            values, inside = base.value | values, base.inside | inside
        return _Converted(values, inside, entries)
