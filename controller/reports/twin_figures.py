"""The figures of a run report that show the twin."""

import numpy as np
from matplotlib.axes import Axes

from beamwarden.config.units import MILLI
from beamwarden.controller.runlog import Fit, RunLog
from beamwarden.models.arrays import Array

from .drawing import DAY, PLANES, draw_measured, draw_pipe, legend_above, name_ticks, show_clock_times
from .page import BLUE, GREEN, ORANGE, PURPLE, Page, literal, styled_figure

PERCENT = 0.01
_NAMED_COLOURS = (ORANGE, BLUE, GREEN, PURPLE)  # for the magnets whose errors went farthest
_UNNAMED_COLOUR = "#c4c4c4"


def add_envelope(page: Page, log: RunLog, fit: Fit, title: str) -> None:
    z = np.linspace(0, log.z[-1], fit.envelope.shape[1])
    with styled_figure(10, 3) as figure:
        axes = figure.subplots()
        for (name, colour), size, half in zip(
            PLANES, fit.envelope / MILLI, fit.half_width / MILLI, strict=True
        ):
            axes.plot(z, size, color=colour, linewidth=1, label=name)
            axes.fill_between(z, size - half, size + half, color=colour, alpha=0.25, linewidth=0)
        draw_measured(axes, log.monitor_z, fit.sizes)
        draw_pipe(axes, log.pipe_radius, log.magnet_spans, log.apertures)
        axes.set(title=title, xlabel="z (m)", xlim=(0, z[-1]))
        legend_above(axes)

        points = " The points are twice the monitors' rms sizes." if fit.health else ""
        width = np.median(fit.half_width / fit.envelope) / PERCENT
        page.figure(figure, f"The twin's envelope and its 95 % band, typically ±{width:.1f} % wide.{points}")


def add_errors(page: Page, log: RunLog, fit: Fit) -> None:
    with styled_figure(10, 4.2) as figure:
        field, shift = figure.subplots(2, sharex=True)
        places = range(len(log.magnets))
        look = {"fmt": "o", "color": BLUE, "markersize": 3}
        field.errorbar(places, (fit.gains - 1) / PERCENT, fit.gain_errors / PERCENT, **look)
        shift.errorbar(places, fit.shifts / MILLI, fit.shift_errors / MILLI, **look)
        field.set_ylabel("field error (%)")
        shift.set_ylabel("shift (mm)")
        for axes in (field, shift):
            axes.axhline(0, color="black", linewidth=0.8)
        name_ticks(shift, log.magnets)
        figure.align_ylabels()
        page.figure(figure, "Each magnet's fitted errors in the last fit, with one standard deviation.")


def add_error_history(page: Page, log: RunLog, start: float, end: float) -> None:
    times = np.array([fit.time for fit in log.fits])
    is_lost = np.array([[fit.trust == "LOST"] for fit in log.fits])
    fields = np.array([fit.gains - 1 for fit in log.fits]) / PERCENT
    shifts = np.array([fit.shifts for fit in log.fits]) / MILLI
    with styled_figure(10, 4.2) as figure:
        field, shift = figure.subplots(2, sharex=True)
        _draw_history(field, times, np.where(is_lost, np.nan, fields), log.magnets)
        _draw_history(shift, times, np.where(is_lost, np.nan, shifts), log.magnets)
        field.set(title="Field errors", ylabel="%")
        shift.set(title="Shifts downstream", ylabel="mm")
        show_clock_times(shift, start, end)
        figure.align_ylabels()
        page.figure(
            figure, "A curve for each magnet, broken where the twin was lost. The farthest are named."
        )


def _draw_history(axes: Axes, times: Array, errors: Array, names: list[str]) -> None:
    axes.plot(times / DAY, errors, color=_UNNAMED_COLOUR, linewidth=0.7)
    farthest = np.argsort(-np.abs(np.nan_to_num(errors)).max(axis=0))
    for i, colour in zip(farthest, _NAMED_COLOURS, strict=False):
        axes.plot(times / DAY, errors[:, i], color=colour, label=literal(names[i]))
    legend_above(axes)
