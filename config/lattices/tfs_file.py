"""The TFS format, read by tfs-pandas, with errors that name the line."""

import math
import re
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..errors import InputError
from .lattice import MAX_ELEMENTS

_LARGEST = 1e12  # of any number in a table


@dataclass(frozen=True)
class Row:
    place: str  # file and line
    cells: dict[str, Any]

    def text(self, column: str) -> str:
        return str(self.cells.get(column) or "").strip()

    def number(self, column: str, default: float = 0.0) -> float:
        if column not in self.cells:
            return default
        value = _as_number(self.cells[column])
        if not abs(value) < _LARGEST:
            raise InputError(f"{self.place}: {column} should be a number, not {self.cells[column]!s:.40}")
        return value


@dataclass(frozen=True)
class Table:
    path: Path
    header: dict[str, Any]
    rows: list[Row]

    def has(self, *columns: str) -> bool:
        """Any of them."""
        return any(column in self.rows[0].cells for column in columns)

    def header_number(self, name: str) -> float:
        """Zero when the header has none."""
        value = _as_number(self.header.get(name, 0))
        if not abs(value) < _LARGEST:
            raise InputError(f"{self.path}: {name} should be a number, not {self.header[name]!s:.40}")
        return value


def parse_table(path: Path, text: str) -> Table:
    import tfs  # brings pandas, which takes a second to load

    head, body = _split(path, text)
    with tempfile.TemporaryDirectory() as folder:  # tfs-pandas reads only files, and only clean ones
        clean = Path(folder, "table.tfs")
        clean.write_text("\n".join([*head, *body.values(), ""]), encoding="utf-8")
        try:
            frame = tfs.read(clean)
        except Exception as error:  # it raises its own errors, pandas' and Python's
            raise InputError(f"{path}: not a valid TFS table: {error!s:.200}") from None

    if len(frame) != len(body):
        raise InputError(f"{path}: not a valid TFS table: a quote is not closed")
    columns = [str(column).upper() for column in frame.columns]
    rows = [
        Row(f"{path}:{number}", dict(zip(columns, cells, strict=True)))
        for number, cells in zip(body, frame.to_numpy(dtype=object), strict=True)
    ]
    return Table(path, {name.upper(): value for name, value in frame.headers.items()}, rows)


def _split(path: Path, text: str) -> tuple[list[str], dict[int, str]]:
    """The lines above the rows, and the rows by their line numbers."""
    head = []
    body: dict[int, str] = {}
    columns: list[str] = []
    for number, saved in enumerate(text.split("\n"), start=1):
        line = saved.strip()
        if not line or line.startswith(("#", "!", "$")):
            continue

        if line.startswith(("@", "*")) and body:
            raise InputError(f"{path}:{number}: a second table starts here; give one")
        if line.startswith("@"):
            head.append(line)
        elif line.startswith("*"):
            columns = line[1:].upper().split()
        elif not columns:
            raise InputError(f"{path}:{number}: expected a header line (@) or the names of the columns (*)")
        elif (count := len(re.findall(r'"[^"]*"|\S+', line))) != len(columns):
            cause = "; is the file cut short?" if count < len(columns) else ""
            raise InputError(f"{path}:{number}: the row has {count} values for {len(columns)} columns{cause}")
        elif len(body) == MAX_ELEMENTS:
            raise InputError(f"{path}: the table has over {MAX_ELEMENTS} rows")
        else:
            body[number] = line

    if not body:
        raise InputError(f"{path}: the table has no rows; is the file cut short?")
    if len(set(columns)) < len(columns):
        columns = [name if name not in columns[:i] else f"{name}#{i}" for i, name in enumerate(columns)]
    # Every cell is read as text, so that a bad number can be named with its line.
    return [*head, "* " + " ".join(columns), "$" + " %s" * len(columns)], body


def _as_number(value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError):
        return math.nan
