"""The figures of a run report."""

from collections.abc import Sequence
from datetime import datetime, tzinfo

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes

from beamwarden.config.pvs import STATES
from beamwarden.config.units import MILLI
from beamwarden.controller.runlog import RunLog, Snapshot
from beamwarden.models.arrays import Array

from .page import BLUE, GREEN, GREY, ORANGE, PURPLE, RED, Page, literal, styled_figure

TIME_BINS = 1000  # about one a pixel
MAX_NAMED_BARS = 40
GAP_SECONDS = 2.0  # without a frame for this long, a curve is broken
_DAY = 86400  # s; Matplotlib counts time in days since 1970
_STATE_COLOURS = {"IDLE": GREY, "RL": BLUE, "ES": GREEN, "HOLD": ORANGE, "FAULT": RED, "RESTORE": PURPLE}

Stay = tuple[str, float, float]  # a state, from when, until when


def legend_above(axes: Axes) -> None:
    """In the title's row, where it covers no data."""
    place = {"bbox_to_anchor": (1, 1), "borderaxespad": 0, "borderpad": 0.1}
    axes.legend(loc="lower right", ncols=8, fontsize=9, columnspacing=1.2, handlelength=1.6, **place)


def draw_pipe(axes: Axes, radius: float, magnet_spans: Sequence[tuple[float, float]]) -> None:
    """The setting of an envelope in mm: the wall, and the magnets along the foot."""
    axes.axhline(radius / MILLI, color="black", linestyle="--", linewidth=1, label="pipe")
    for i, (start, end) in enumerate(magnet_spans):
        axes.axvspan(start, end, ymax=0.05, color=GREY, linewidth=0, label=None if i else "magnets")
    axes.set(
        ylabel="radius (mm)", ylim=(0, min(max(axes.get_ylim()[1], 1.1 * radius / MILLI), 2 * radius / MILLI))
    )


def add_timeline(page: Page, log: RunLog, stays: Sequence[Stay], start: float, end: float) -> None:
    timeline = log.timeline
    with styled_figure(10, 6) as figure:
        who, score, reward = figure.subplots(3, sharex=True, height_ratios=[1.3, 2, 2])
        states = [state for state in STATES if any(stay[0] == state for stay in stays)]
        for row, state in enumerate(states):
            bars = [(begin / _DAY, (until - begin) / _DAY) for own, begin, until in stays if own == state]
            who.broken_barh(bars, (row - 0.35, 0.7), color=_STATE_COLOURS[state], linewidth=0.8)
        who.set_yticks(range(len(states)), states)
        who.invert_yaxis()
        who.set_title("State")
        _draw_range(score, timeline.time, np.where(timeline.score > 0, timeline.score, np.nan), end - start)
        score.axhline(1, color="black", linestyle="--", linewidth=1, label="threshold")
        score.set(title="How unfamiliar the beam looks", ylabel="score", yscale="log")
        legend_above(score)
        _draw_range(reward, timeline.time, timeline.reward, end - start)
        if len(lost := timeline.time[timeline.loss == 1]):
            lost = lost[np.unique((lost - start) * TIME_BINS // (end - start), return_index=True)[1]]
            reward.plot(lost / _DAY, np.full(len(lost), -0.06), "|", color=RED, label="beam loss")
            legend_above(reward)
        zone = datetime.fromtimestamp(start).astimezone().tzinfo
        reward.set(title="Beam quality", ylabel="reward", ylim=(-0.12, 1.02), xlabel=f"time ({zone})")
        reward.set_xlim(start / _DAY, end / _DAY)
        _show_clock_times(reward, zone)
        figure.align_ylabels()
        page.figure(figure, "The curves span the lowest and the highest value of all frames at each time.")


def add_profiles(
    page: Page, log: RunLog, before: Snapshot, after: Snapshot, title: str, caption: str
) -> None:
    with styled_figure(10, 2.7) as figure:
        axes = figure.subplots()
        for channel, (name, colour) in enumerate((("X", BLUE), ("Y", GREEN))):
            earlier, later = before.profile[channel] / MILLI, after.profile[channel] / MILLI
            axes.plot(log.z, earlier, color=colour, linewidth=4, alpha=0.3, label=f"{name} before")
            axes.plot(log.z, later, color=colour, linewidth=0.8, label=f"{name} after")
        draw_pipe(axes, log.pipe_radius, log.magnet_spans)
        axes.set(title=title, xlabel="z (m)", xlim=(0, log.z[-1]))
        legend_above(axes)
        page.figure(figure, caption)


def add_changes(page: Page, names: Sequence[str], changes: Array) -> None:
    with styled_figure(10, 2.8) as figure:
        axes = figure.subplots()
        axes.bar(range(len(names)), changes, color=BLUE)
        axes.axhline(0, color="black", linewidth=0.8)
        named = range(0, len(names), 1 + len(names) // MAX_NAMED_BARS)
        axes.set_xticks(named, [literal(names[i]) for i in named], rotation=90)
        axes.set_ylabel("change (T/m)")
        page.figure(figure, "The last setpoint in the log minus the first, whoever made the change.")


def _show_clock_times(axes: Axes, zone: tzinfo | None) -> None:
    usual = ["%Y", "%b", "%d %b", "%H:%M", "%H:%M", "%H:%M:%S"]
    on_the_turn = ["", "%Y", "%d %b", "%d %b", "%H:%M", "%H:%M:%S"]
    locator = dates.AutoDateLocator(zone, minticks=3)  # type: ignore[no-untyped-call]
    labels = dates.ConciseDateFormatter(  # type: ignore[no-untyped-call]
        locator, zone, usual, zero_formats=on_the_turn, show_offset=False
    )
    axes.xaxis.set(major_locator=locator, major_formatter=labels)


def _draw_range(axes: Axes, times: Array, values: Array, seconds: float) -> None:
    """Drawing every frame of a night would be slow, and drawing every nth would hide a dip."""
    if not len(times):
        return
    width = seconds / TIME_BINS
    starts = np.flatnonzero(np.diff(times // width, prepend=-np.inf))
    at, low, high = times[starts], np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)
    gaps = np.flatnonzero(np.abs(np.diff(at)) > max(GAP_SECONDS, 3 * width)) + 1
    at, low, high = (np.insert(column, gaps, np.nan) for column in (at, low, high))
    axes.fill_between(at / _DAY, low, high, color=BLUE, linewidth=0.8)
