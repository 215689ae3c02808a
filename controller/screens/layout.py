"""Parts that several displays share. Red, yellow and magenta are left to alarms."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from beamwarden.config.names import pv_name
from beamwarden.config.schema import Config

from .widgets import FAINT_INK, Box, Choice, Entry, Label, Readout, Widget

MARGIN = 12
ROW = 26
GAP = 4
LETTER = 9  # a generous width
LONGEST_NAME = 48  # letters, with the device's


class Element(NamedTuple):
    """A row of a table."""

    name: str
    device: str
    z: float


class Column(NamedTuple):
    heading: str
    pvs: Sequence[str | None]  # one for each row; None leaves the cell empty
    kind: type[Readout] | type[Entry] | type[Choice] = Readout
    width: int = 118


class Field(NamedTuple):
    title: str
    name: str  # of its PV, without the prefix
    width: int


def uses_simulator(config: Config) -> bool:
    return config.machine.prefix == config.simulator.prefix


def supply_rows(config: Config) -> list[Element]:
    """A supply stands where its first magnet does."""
    pairs = zip(config.line.every_supply, config.line.magnets_by_supply, strict=True)
    return [Element(supply.name, supply.device, magnets[0].entrance) for supply, magnets in pairs]


def magnet_rows(config: Config) -> list[Element]:
    return [Element(magnet.name, magnet.device, magnet.entrance) for magnet in config.line.magnets]


def supply_heading(config: Config) -> str:
    return "Supply" if config.line.supplies else "Magnet"


def each(rows: Sequence[Element], prefix: str, part: str) -> list[str]:
    return [f"{prefix}{pv_name(row.name)}:{part}" for row in rows]


def table(
    left: int, top: int, heading: str, rows: Sequence[Element], columns: Sequence[Column]
) -> list[Widget]:
    names = [_label(row) for row in rows]
    name_width = max(70, LETTER * max(map(len, names)) + 10)

    def cell(x: int, row: int, width: int) -> Box:
        return Box(x, top + ROW * row, width, ROW - 2)

    widgets: list[Widget] = [
        Label(cell(left, 0, name_width), heading, bold=True),
        Label(cell(left + name_width, 0, 62), "z (m)", bold=True, align="right"),
    ]
    for i, (name, row) in enumerate(zip(names, rows, strict=True), start=1):
        widgets.append(Label(cell(left, i, name_width), name))
        widgets.append(Label(cell(left + name_width, i, 62), f"{row.z:.2f}", align="right"))

    x = left + name_width + 70
    for column in columns:
        widgets.append(Label(cell(x, 0, column.width), column.heading, bold=True, align="right"))
        widgets += [column.kind(cell(x, i, column.width), pv) for i, pv in enumerate(column.pvs, 1) if pv]
        x += column.width + GAP
    return widgets


def field_row(x: int, y: int, prefix: str, fields: Sequence[Field]) -> list[Widget]:
    """Readouts side by side, each under its title."""
    widgets: list[Widget] = []
    for field in fields:
        widgets.append(caption(x, y, field.width, field.title))
        widgets.append(Readout(Box(x, y + 18, field.width, 24), prefix + field.name, align="centre"))
        x += field.width + 2 * GAP
    return widgets


def right_edge(widgets: Iterable[Widget]) -> int:
    return max(widget.box.x + widget.box.width for widget in widgets)


def heading(title: str, note: str, config: Config) -> Iterator[Widget]:
    """The top of every page but the overview. The page's own widgets start at y = 62."""
    yield Label(Box(MARGIN, 8, 600, 28), f"{title}: {config.line.name}", 18, bold=True)
    yield Label(Box(620, 8, 50, 28), "State", align="right", colour=FAINT_INK)
    yield Readout(Box(678, 8, 130, 28), config.controller.prefix + "STATE", 16, bold=True, align="centre")
    yield caption(MARGIN, 38, 900, note)


def caption(x: int, y: int, width: int, text: str) -> Label:
    return Label(Box(x, y, width, 18), text, 12, colour=FAINT_INK)


def _label(row: Element) -> str:
    device = "" if row.device == row.name else row.device
    return f"{row.name}  {device}".strip()[:LONGEST_NAME]
