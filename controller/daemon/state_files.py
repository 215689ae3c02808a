"""Reads and writes the JSON files of the state folder. A crash leaves the old file or the new one."""

import json
import os
import time
from pathlib import Path
from typing import Any

from beamwarden.config.errors import InputError

FORMAT_VERSION = 1
DAMAGE = (OSError, ValueError, LookupError, TypeError, AttributeError, OverflowError, RecursionError)


def read(file: Path) -> Any:
    """Raises `InputError` for a newer version, and one of `DAMAGE` for a file that is none of ours."""
    content = json.loads(file.read_bytes())
    if content["version"] > FORMAT_VERSION:
        raise InputError(
            f"{file}: format version {content['version']} is newer than this beamwarden; upgrade it"
        )
    return content


def write(file: Path, content: dict[str, Any]) -> None:
    """On return it is on the disk."""
    fill_draft(file, encode(content))
    adopt_draft(file)


def set_aside(file: Path) -> Path:
    """Keep a file that cannot be used, under the name that is returned."""
    return file.rename(file.with_stem(f"{file.stem}-{time.time_ns()}"))


def encode(content: dict[str, Any]) -> bytes:
    """With the format's version."""
    return json.dumps({"version": FORMAT_VERSION} | content, indent=1).encode() + b"\n"


def fill_draft(file: Path, content: bytes) -> None:
    """The draft keeps the disk space that it has."""
    draft = os.open(file.with_suffix(".draft"), os.O_WRONLY | os.O_CREAT, 0o644)
    with os.fdopen(draft, "wb") as stream:
        stream.write(content)
        stream.truncate()
        os.fsync(stream.fileno())


def adopt_draft(file: Path) -> None:
    """The draft becomes the file, in one step."""
    file.with_suffix(".draft").replace(file)
    folder = os.open(file.parent, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)
