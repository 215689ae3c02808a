"""Tables of measurements: a column for each supply or reading, and a row for each setting."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from beamwarden.config.errors import InputError
from beamwarden.config.line import Line
from beamwarden.config.signals import K1_UNIT, GradientSignal, SizeSignal, SlopeSignal, plain_unit
from beamwarden.config.spreadsheet import Numbers, Record, read_records
from beamwarden.config.validation import suggest
from beamwarden.models.arrays import Array

SIZES = ("x_rms", "y_rms")
OTHER_READINGS = ("x", "y", "current")
EXAMPLE = "as in `Q1 [T/m]` and `SCR.x_rms [mm]`"

_HEADING = re.compile(r"#? ?(?P<name>[^\[\]()]*?) ?(?:[\[(](?P<unit>[^\[\]()]*)[\])])?")


class Table(NamedTuple):
    """Every array has a row for each line that holds values."""

    lines: list[int]
    settings: Array  # T/m
    sizes: Array  # rms, m, (rows, 2, monitors); NaN for no reading
    unused: list[str]  # the headings of steerers, positions and currents, and of other columns
    at_reference: list[str]  # the supplies that have no column


class _Column(NamedTuple):
    number: int  # of the supply or the monitor
    plane: int | None  # None for a supply
    to_si: float


def read_table(path: Path, line: Line) -> Table:
    """Raises `InputError`."""
    header, *records = read_records(path, _has_unit)
    columns = _columns(path, header, line)
    for record in records:
        _fit_to_header(path, header, record)
    records = [one for one in records if any(one.cells[i] for i in columns)]
    if not records:
        raise InputError(f"{path}: too few rows: there is none below the header")

    numbers = Numbers(cell for one in records for cell in one.cells)
    settings = np.tile(line.references, (len(records), 1))
    sizes = np.full((len(records), 2, len(line.monitors)), np.nan)
    for row, record in enumerate(records):
        for i, column in columns.items():
            try:
                value = numbers.read(record.cells[i]) * column.to_si
            except ValueError as error:
                raise InputError(f"{path}:{record.line}: {header.cells[i]}: {error}") from None
            if column.plane is None:
                settings[row, column.number] = value
            else:
                sizes[row, column.plane, column.number] = value

    given = {column.number for column in columns.values() if column.plane is None}
    return Table(
        lines=[one.line for one in records],
        settings=settings,
        sizes=sizes,
        unused=[heading for i, heading in enumerate(header.cells) if heading and i not in columns],
        at_reference=[name for i, name in enumerate(line.names) if i not in given],
    )


def _has_unit(heading: str) -> bool:
    return bool((found := _HEADING.fullmatch(heading)) and found["unit"])


def _fit_to_header(path: Path, header: Record, record: Record) -> None:
    """A short row is filled up with empty cells."""
    width = max(i for i, heading in enumerate(header.cells) if heading) + 1
    if any(record.cells[width:]):
        raise InputError(
            f"{path}:{record.line}: has more cells than the header; "
            "give each column a heading, and use no decimal commas where commas part the cells"
        )
    record.cells.extend([""] * (width - len(record.cells)))


def _columns(path: Path, header: Record, line: Line) -> dict[int, _Column]:
    """Those that the fit uses, by their places."""
    place = f"{path}:{header.line}"
    columns: dict[int, _Column] = {}
    for i, heading in enumerate(header.cells):
        try:
            column = _column(heading, line)
        except ValueError as error:
            raise InputError(f"{place}: column {heading!r:.60}: {error}") from None
        if column is None:
            continue
        if any(column[:2] == other[:2] for other in columns.values()):
            raise InputError(f"{place}: column {heading!r} is there twice; give each reading its own row")
        columns[i] = column

    if all(column.plane is None for column in columns.values()):
        raise InputError(f"{place}: found no column of sizes; the header needs names and units, {EXAMPLE}")
    return columns


def _column(heading: str, line: Line) -> _Column | None:
    if (found := _HEADING.fullmatch(heading)) is None:
        raise ValueError(f"expected a name and its unit, {EXAMPLE}; part the cells by commas or semicolons")
    name = found["name"]
    unit = plain_unit(found["unit"] or "")
    gradients = GradientSignal.KNOWN_UNITS | {K1_UNIT: line.particle.gradient_per_k1}
    is_gradient = unit in map(str.lower, gradients)
    if is_gradient or name.lower() in map(str.lower, [*line.names, *line.magnet_names]):
        return _Column(line.magnet_index(name), None, _scale(unit, gradients))

    monitor, dot, reading = (part.strip() for part in name.rpartition("."))
    monitors = [one.lower() for one in line.monitor_names]
    reading = reading.lower().replace(" ", "_")
    if dot and reading in SIZES:
        if monitor.lower() not in monitors:
            raise ValueError(f"this line has no monitor {monitor!r}; {suggest(monitor, line.monitor_names)}")
        index = monitors.index(monitor.lower())
        if reading[0] not in (planes := line.monitors[index].planes):
            raise ValueError(f"line.monitors says that {monitor} measures {planes} alone")
        return _Column(index, SIZES.index(reading), _scale(unit, SizeSignal.KNOWN_UNITS))

    if (dot and reading in OTHER_READINGS) or unit in SlopeSignal.KNOWN_UNITS:
        return None
    if unit in SizeSignal.KNOWN_UNITS or monitor.lower() in monitors:
        readings = [f"{one}.{size}" for one in line.monitor_names for size in SIZES]
        raise ValueError(f"is no reading; {suggest(name, readings)}")
    return None  # such as a time or a remark


def _scale(unit: str, known: dict[str, float]) -> float:
    for name, scale in known.items():
        if name.lower() == unit:
            return scale
    raise ValueError(f"needs one of these units, in brackets: {', '.join(known)}")
