"""Parts that the figures of a run and of the demo share."""

from collections.abc import Sequence
from datetime import datetime

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes

from beamwarden.config.units import MILLI
from beamwarden.controller.runlog.records import Aperture
from beamwarden.models.arrays import RMS_PER_ENVELOPE, Array

from .page import BLUE, GREEN, GREY, literal

ERROR_BARS = 2  # on either side of a reward: about 95 %
DAY = 86400  # s; Matplotlib counts time in days since 1970
PLANES = (("X", BLUE), ("Y", GREEN))
MAX_NAMED_TICKS = 40
MOST_HEADROOM = 4  # times the beam's size; a pipe beyond that is left out of the picture


def legend_above(axes: Axes) -> None:
    """In the title's row, where it covers no data."""
    place = {"bbox_to_anchor": (1, 1), "borderaxespad": 0, "borderpad": 0.1}
    axes.legend(loc="lower right", ncols=8, fontsize=9, columnspacing=1.2, handlelength=1.6, **place)


def draw_error_band(axes: Axes, at: Array, low: Array, high: Array) -> None:
    """About a reward, which cannot leave the range from 0 to 1."""
    label = f"± {ERROR_BARS} error bars"
    axes.fill_between(at, low.clip(0, 1), high.clip(0, 1), color=BLUE, alpha=0.25, linewidth=0, label=label)


def draw_pipe(
    axes: Axes, radius: float, magnet_spans: Sequence[tuple[float, float]], apertures: Sequence[Aperture] = ()
) -> None:
    """The setting of an envelope in mm: the wall, and the magnets along the foot. Draw the beam first."""
    beam = axes.get_ylim()[1]
    wall = radius / MILLI
    top = min(max(beam, min(1.1 * wall, MOST_HEADROOM * beam)), 2 * wall)

    axes.axhline(wall, color="black", linestyle="--", linewidth=1, label="pipe")
    for start, end, *widths in apertures:
        for (_, colour), width in zip(PLANES, widths, strict=True):
            heights = np.array([radius, width, width, radius]) / MILLI
            axes.plot([start, start, end, end], heights, color=colour, linestyle="--", linewidth=0.7)
    for i, (start, end) in enumerate(magnet_spans):
        axes.axvspan(start, end, ymax=0.05, color=GREY, linewidth=0, label=None if i else "magnets")
    axes.set(ylabel="radius (mm)", ylim=(0, top))


def draw_measured(axes: Axes, z: Array, sizes: Array) -> None:
    """The monitors' rms sizes in m, as points on an envelope in mm."""
    if not np.isfinite(sizes).any():
        return
    for (name, colour), envelope in zip(PLANES, sizes / RMS_PER_ENVELOPE / MILLI, strict=True):
        label = "measured" if name == "X" else None
        axes.plot(
            z, envelope, "o", color=colour, markersize=5, markeredgecolor="black", label=label, zorder=3
        )


def name_ticks(axes: Axes, names: Sequence[str]) -> None:
    named = range(0, len(names), 1 + len(names) // MAX_NAMED_TICKS)
    axes.set_xticks(named, [literal(names[i]) for i in named], rotation=90)


def show_clock_times(axes: Axes, start: float, end: float) -> None:
    """For curves that are drawn against Unix seconds over DAY."""
    zone = datetime.fromtimestamp(start).astimezone().tzinfo
    usual = ["%Y", "%b", "%d %b", "%H:%M", "%H:%M", "%H:%M:%S"]
    on_the_turn = ["", "%Y", "%d %b", "%d %b", "%H:%M", "%H:%M:%S"]
    locator = dates.AutoDateLocator(zone, minticks=3)  # type: ignore[no-untyped-call]
    labels = dates.ConciseDateFormatter(  # type: ignore[no-untyped-call]
        locator, zone, usual, zero_formats=on_the_turn, show_offset=False
    )
    axes.set(xlabel=f"time ({zone})", xlim=(start / DAY, end / DAY))
    axes.xaxis.set(major_locator=locator, major_formatter=labels)
