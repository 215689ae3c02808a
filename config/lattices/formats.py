"""Tell the format of lattice files from their content, and read them."""

import re
from collections.abc import Sequence
from pathlib import Path

from ..errors import InputError
from .elegant import read_elegant
from .lattice import Lattice
from .madx import read_madx, without_comments
from .text import read_text
from .twiss_table import read_table

TABLE, MADX, ELEGANT = "a twiss table", "MAD-X source", "an Elegant lattice"


def read_lattice(paths: Sequence[Path], line: str | None = None) -> Lattice:
    """`line` chooses among the lines or sequences that the files define. Raises `InputError`."""
    texts = {path: read_text(path) for path in paths}
    formats = {path: _format_of(path, text) for path, text in texts.items()}
    first = paths[0]
    for path, own in formats.items():
        if own != formats[first]:
            raise InputError(f"{first} is {formats[first]}, but {path} is {own}; give files of one format")

    if formats[first] == MADX:
        return read_madx(texts, line)
    if formats[first] == ELEGANT:
        return read_elegant(texts, line)
    if len(texts) > 1:
        raise InputError(f"give one twiss table, not {len(texts)}")

    lattice = read_table(first, texts[first])
    if line and line.lower() != lattice.name.lower():
        raise InputError(f"{first}: the table holds {lattice.name}, not {line}; it needs no --line")
    return lattice


def _format_of(path: Path, text: str) -> str:
    if re.search(r"^[ \t]*@[ \t]+\S+[ \t]+%|^[ \t]*\$[ \t]+%", text, re.MULTILINE):
        return TABLE

    if not text.lstrip().startswith(("<", "{", "[")):
        code = without_comments(text)
        definitions = len(
            re.findall(r'^[ \t]*"?[\w.:$-]{1,100}"?[ \t]*:[ \t]*"?[A-Za-z]', code, re.MULTILINE)
        )
        statements = len(re.findall(r";[ \t]*$", code, re.MULTILINE))
        if statements and statements >= definitions / 2 and re.search("[=:]", code):
            return MADX
        if re.search(r":[ \t]*(line[ \t]*=|(k?quad|e?drif|[sr]ben)\w*[ \t]*,)", code, re.IGNORECASE):
            return ELEGANT
    raise InputError(f"{path}: is not a MAD-X twiss table (TFS), MAD-X source or an Elegant lattice (.lte)")
