"""MAD-X sources, which MAD-X itself reads in a child process and a temporary folder."""

import importlib.util
import json
import os
import re
import signal
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..errors import InputError
from .lattice import Lattice, listed
from .text import read_text
from .twiss_table import read_table

TIME_LIMIT = 120  # s
MAX_FILES = 200

_CHILD = Path(__file__).with_name("madx_child.py")
_COMMENT_OR_STRING = re.compile(r"""("[^"\n]*"|'[^'\n]*')|/\*.*?(?:\*/|\Z)|(?:!|//)[^\n]*""", re.DOTALL)
_CALL = re.compile(r"""\bcall\s*,?\s*file\s*=\s*("[^"]*"|'[^']*'|[^\s;]+)""", re.IGNORECASE)
_STOP = re.compile(r"(^|[;{}])([ \t]*)(?:stop|exit|quit)[ \t]*;", re.IGNORECASE | re.MULTILINE)
_LINE = re.compile(r"(?<![\w.])([\w.]+)\s*:\s*line\s*=([^;]*)", re.IGNORECASE)
_COMPLAINT = re.compile(r"\+[+=]\+.*(warning|error|fatal)", re.IGNORECASE)
_OPTICS = ("betx", "alfx", "bety", "alfy", "dx", "dpx", "dy", "dpy")


def without_comments(text: str) -> str:
    """Line numbers stay as they are."""
    return _COMMENT_OR_STRING.sub(lambda found: found[1] or " " + "\n" * found[0].count("\n"), text)


def read_madx(texts: dict[Path, str], line: str | None) -> Lattice:
    first = next(iter(texts))
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        stage = _Stage(folder, first.parent)
        files = [stage.add(path, text) for path, text in texts.items()]
        if not re.search(r":\s*(sequence\b|line\s*=)", stage.code, re.IGNORECASE):
            raise InputError(f"{first}: defines no SEQUENCE or LINE; give the file that does, too")
        if importlib.util.find_spec("cpymad") is None:
            raise InputError(
                f"{first}: MAD-X sources need cpymad, which has its own copyleft licence: "
                "pip install 'beamwarden[madx]'. Or import the table that TWISS writes."
            )

        job = {"files": files, "line": line and line.lower(), "lines": _outermost_lines(stage.code)}
        found = _run_child(first, folder, job)
        if "choices" in found:
            wanted = f"has no line {line!r}" if line else "has several lines"
            raise InputError(f"{first}: {wanted}; choose with --line from {listed(found['choices'], 30)}")
        lattice = read_table(first, read_text(folder / "beamwarden.tfs"))
    return _completed(lattice, found)


class _Stage:
    """Copies of the files, and of those that they CALL, in a folder where MAD-X may write."""

    def __init__(self, folder: Path, home: Path) -> None:
        self.code = ""
        self._folder = folder
        self._home = home
        self._copies: dict[Path, str] = {}

    def add(self, path: Path, text: str) -> str:
        """The name of the copy."""
        if len(self._copies) == MAX_FILES:
            raise InputError(f"{path}: the sources call over {MAX_FILES} files")
        copy = f"{len(self._copies)}_" + re.sub("[^a-z0-9.]", "_", path.name.lower())
        self._copies[path.resolve()] = copy

        code = without_comments(text)
        if code.strip() and not code.rstrip().endswith((";", "}")):
            last = code.rstrip().count("\n") + 1
            raise InputError(f"{path}:{last}: the last statement has no ';'; is the file cut short?")
        opened = re.findall(r":\s*sequence\b", code, re.IGNORECASE)
        if len(opened) > len(re.findall(r"\bendsequence\b", code, re.IGNORECASE)):
            raise InputError(f"{path}: a SEQUENCE has no ENDSEQUENCE; is the file cut short?")

        self.code += code
        code = _STOP.sub(r"\1\2return;", code)  # MAD-X must live on, to be asked
        code = _CALL.sub(lambda call: f'call, file="{self._called(path, call[1])}"', code)
        (self._folder / copy).write_text(code + "\n", encoding="utf-8")
        return copy

    def _called(self, caller: Path, quoted: str) -> str:
        name = quoted.strip("\"'")
        for path in (self._home / name, caller.parent / name, Path(name)):
            if os.path.isfile(path):  # noqa: PTH113 (unlike Path.is_file, it takes a name that is too long)
                return self._copies.get(path.resolve()) or self.add(path, read_text(path))
        return name  # the script may write it first; if not, MAD-X names it


def _outermost_lines(code: str) -> dict[str, bool]:
    """Each LINE, and whether it is part of no other."""
    lines = {name.lower(): body.lower() for name, body in _LINE.findall(code)}
    parts = set(re.findall(r"[\w.]+", " ".join(lines.values())))
    return {name: name not in parts for name in lines}


def _run_child(first: Path, folder: Path, job: dict[str, Any]) -> dict[str, Any]:
    log = folder / "beamwarden.log"
    with log.open("wb") as output:
        child = subprocess.Popen(
            [sys.executable, "-P", str(_CHILD), json.dumps(job)],
            cwd=folder,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            start_new_session=True,
        )
        try:
            child.wait(TIME_LIMIT)
        except subprocess.TimeoutExpired:
            raise InputError(f"{first}: MAD-X did not finish within {TIME_LIMIT} s") from None
        finally:
            if child.poll() is None:
                os.killpg(child.pid, signal.SIGKILL)  # with whatever the script has started
                child.wait()

    with log.open(errors="replace") as output_text:
        said = output_text.read(1_000_000).splitlines()
    complaints = [" ".join(line.strip("+= ").split())[:200] for line in said if _COMPLAINT.match(line)]
    complaints = list(dict.fromkeys(complaints))
    answer = folder / "beamwarden.json"
    if not answer.exists():
        cause = "; ".join(complaints[-3:] or said[-1:]) or "it gave no reason"
        raise InputError(f"{first}: MAD-X stopped: {cause}")

    found: dict[str, Any] = json.loads(answer.read_text())
    return found | {"complaints": complaints}


def _completed(lattice: Lattice, found: dict[str, Any]) -> Lattice:
    """Adds what the source knows and its table does not."""
    elements = []
    for element in lattice.elements:
        whole = re.sub(r"\.\.\d+$", "", element.name)  # MAKETHIN names its slices Q..1, Q..2
        variable, per_unit = found["circuits"].get(element.name.lower(), (whole, 0.0))
        curvature = found["curvatures"].get(element.name.lower(), 0.0)
        elements.append(replace(element, circuit=variable.upper(), per_circuit=per_unit, curvature=curvature))

    notes = ["MAD-X ran these files as a script, in a temporary folder.", *lattice.notes]
    if found["complaints"]:
        notes.append(f"MAD-X said: {listed(found['complaints'], 3)}")
    if found["has_optics"]:
        return replace(lattice, elements=elements, notes=notes)
    beam = {key: value for key, value in lattice.beam.items() if key not in _OPTICS}
    return replace(lattice, elements=elements, notes=notes, beam=beam, optics=[])
