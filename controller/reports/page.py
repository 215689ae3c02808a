"""One self-contained HTML page, and the look that all figures share."""

import base64
import io
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime
from html import escape
from pathlib import Path
from typing import Any

import matplotlib as mpl
from matplotlib.figure import Figure

from beamwarden.config.errors import InputError

# Told apart with any colour vision. Red is kept for losses and faults.
BLUE = "#0072b2"
ORANGE = "#e69f00"
GREEN = "#009e73"
PURPLE = "#8856a7"
GREY = "#6b6b6b"
BLACK = "#1a1a1a"
RED = "#d62728"
DPI = 110

_STYLE: Any = {
    "axes.grid": True,
    "axes.prop_cycle": f"cycler(color={[BLUE, ORANGE, GREEN, PURPLE, GREY]})",
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 11,
    "font.size": 10,
    "grid.color": "#e6e6e6",
    "axes.axisbelow": True,
    "legend.frameon": False,
    "lines.linewidth": 1.3,
}
_CSS = """
body { font: 15px/1.45 sans-serif; color: #222; max-width: 1100px; margin: 2em auto; padding: 0 1em }
h2 { margin-top: 1.8em; border-bottom: 1px solid #ccc }
table { border-collapse: collapse; margin: 1em 0; font-variant-numeric: tabular-nums }
th, td { padding: .2em .8em; border-bottom: 1px solid #e2e2e2; text-align: left; vertical-align: top }
td:last-child { overflow-wrap: anywhere }
td:first-child { white-space: nowrap }
figure { margin: 1em 0; break-inside: avoid }
figcaption { color: #555; font-size: .9em }
img { max-width: 100% }
"""


@contextmanager
def styled_figure(width: float, height: float) -> Iterator[Figure]:
    """A figure, sized in inches, to be drawn inside the `with`. It needs no display and no closing."""
    with mpl.rc_context(_STYLE):
        yield Figure((width, height), dpi=DPI, layout="constrained")


def save_plot(figure: Figure, path: Path) -> None:
    """For a command that has --plot."""
    try:
        figure.savefig(path)
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot write the plot there: {error}; choose with --plot") from None


def literal(text: str) -> str:
    """Users' text for a label: Matplotlib would read what stands between dollar signs as a formula."""
    return text.replace("$", r"\$")


def local_time(seconds: float, form: str = "%Y-%m-%d %H:%M:%S") -> str:
    return datetime.fromtimestamp(seconds).astimezone().strftime(form)


class Page:
    """Everything given to it is text, never markup."""

    def __init__(self, title: str) -> None:
        self._title = escape(title)
        self._parts = [f"<h1>{self._title}</h1>"]

    def heading(self, text: str) -> None:
        self._parts.append(f"<h2>{escape(text)}</h2>")

    def paragraph(self, text: str) -> None:
        self._parts.append(f"<p>{escape(text)}</p>")

    def table(self, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        lines = [_row("th", header)] if header else []
        self._parts.append("\n".join(["<table>", *lines, *(_row("td", row) for row in rows), "</table>"]))

    def figure(self, figure: Figure, caption: str, copy: Path | None = None) -> None:
        """Embed the figure, and also save it as the PNG file `copy`, if that is given."""
        png = io.BytesIO()
        figure.savefig(png, format="png")
        if copy:
            copy.write_bytes(png.getvalue())

        source = base64.b64encode(png.getvalue()).decode()
        text = escape(caption)
        image = f'<img alt="{text}" src="data:image/png;base64,{source}">'
        self._parts.append(f"<figure>{image}<figcaption>{text}</figcaption></figure>")

    def write(self, path: Path) -> Path:
        head = [
            '<!DOCTYPE html>\n<html lang="en">\n<meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"<title>{self._title}</title>\n<style>{_CSS}</style>",
        ]
        path.write_text("\n".join([*head, *self._parts, "</html>\n"]), encoding="utf-8", errors="replace")
        return path


def _row(tag: str, cells: Iterable[object]) -> str:
    return "<tr>" + "".join(f"<{tag}>{escape(str(cell))}</{tag}>" for cell in cells) + "</tr>"
