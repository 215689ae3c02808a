"""The statements of an Elegant lattice file, and the expansion of its lines."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from ..errors import InputError
from . import rpn
from .lattice import MAX_ELEMENTS
from .text import read_text

MAX_DEPTH = 50  # of lines in lines, and of files in files
MAX_FILES = 200
SHORTEST_TYPE = 4  # letters to which a type is commonly cut

_NAME = r'"[^"]+"|[^\s,()*="]+'
_DEFINITION = re.compile(r'("[^"]+"|[^\s,="]+?)\s*:\s*("[^"]+"|[\w.$-]+)\s*(?:([,=])(.*))?')
_PARAMETER = re.compile(r'\s*(\w+)\s*(?:=\s*("[^"]*"|[^,"\s]+))?\s*(?:,|$)')

Item = tuple[str, bool]  # an element's name, and whether it is passed backwards


@dataclass(frozen=True)
class Definition:
    place: str  # file and line
    keyword: str
    parameters: dict[str, str]
    variables: dict[str, float]  # as they stood there

    def number(self, key: str, default: float = 0.0) -> float:
        if key not in self.parameters:
            return default
        try:
            return rpn.evaluate(self.parameters[key], dict(self.variables))
        except ValueError as error:
            raise InputError(f"{self.place}: {key}={self.parameters[key]:.60}: {error}") from None


@dataclass
class Source:
    """Names are in upper case, without quotes."""

    types: list[str]  # of elements
    elements: dict[str, Definition] = field(default_factory=dict)
    lines: dict[str, tuple[str, list[str]]] = field(default_factory=dict)  # the place, and the tokens
    used: str | None = None
    variables: dict[str, float] = field(default_factory=lambda: dict(rpn.CONSTANTS))
    files: int = 0

    def read(self, path: Path, text: str, depth: int = 0) -> None:
        self.files += 1
        for place, statement in _statements(path, text):
            if statement.upper() == "RETURN":
                return
            if included := re.fullmatch(r'#include\s*:?\s*"?([^"]+)"?', statement, re.IGNORECASE):
                if depth > MAX_DEPTH or self.files > MAX_FILES:
                    raise InputError(f"{place}: files include each other without end")
                self.read(path.parent / included[1], read_text(path.parent / included[1]), depth + 1)
            elif statement.startswith("%"):
                self._calculate(place, statement[1:])
            elif used := re.fullmatch(rf"use\s*,\s*({_NAME})", statement, re.IGNORECASE):
                self.used = _folded(used[1])
            else:
                self._define(place, statement)

    def outermost_lines(self) -> list[str]:
        parts = {token for _, tokens in self.lines.values() for token in tokens}
        return [name for name in self.lines if name not in parts]

    def expand(self, line: str, depth: int = 0) -> list[Item]:
        place, tokens = self.lines[line]
        rest = tokens[::-1]
        items = self._term(place, rest, depth)
        if rest:
            raise InputError(f"{place}: {rest[-1]!r:.40} stands after the end of the line {line}")
        return items

    def _calculate(self, place: str, expression: str) -> None:
        self.variables = dict(self.variables)  # earlier definitions keep the old values
        try:
            rpn.evaluate(expression, self.variables)
        except ValueError as error:
            raise InputError(f"{place}: cannot work out {expression.strip()!r:.60}: {error}") from None

    def _define(self, place: str, statement: str) -> None:
        found = _DEFINITION.fullmatch(statement)
        if not found:
            raise InputError(f"{place}: expected 'NAME: TYPE, KEY=VALUE, ...', not {statement!r:.60}")
        name = _folded(found[1])
        keyword = _folded(found[2])
        rest = found[4] or ""
        if keyword == "LINE":
            tokens = re.findall(r'"[^"]+"|[(),*-]|[^\s,()*"]+', rest)
            if tokens.count("(") != tokens.count(")") or not tokens:
                raise InputError(f"{place}: the brackets of {name} do not pair; is the file cut short?")
            self.lines[name] = place, [_folded(token) for token in tokens]
            return

        parameters = _parameters(place, rest)
        is_type = len(keyword) >= SHORTEST_TYPE and any(known.startswith(keyword) for known in self.types)
        if keyword in self.elements and not is_type:  # a copy of that element
            parameters = self.elements[keyword].parameters | parameters
            keyword = self.elements[keyword].keyword
        self.elements[name] = Definition(place, keyword, parameters, self.variables)

    def _term(self, place: str, rest: list[str], depth: int) -> list[Item]:
        """Takes one term off the end of `rest`: a name or a bracket, with any sign and count before it."""
        if depth > MAX_DEPTH:
            raise InputError(f"{place}: lines nest deeper than {MAX_DEPTH}; does one hold itself?")
        if not rest:
            raise InputError(f"{place}: the line ends too early")

        token = rest.pop()
        if token == "-":
            return [(name, not backwards) for name, backwards in self._term(place, rest, depth + 1)[::-1]]
        if re.fullmatch("[0-9]{1,12}", token) and rest[-1:] == ["*"]:
            rest.pop()
            items = self._term(place, rest, depth + 1)
            _require_few(place, int(token) * len(items))
            if not int(token):
                raise InputError(f"{place}: a count must be 1 or more")
            return items * int(token)
        if token == "(":
            return self._bracket(place, rest, depth + 1)
        if token in self.lines:
            return self.expand(token, depth + 1)
        if token in self.elements:
            return [(token, False)]
        raise InputError(f"{place}: {token!r:.40} is not defined; is a file missing, or cut short?")

    def _bracket(self, place: str, rest: list[str], depth: int) -> list[Item]:
        items = self._term(place, rest, depth)
        while rest[-1:] != [")"]:
            if rest[-1:] == [","]:
                rest.pop()
            else:
                items += self._term(place, rest, depth)
                _require_few(place, len(items))
        rest.pop()
        return items


def _statements(path: Path, text: str) -> Iterator[tuple[str, str]]:
    """Each with its place. A line that ends in '&' or ',' goes on in the next."""
    parts: list[str] = []
    first = 0
    goes_on = False
    for number, saved in enumerate(text.split("\n"), start=1):
        line = re.sub(r'("[^"]*")|!.*', r"\1", saved).strip().rstrip(";")
        if not line:
            continue
        if not parts:
            first = number
        parts.append(line.removesuffix("&"))
        goes_on = line.endswith(("&", ","))
        if not goes_on:
            yield f"{path}:{first}", "".join(parts).strip()
            parts = []

    if goes_on:
        raise InputError(f"{path}:{first}: the last statement does not end; is the file cut short?")


def _parameters(place: str, text: str) -> dict[str, str]:
    parameters = {}
    position = 0
    while position < len(text):
        found = _PARAMETER.match(text, position)
        if not found or found[1][0].isdigit():
            raise InputError(f"{place}: expected KEY=VALUE, not {text[position:]!r:.40}")
        parameters[found[1].upper()] = (found[2] or "").strip('"')
        position = found.end()
    return parameters


def _require_few(place: str, count: int) -> None:
    if count > MAX_ELEMENTS:
        raise InputError(f"{place}: the line expands to over {MAX_ELEMENTS} elements")


def _folded(name: str) -> str:
    return name.strip('"').upper()
