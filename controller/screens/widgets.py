"""What a display is made of, whichever program shows it. PV names are whole, and sizes in pixels."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

from beamwarden.config.pvs import Span

BACKGROUND = "#d9dbde"
PANEL = "#f4f5f6"
INK = "#1c1f23"
FAINT_INK = "#555b63"
ENTRY = "#ffffff"
TEXT_SIZE = 13

Align = Literal["left", "centre", "right"]


class Box(NamedTuple):
    x: int
    y: int
    width: int
    height: int


@dataclass(frozen=True)
class Label:
    box: Box
    text: str
    size: int = TEXT_SIZE
    bold: bool = False
    align: Align = "left"
    colour: str = INK


@dataclass(frozen=True)
class Readout:
    """A value with its units, coloured by its alarm."""

    box: Box
    pv: str
    size: int = TEXT_SIZE
    bold: bool = False
    align: Align = "right"
    is_text: bool = False  # a char waveform


@dataclass(frozen=True)
class Listing:
    """A char waveform of many lines, from the top down."""

    box: Box
    pv: str


@dataclass(frozen=True)
class StaleSign:
    """Appears over a plot while the PV is INVALID or disconnected, since plots keep their last data."""

    box: Box
    pv: str


@dataclass(frozen=True)
class Entry:
    box: Box
    pv: str


@dataclass(frozen=True)
class Choice:
    """A row of buttons, one for each of an enum's choices."""

    box: Box
    pv: str


@dataclass(frozen=True)
class Command:
    box: Box
    text: str
    pv: str
    value: int
    confirm: str = ""  # a question to ask first


@dataclass(frozen=True)
class Link:
    box: Box
    text: str
    page: str


@dataclass(frozen=True)
class Curve:
    name: str
    y: str
    colour: str
    x: str | None = None  # None on a strip chart
    width: int = 2
    dashed: bool = False
    dots: int = 0  # their size; with dots there is no line


@dataclass(frozen=True)
class Axis:
    title: str
    span: Span | None = None  # None follows the data
    log: bool = False


@dataclass(frozen=True)
class Plot:
    box: Box
    x: Axis
    y: Axis
    curves: Sequence[Curve]


@dataclass(frozen=True)
class StripChart:
    box: Box
    y: Axis
    curves: Sequence[Curve]
    seconds: int = 180


Widget = Label | Readout | Listing | StaleSign | Entry | Choice | Command | Link | Plot | StripChart


@dataclass(frozen=True)
class Display:
    name: str  # of its file
    title: str
    widgets: Sequence[Widget]

    @property
    def size(self) -> tuple[int, int]:
        boxes = [widget.box for widget in self.widgets]
        margin = min(box.x for box in boxes)
        return max(b.x + b.width for b in boxes) + margin, max(b.y + b.height for b in boxes) + margin
