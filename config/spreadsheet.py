"""The cells of a table, however a spreadsheet saved it."""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

from .errors import InputError
from .reader import decode, read_bytes

MAX_BYTES = 64 * 1024 * 1024
MOST_TITLE_LINES = 200
DELIMITERS = ",;\t|"
WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # .xlsx and .ods; .xls
NO_VALUE = {"", "-", "--", "\u2013", "\u2014", "nan", "na", "n/a", "#n/a", "null", "none"}

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE)
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


class Record(NamedTuple):
    line: int
    cells: list[str]


def read_records(path: Path, is_heading: Callable[[str], bool]) -> list[Record]:
    """The header, which is the line with the most headings, and then every line that holds something."""
    text = _text(path)
    top = "\n".join(text.split("\n", MOST_TITLE_LINES)[:MOST_TITLE_LINES])
    candidates = [(delimiter, one) for delimiter in DELIMITERS for one in _split(path, top, delimiter)]
    if not candidates:
        raise InputError(f"{path}: the file is empty")
    delimiter, header = max(candidates, key=lambda found: sum(map(is_heading, found[1].cells)))

    below = [one for one in _split(path, text, delimiter) if one.line > header.line]
    is_comment = re.compile("#(?![A-Z/0]+[!?]?$)").match  # #N/A and #DIV/0! are values
    return [header, *(one for one in below if one.cells != header.cells and not is_comment(one.cells[0]))]


class Numbers:
    """Reads numbers with the decimal mark that the whole table uses."""

    def __init__(self, cells: Iterable[str]) -> None:
        numeric = (cell for cell in cells if _NUMBER.fullmatch(cell.replace(",", ".")))
        self._has_commas = False
        self._has_points = False
        for cell in numeric:
            self._has_commas |= "," in cell and not _MAYBE_THOUSANDS.fullmatch(cell)
            self._has_points |= "." in cell and not _MAYBE_THOUSANDS.fullmatch(cell)

    def read(self, cell: str) -> float:
        """NaN for an empty cell. Raises `ValueError`."""
        if cell.lower() in NO_VALUE:
            return math.nan
        plain = cell.replace(",", ".")
        if not _NUMBER.fullmatch(plain) or not math.isfinite(float(plain)):
            raise ValueError(f"{cell!r:.40} is not a number; write it without units or thousands separators")

        is_surely_decimal = self._has_commas and not self._has_points if "," in cell else not self._has_commas
        if _MAYBE_THOUSANDS.fullmatch(cell) and not is_surely_decimal:
            whole = re.sub("[.,]", "", cell)
            raise ValueError(f"{cell} may mean {plain} or {whole}; use decimal points in the whole table")
        return float(plain)


def _text(path: Path) -> str:
    raw = read_bytes(path, MAX_BYTES)
    if raw.startswith(WORKBOOK_MARKS):
        raise InputError(f"{path}: this is a workbook or an archive; save the sheet as CSV")
    text = decode(path, raw)[0]
    if re.search("[\udc80-\udcff]", text):  # not UTF-8
        text = raw.decode("cp1252", "replace")

    text = re.sub("[\ufeff\u200b\u2060]", "", text).rstrip("\x1a")
    text = unicodedata.normalize("NFKC", re.sub("\r+\n|\r", "\n", text)).replace("\u2212", "-")
    if re.search("[\x00-\x08\x0e-\x1f]", text):
        raise InputError(f"{path}: not a text file; expected a CSV table, a recording or a run log")
    return text


def _split(path: Path, text: str, delimiter: str) -> list[Record]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        records = [Record(reader.line_num, [" ".join(cell.split()) for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise InputError(f"{path}:{reader.line_num}: {error}; is a quote left open?") from None
    return [one for one in records if any(one.cells)]
