"""Write config files for people to keep: comments, layout and encoding stay as they are."""

import re
import shutil
import tempfile
from collections.abc import Sequence
from pathlib import Path

import yaml

from .errors import InputError
from .reader import KEEP_BYTES, Document, read_yaml
from .schema import DEFAULT_FILE, EXAMPLE_FILES, load_config


def example_text(name: str) -> str:
    """An example line's file, followed by the default of each section that it leaves out."""
    example, defaults = read_yaml(EXAMPLE_FILES[name]), read_yaml(DEFAULT_FILE)
    lines = defaults.text.splitlines(keepends=True)
    starts = [defaults.lines[(key,)] - 1 for key in defaults.data]
    sections = [
        "".join(lines[start:end]).rstrip()
        for key, start, end in zip(defaults.data, starts, [*starts[1:], len(lines)], strict=True)
        if key not in example.data
    ]
    return "\n\n".join([example.text.rstrip(), *sections]) + "\n"


def write_references(path: Path, references: Sequence[float]) -> None:
    """Set each magnet's `reference` in the file, or raise `InputError` and change nothing."""
    document = read_yaml(path)
    text = document.text
    line_starts = [len(text) - len(text.lstrip("\ufeff"))]
    line_starts += [ending.end() for ending in re.finditer("\r\n|\r|\n", text)]
    newline = next(iter(re.findall("\r\n|\r|\n", text)), "\n")
    edits = []
    for magnet, value in zip(magnet_nodes(document), references, strict=True):
        number = repr(float(value) + 0.0)  # adding zero turns -0.0 into 0.0
        own = _child(magnet, "reference")
        if own is not None:
            start, end = own.start_mark, own.end_mark
        else:  # goes in before the last key, where the indentation is known
            start = end = magnet.value[-1][0].start_mark
            number = f"reference: {number}" + (", " if magnet.flow_style else newline + " " * start.column)
        edits.append((line_starts[start.line] + start.column, line_starts[end.line] + end.column, number))
    for first, last, number in sorted(edits, reverse=True):
        text = text[:first] + number + text[last:]
    _replace_if_sound(path, text.encode(document.encoding, KEEP_BYTES), references)


def magnet_nodes(document: Document) -> list[yaml.MappingNode]:
    magnets = _child(_child(document.root, "line"), "magnets")
    if magnets is None:
        raise InputError(f"{document.path}: has no line.magnets to write into; start from `beamwarden init`")
    return list(magnets.value)


def _child(node: yaml.Node | None, name: str) -> yaml.Node | None:
    pairs = node.value if isinstance(node, yaml.MappingNode) else []
    return next((value for key, value in pairs if key.value.strip().lower() == name), None)


def _replace_if_sound(path: Path, content: bytes, references: Sequence[float]) -> None:
    """Read the edit back first: through an alias, it could change more than was meant."""
    before, target = load_config(path), path.resolve()
    magnets = [
        magnet.model_copy(update={"reference": value})
        for magnet, value in zip(before.line.magnets, references, strict=True)
    ]
    with tempfile.TemporaryDirectory(dir=target.parent) as folder:
        draft = Path(folder, target.name)
        draft.write_bytes(content)
        try:
            after = load_config(draft)
        except InputError:
            after = None
        if after is None or after.line != before.line.model_copy(update={"magnets": magnets}):
            raise InputError(
                f"{path}: left unchanged; give each magnet a reference of its own, with no alias"
            )
        shutil.copymode(target, draft)
        draft.replace(target)
