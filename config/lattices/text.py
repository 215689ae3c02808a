"""The text of a lattice file, however it was saved."""

import re
from pathlib import Path

from ..errors import InputError
from ..reader import decode, read_bytes

MAX_BYTES = 16 * 1024 * 1024
MAX_LINE = 100_000  # characters


def read_text(path: Path) -> str:
    raw = read_bytes(path, MAX_BYTES)
    if raw.startswith((b"\x1f\x8b", b"PK\x03\x04")):
        raise InputError(f"{path}: the file is compressed; unpack it first")

    text = decode(path, raw)[0].lstrip("\ufeff").rstrip("\x1a")
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\u2212", "-")
    text = re.sub("[\u00a0\udca0\f]", " ", text)  # no-break spaces, Latin-1's too
    text = re.sub("[\udc80-\udcff]", "?", text)  # other bytes of a legacy code page, as comments may hold
    if odd := re.search("[\x00-\x08\x0b\x0e-\x1f]", text):
        line = text.count("\n", 0, odd.start()) + 1
        raise InputError(f"{path}:{line}: control character {odd.group()!r}; is this a text file?")

    if not text.strip():
        raise InputError(f"{path}: the file is empty")
    if max(map(len, text.split("\n"))) > MAX_LINE:
        raise InputError(f"{path}: has a line of over {MAX_LINE} characters; is this a lattice?")
    return text
