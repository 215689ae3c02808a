"""The plot of measured sizes beside their fit."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from beamwarden.config.schema import Config
from beamwarden.config.units import MILLI
from beamwarden.models.arrays import RMS_PER_ENVELOPE
from beamwarden.models.estimation.rows import Rows
from beamwarden.models.estimation.table_fit import TableFit

from .drawing import legend_above
from .page import BLACK, BLUE, GREY, RED, literal, save_plot, styled_figure

MM_RMS = RMS_PER_ENVELOPE / MILLI
HEADROOM = 1.25
WIDEST_MISS = 6.0  # standard deviations


def draw_fit(config: Config, rows: Rows, fit: TableFit, path: Path) -> None:
    """A column for each plane: sizes above, and misses below."""
    with styled_figure(12, 6.5) as figure:
        figure.suptitle(literal(f"{config.line.name}: measured sizes and their fit"))
        for plane, (sizes, misses) in enumerate(figure.subplots(2, 2, sharex="col", height_ratios=[3, 1]).T):
            sizes.set_ylabel(f"{'xy'[plane]} rms (mm)")
            _draw_plane(sizes, misses, rows, fit, plane)
        save_plot(figure, path)


def _draw_plane(sizes: Axes, misses: Axes, rows: Rows, fit: TableFit, plane: int) -> None:
    sensors = rows.sensors
    shown = np.isfinite(rows.readings) & (sensors.channel == plane)
    if not shown.any():
        sizes.set_title("not measured")
        return

    row, reading = np.nonzero(shown)
    measured, expected, errors = (MM_RMS * one[shown] for one in (rows.readings, fit.expected, fit.errors))
    varied = np.flatnonzero(np.ptp(rows.settings, axis=0))
    if len(set(reading)) > 1:
        along, label = sensors.places[sensors.place[reading]], "z (m)"
    elif len(varied) == 1:
        name = fit.stories.parameters.beamline.line.names[varied[0]]
        along, label = rows.settings[row, varied[0]], f"{name} (T/m)"
    else:
        along, label = row + 1, "row"
        misses.xaxis.set_major_locator(MaxNLocator(integer=True))

    wild = fit.wild[shown]
    top = HEADROOM * max(expected.max(), measured[~wild].max(initial=0))
    order = np.argsort(along)
    style = "_" if len(set(reading)) > 1 else ".-"
    sizes.plot(along[order], expected[order], style, color=BLACK, markeredgewidth=1, label="fit", zorder=3)
    sizes.errorbar(along[~wild], measured[~wild], errors[~wild], fmt="o", ms=4, color=BLUE, label="measured")
    sizes.set_ylim(0, top)

    in_sigmas = ((measured - expected) / errors).clip(-WIDEST_MISS, WIDEST_MISS)
    misses.axhspan(-2, 2, color=GREY, alpha=0.15, linewidth=0)
    misses.plot(along[~wild], in_sigmas[~wild], ".", color=BLUE)
    misses.set(xlabel=literal(label), ylabel="miss (error bars)", ylim=(-WIDEST_MISS, WIDEST_MISS))
    if wild.any():  # at the edge, if they are beyond it
        sizes.plot(along[wild], measured[wild].clip(0, top), "x", color=RED, clip_on=False, label="left out")
        misses.plot(along[wild], in_sigmas[wild], "x", color=RED, clip_on=False)
    legend_above(sizes)
