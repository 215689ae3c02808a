"""Read YAML as people save it, into plain data that remembers its line numbers.

Scalars stay text, so that the schema alone decides what `1e-3`, `OFF` or `010` means.
Keys are folded to lower case.
"""

import codecs
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from .errors import InputError

MAX_BYTES = 256 * 1024
MAX_NODES = 50_000  # counted after aliases are expanded
MAX_DEPTH = 20

KeyPath = tuple[str | int, ...]

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
KEEP_BYTES = "surrogateescape"  # bytes of a legacy code page pass through unchanged, as comments may
_UNREADABLE = "\ufffd"
_HINTS = {  # by what the offending line looks like
    r"^ *\t": "indent with spaces, not tabs",
    r"^\s*```": "remove the lines of ``` pasted with the text",
    r""": +[^\s"'#{]+:\s*($|[#,}])""": "put quotes round a value that ends in a colon",
    r""": +[^\s"'#]*\{\w+\}""": "put quotes round a value with { } in it",
}
_INVISIBLE = " \t\n\u200b\u2060\ufeff"
_CURLY_QUOTES = "\u2018\u2019\u201c\u201d"


@dataclass
class Document:
    """The content of one file, and the line on which each key stands."""

    path: Path
    text: str  # exactly as saved, with any byte-order mark
    encoding: str
    root: yaml.MappingNode
    data: dict[str, Any] = field(default_factory=dict)
    lines: dict[KeyPath, int] = field(default_factory=dict)

    def place(self, keys: KeyPath) -> str:
        """`file:line` of the key, or of its nearest parent that the file holds."""
        while keys and keys not in self.lines:
            keys = keys[:-1]
        return f"{self.path}:{self.lines.get(keys, 1)}"


def read_yaml(path: Path) -> Document:
    saved, encoding = decode(path, read_bytes(path, MAX_BYTES))
    text = _tidy(path, saved)
    try:
        _limit_depth(path, text)
        root = yaml.compose(text, Loader=_Loader)
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        cause = ", ".join(part for part in (error.context, error.problem) if part)
        line = mark.line + 1 if mark else 1
        content = "".join(text.splitlines()[line - 1 : line])
        cause = next((hint for sign, hint in _HINTS.items() if re.search(sign, content)), cause)
        raise InputError(f"{path}:{line}: not valid YAML: {cause}") from None
    if root is None:
        raise InputError(f"{path}:1: the file is empty")
    if not isinstance(root, yaml.MappingNode):
        raise InputError(f"{path}:{root.start_mark.line + 1}: expected lines of the form 'key: value'")
    document = Document(path, saved, encoding, root)
    document.data = _Converter(document).convert(root, ())
    return document


_Loader: Any = getattr(yaml, "CSafeLoader", yaml.SafeLoader)


def read_bytes(path: Path, limit: int) -> bytes:
    try:
        with path.open("rb") as stream:
            raw = stream.read(limit + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    if len(raw) > limit:
        raise InputError(f"{path}: the file is larger than the limit of {limit // 1024} KiB")
    return raw


def decode(path: Path, raw: bytes) -> tuple[str, str]:
    """The text and its encoding."""
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        return raw.decode(encoding, KEEP_BYTES if encoding == "utf-8" else "strict"), encoding
    except UnicodeDecodeError as error:
        raise InputError(f"{path}:1: damaged {encoding} text: {error.reason}") from None


def _tidy(path: Path, text: str) -> str:
    """Undo what editors and web pages do to text, keeping each character's line and column."""
    text = text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    text = re.sub("[\u00a0\udca0]", " ", text).replace("\u2212", "-")  # no-break spaces, Latin-1's too
    text = re.sub("[\x85\u2028\u2029]", " ", text)  # YAML would end a comment there, though no editor does
    text = re.sub("[\x80-\x9f\udc80-\udcff]", _UNREADABLE, text)
    if odd := yaml.reader.Reader.NON_PRINTABLE.search(text):
        line = text.count("\n", 0, odd.start()) + 1
        raise InputError(f"{path}:{line}: control character {odd.group()!r}; is this a text file?")
    return text


def _limit_depth(path: Path, text: str) -> None:
    """Look before composing, which recurses without bound."""
    depth = 0
    for event in yaml.parse(text, Loader=_Loader):
        depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
        if depth > MAX_DEPTH:
            line = event.start_mark.line + 1 if event.start_mark else 1
            raise InputError(f"{path}:{line}: nested deeper than {MAX_DEPTH} levels")


class _Converter:
    def __init__(self, document: Document) -> None:
        self._document = document
        self._nodes = 0

    def convert(self, node: yaml.Node, keys: KeyPath, depth: int = 0) -> Any:
        self._nodes += 1
        if self._nodes > MAX_NODES or depth > MAX_DEPTH:
            raise self._error(
                node, f"expands to over {MAX_NODES} values or {MAX_DEPTH} levels; check the aliases"
            )
        if not node.tag.startswith("tag:yaml.org,2002:") or "python/" in node.tag:
            raise self._error(node, f"the tag {node.tag!r} is not supported")
        self._document.lines.setdefault(keys, node.start_mark.line + 1)
        if isinstance(node, yaml.MappingNode):
            return self._mapping(node, keys, depth + 1)
        if isinstance(node, yaml.SequenceNode):
            return [self.convert(item, (*keys, i), depth + 1) for i, item in enumerate(node.value)]
        if _UNREADABLE in node.value:
            raise self._error(node, f"cannot tell the encoding of {node.value!r}; save the file as UTF-8")
        if node.value and node.value[0] in _CURLY_QUOTES:
            raise self._error(node, f"{node.value} has typographic quotes; use plain ones")
        return None if node.tag.endswith(":null") else node.value.strip(_INVISIBLE)

    def _mapping(self, node: yaml.MappingNode, keys: KeyPath, depth: int) -> dict[str, Any]:
        own: dict[str, Any] = {}
        inherited: dict[str, Any] = {}
        first_seen: dict[str, int] = {}
        for key_node, value_node in node.value:
            if not isinstance(key_node, yaml.ScalarNode):
                raise self._error(key_node, "a key must be plain text; put quotes round text with { } in it")
            key = key_node.value.strip(_INVISIBLE).lower()
            if key in first_seen:
                raise self._error(
                    key_node, f"{key_node.value!r} is repeated; merge it with that on line {first_seen[key]}"
                )
            first_seen[key] = self._document.lines[(*keys, key)] = key_node.start_mark.line + 1
            value = self.convert(value_node, (*keys, key), depth)
            if key != "<<":
                own[key] = value
                continue
            for parent in value if isinstance(value, list) else [value]:
                if not isinstance(parent, dict):
                    raise self._error(key_node, "'<<' must refer to a mapping")
                inherited = parent | inherited
        return inherited | own

    def _error(self, node: yaml.Node, cause: str) -> InputError:
        return InputError(f"{self._document.path}:{node.start_mark.line + 1}: {cause}")
