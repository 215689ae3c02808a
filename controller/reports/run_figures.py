"""The figures of a run report."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from beamwarden.config.pvs import STATES
from beamwarden.config.units import MILLI
from beamwarden.controller.runlog import RunLog, Snapshot
from beamwarden.models.arrays import Array

from .drawing import (
    DAY,
    ERROR_BARS,
    PLANES,
    draw_error_band,
    draw_measured,
    draw_pipe,
    legend_above,
    name_ticks,
    show_clock_times,
)
from .page import BLUE, GREEN, GREY, ORANGE, PURPLE, RED, Page, styled_figure

TIME_BINS = 1000  # about one a pixel
GAP_SECONDS = 2.0  # without a frame for this long, a curve is broken
_STATE_COLOURS = {"IDLE": GREY, "RL": BLUE, "ES": GREEN, "HOLD": ORANGE, "FAULT": RED, "RESTORE": PURPLE}

Stay = tuple[str, float, float]  # a state, from when, until when


def add_timeline(page: Page, log: RunLog, stays: Sequence[Stay], start: float, end: float) -> None:
    timeline = log.timeline
    with styled_figure(10, 6) as figure:
        who, score, reward = figure.subplots(3, sharex=True, height_ratios=[1.3, 2, 2])
        _draw_states(who, stays)

        _draw_range(score, timeline.time, np.where(timeline.score > 0, timeline.score, np.nan), end - start)
        score.axhline(1, color="black", linestyle="--", linewidth=1, label="threshold")
        score.set(title="How unfamiliar the beam looks", ylabel="score", yscale="log")
        legend_above(score)

        if np.isfinite(margin := ERROR_BARS * timeline.reward_sigma).any():
            edges = timeline.reward - margin, timeline.reward + margin
            draw_error_band(reward, *_binned(timeline.time, *edges, end - start))
        _draw_range(reward, timeline.time, timeline.reward, end - start)
        if len(lost := timeline.time[timeline.loss == 1]):
            lost = lost[np.unique((lost - start) * TIME_BINS // (end - start), return_index=True)[1]]
            reward.plot(lost / DAY, np.full(len(lost), -0.06), "|", color=RED, label="beam loss")
        if reward.get_legend_handles_labels()[0]:
            legend_above(reward)
        reward.set(title="Beam quality", ylabel="reward", ylim=(-0.12, 1.02))

        show_clock_times(reward, start, end)
        figure.align_ylabels()
        page.figure(figure, "The curves span the lowest and the highest value of all frames at each time.")


def add_profiles(
    page: Page, log: RunLog, before: Snapshot, after: Snapshot, title: str, caption: str
) -> None:
    with styled_figure(10, 2.7) as figure:
        axes = figure.subplots()
        for i, (name, colour) in enumerate(PLANES):
            earlier = before.profile[i] / MILLI
            later = after.profile[i] / MILLI
            axes.plot(log.z, earlier, color=colour, linewidth=4, alpha=0.3, label=f"{name} before")
            axes.plot(log.z, later, color=colour, linewidth=0.8, label=f"{name} after")
        for sizes in log.timeline.sizes[log.timeline.time == after.time][:1]:
            draw_measured(axes, log.monitor_z, sizes)
        draw_pipe(axes, log.pipe_radius, log.magnet_spans, log.apertures)
        axes.set(title=title, xlabel="z (m)", xlim=(0, log.z[-1]))
        legend_above(axes)
        page.figure(figure, caption)


def add_changes(page: Page, names: Sequence[str], changes: Array) -> None:
    with styled_figure(10, 2.8) as figure:
        axes = figure.subplots()
        axes.bar(range(len(names)), changes, color=BLUE)
        axes.axhline(0, color="black", linewidth=0.8)
        name_ticks(axes, names)
        axes.set_ylabel("change (T/m)")
        page.figure(figure, "The last setpoint in the log minus the first, whoever made the change.")


def _draw_states(axes: Axes, stays: Sequence[Stay]) -> None:
    states = [state for state in STATES if any(stay[0] == state for stay in stays)]
    for row, state in enumerate(states):
        bars = [(begin / DAY, (until - begin) / DAY) for own, begin, until in stays if own == state]
        axes.broken_barh(bars, (row - 0.35, 0.7), color=_STATE_COLOURS[state], linewidth=0.8)
    axes.set_yticks(range(len(states)), states)
    axes.invert_yaxis()
    axes.set_title("State")


def _draw_range(axes: Axes, times: Array, values: Array, seconds: float) -> None:
    if len(times):
        axes.fill_between(*_binned(times, values, values, seconds), color=BLUE, linewidth=0.8)


def _binned(times: Array, lows: Array, highs: Array, seconds: float) -> tuple[Array, Array, Array]:
    """Days, with the extremes at each. Every frame of a night would be slow, and every nth hide a dip."""
    width = seconds / TIME_BINS
    starts = np.flatnonzero(np.diff(times // width, prepend=-np.inf))
    at = times[starts]
    low = np.fmin.reduceat(lows, starts)
    high = np.fmax.reduceat(highs, starts)

    gaps = np.flatnonzero(np.abs(np.diff(at)) > max(GAP_SECONDS, 3 * width)) + 1
    at, low, high = (np.insert(column, gaps, np.nan) for column in (at, low, high))
    return at / DAY, low, high
