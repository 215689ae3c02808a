"""Write config files for people to keep: comments, layout and encoding stay as they are."""

import re
import shutil
import tempfile
from collections.abc import Sequence
from pathlib import Path

import yaml

from .errors import InputError
from .line import Line
from .reader import KEEP_BYTES, Document, read_yaml
from .schema import DEFAULT_FILE, EXAMPLE_FILES, load_config


def example_text(name: str) -> str:
    """An example line's file, followed by the default of each section that it leaves out."""
    example = read_yaml(EXAMPLE_FILES[name])
    defaults = read_yaml(DEFAULT_FILE)
    lines = defaults.text.splitlines(keepends=True)
    starts = [defaults.lines[(key,)] - 1 for key in defaults.data]
    sections = [
        "".join(lines[start:end]).rstrip()
        for key, start, end in zip(defaults.data, starts, [*starts[1:], len(lines)], strict=True)
        if key not in example.data
    ]
    return "\n\n".join([example.text.rstrip(), *sections]) + "\n"


def write_references(path: Path, references: Sequence[float]) -> None:
    """Set each supply's `reference` in the file, or raise `InputError` and change nothing."""
    document = read_yaml(path)
    text = document.text
    line_starts = [len(text) - len(text.lstrip("\ufeff"))]
    line_starts += [ending.end() for ending in re.finditer("\r\n|\r|\n", text)]
    newline = next(iter(re.findall("\r\n|\r|\n", text)), "\n")

    edits = []
    for node, value in zip(supply_nodes(document), references, strict=True):
        number = repr(float(value) + 0.0)  # adding zero turns -0.0 into 0.0
        own = _child(node, "reference")
        if own is not None:
            start, end = own.start_mark, own.end_mark
        else:  # goes in before the last key, where the indentation is known
            start = end = node.value[-1][0].start_mark
            number = f"reference: {number}" + (", " if node.flow_style else newline + " " * start.column)
        edits.append((line_starts[start.line] + start.column, line_starts[end.line] + end.column, number))

    for first, last, number in sorted(edits, reverse=True):
        text = text[:first] + number + text[last:]
    _replace_if_sound(path, text.encode(document.encoding, KEEP_BYTES), references)


def supply_nodes(document: Document) -> list[yaml.MappingNode]:
    """The entry that holds each supply's reference: its own, or that of its one magnet."""
    section = _child(document.root, "line")
    magnets = _child(section, "magnets")
    if magnets is None:
        raise InputError(f"{document.path}: has no line.magnets to write into; start from `beamwarden init`")

    line = load_config(document.path).line
    nodes = dict(zip(line.magnet_names, magnets.value, strict=True))
    if line.supplies:
        supplies = _child(section, "supplies")
        if supplies is None:
            raise InputError(f"{document.path}: has no line.supplies of its own to write into")
        nodes |= dict(zip((supply.name for supply in line.supplies), supplies.value, strict=True))
    return [nodes[name] for name in line.names]


def _child(node: yaml.Node | None, name: str) -> yaml.Node | None:
    pairs = node.value if isinstance(node, yaml.MappingNode) else []
    return next((value for key, value in pairs if key.value.strip().lower() == name), None)


def _with_references(line: Line, references: Sequence[float]) -> Line:
    updates = {name: {"reference": value} for name, value in zip(line.names, references, strict=True)}
    magnets = [one if one.supply else one.model_copy(update=updates[one.name]) for one in line.magnets]
    supplies = [one.model_copy(update=updates[one.name]) for one in line.supplies]
    return line.model_copy(update={"magnets": magnets, "supplies": supplies})


def _replace_if_sound(path: Path, content: bytes, references: Sequence[float]) -> None:
    """Read the edit back first: through an alias, it could change more than was meant."""
    expected = _with_references(load_config(path).line, references)
    target = path.resolve()
    with tempfile.TemporaryDirectory(dir=target.parent) as folder:
        draft = Path(folder, target.name)
        draft.write_bytes(content)
        try:
            after = load_config(draft)
        except InputError:
            after = None
        if after is None or after.line != expected:
            raise InputError(
                f"{path}: left unchanged; give each magnet a reference of its own, with no alias"
            )
        shutil.copymode(target, draft)
        draft.replace(target)
