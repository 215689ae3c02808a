"""What a table's fit says: the beam where the rows determine it, the suspects, and what was left out."""

from typing import NamedTuple

import numpy as np

from beamwarden.config.errors import InputError
from beamwarden.config.schema import Config
from beamwarden.config.units import MILLI
from beamwarden.models.arrays import RMS_PER_ENVELOPE, Array

from .blocks import Part
from .rows import Rows
from .table_fit import POOR_FIT, TableFit, fit_rows, fringe_error, swapped_monitor
from .table_noise import LEAST_FREEDOM
from .unmeasured import CURRENT

PLANES = "xy"
LEAST_READINGS = 3  # in a plane: one for each of its numbers
MOST_DOUBT = 0.45  # relative error of an emittance or a beta, beyond which it is unknown
ERROR_BARS = 3.0  # by which a suspect must differ from nothing
ADVICE = "vary the quadrupoles so that the size passes through a minimum, or read more monitors"


class Estimate(NamedTuple):
    value: float
    sigma: float


class Twiss(NamedTuple):
    """Rms and geometric, in SI units, at z = 0."""

    emittance: Estimate
    beta: Estimate
    alpha: Estimate


class Findings(NamedTuple):
    """The lists hold sentences."""

    rows: Rows  # as they were fitted
    fit: TableFit
    planes: dict[str, Twiss | None]  # None where the rows do not determine it
    suspects: list[str]
    left_out: list[str]
    warnings: list[str]  # why a number is missing, or is not to be trusted

    @property
    def is_noise_measured(self) -> bool:
        """Otherwise it is the config's, or more if the few residuals demand that."""
        return self.fit.spare_readings >= LEAST_FREEDOM


def find_beam(config: Config, rows: Rows) -> Findings:
    """Raises `InputError` if the rows determine the beam in neither plane, or do not suit the line."""
    lacks = {plane: _lack_of_readings(rows, plane) for plane in PLANES}
    if all(lacks.values()):
        raise InputError(" ".join(lacks.values()))

    fit = fit_rows(config, rows)
    suspects = []
    if (monitor := swapped_monitor(config, rows, fit)) is not None:
        suspects.append(f"{config.line.monitor_names[monitor]} has x and y swapped; the fit swaps them back.")
        rows = rows.swapping(monitor)
        fit = fit_rows(config, rows)
    suspects += _suspects(fit)

    # No error bar holds if even wide beams are missed, or if the sizes leave no room for any space charge.
    if fit.is_poor and (fit.noise.share > POOR_FIT or fit.told.machine[CURRENT] < 0):
        raise InputError(" ".join(_doubts_about_the_model(fit, suspects)))

    fringe = fringe_error(config, rows, fit)
    planes = {plane: None if lacks[plane] else _twiss(fit, fringe, i) for i, plane in enumerate(PLANES)}
    warnings = _doubts_about_the_model(fit, suspects) + [
        lacks[plane] or f"These rows cannot determine the emittance, beta and alpha in {plane}: {ADVICE}."
        for plane, twiss in planes.items()
        if twiss is None
    ]
    if not any(planes.values()):
        raise InputError(" ".join(warnings))
    return Findings(
        rows, fit, planes, [] if fit.is_poor else suspects, _left_out(config, rows, fit), warnings
    )


def reading_name(config: Config, rows: Rows, reading: int) -> str:
    """As a table's column has it. A profile's readings are named by their places."""
    sensors = rows.sensors
    channel = sensors.channel[reading]
    if sensors.of_monitor:
        return f"{config.line.monitor_names[sensors.monitor[reading]]}.{PLANES[channel]}_rms"
    quantity = ("x_rms", "y_rms", "slope of x_rms", "slope of y_rms")[channel]
    return f"{quantity} at {sensors.places[sensors.place[reading]]:.3f} m"


def _lack_of_readings(rows: Rows, plane: str) -> str:
    row, reading = np.nonzero((rows.readings > 0) & (rows.sensors.channel == PLANES.index(plane)))
    if not len(row):
        return f"No size is read in {plane}, so the rows cannot determine the beam there."
    different = len(np.unique(np.column_stack([rows.settings[row], reading]), axis=0))
    if different >= LEAST_READINGS:
        return ""
    return (
        f"Too few rows with different settings: they cannot determine the beam in {plane}, "
        f"which takes {LEAST_READINGS} different readings, not {different}."
    )


def _twiss(fit: TableFit, fringe: Array, plane: int) -> Twiss | None:
    columns = [plane, 2 + plane, fit.stories.parameters.emittances.columns.start + plane]
    size, slope, edge = fit.told.machine[columns]
    values = np.array([RMS_PER_ENVELOPE**2 * edge, size**2 / edge, -size * slope / edge])
    emittance, beta, alpha = values
    slopes = np.array(
        [
            [0, 0, emittance / edge],
            [2 * beta / size, 0, -beta / edge],
            [alpha / size, -size / edge, -alpha / edge],
        ]
    )
    sigmas: Array = np.sqrt(
        (slopes @ fit.told.fit.covariance[np.ix_(columns, columns)] @ slopes.T).diagonal()
    )
    doubts = sigmas[:2] / values[:2]
    if not (doubts < MOST_DOUBT).all():
        return None

    # The readings tell the emittance's square, so its error bar is longer towards zero. That side is given.
    sigmas *= 2 / (1 + np.sqrt(1 - 2 * doubts[0]))
    sigmas = np.hypot(sigmas, slopes @ fringe[columns])
    return Twiss(*map(Estimate, values.tolist(), sigmas.tolist()))


def _doubts_about_the_model(fit: TableFit, suspects: list[str]) -> list[str]:
    if not fit.is_poor:
        return []
    return [
        f"The model fits poorly: it misses the sizes by {fit.miss:.0%}, and leaves out {fit.wild_share:.0%}. "
        "Unless the monitors are that noisy, check the units, the signs, the particle and the lattice.",
        *(f"That poor fit assumes this, which is no more than a guess: {one}" for one in suspects),
    ]


def _suspects(fit: TableFit) -> list[str]:
    """Of the hardware. A beam that differs from the config's is none."""
    causes = fit.stories.causes
    departures = causes.departures(fit.told.machine)
    errors = causes.errors(fit.told.fit.covariance)
    sensors = fit.stories.parameters.sensors
    suspects = []
    for i in sorted(fit.told.story.faults, key=lambda i: -abs(departures[i]) / errors[i]):
        cause = causes.listed[i]
        departure = float(departures[i])
        if abs(departure) < ERROR_BARS * errors[i]:
            continue
        if cause.block.part is Part.MAGNET and abs(departure) > cause.healthy:
            kind, text, _ = cause.block.words(cause, departure)
            error = f"{errors[i]:.2g} m" if kind == "moved" else f"{100 * errors[i]:.2g} %"
            suspects.append(f"{text}, give or take {error}.")
        elif cause.block.part is Part.INSTRUMENT:
            plane = PLANES[sensors.channel[sensors.scale == cause.columns[0] - cause.block.columns.start][0]]
            off = f"{100 * departure:+.0f} % in {plane}, give or take {100 * errors[i]:.2g} %"
            suspects.append(f"{cause.element} is miscalibrated by {off}.")
    return suspects


def _left_out(config: Config, rows: Rows, fit: TableFit) -> list[str]:
    sentences = []
    for row, reading in np.argwhere(fit.wild).tolist():
        read, fitted = (RMS_PER_ENVELOPE * one[row, reading] / MILLI for one in (rows.readings, fit.expected))
        unit = "mm" if rows.sensors.channel[reading] < 2 else "mrad"
        name = reading_name(config, rows, reading)
        sentences.append(f"{rows.labels[row]}: {name} reads {read:.4g} {unit}, and the fit has {fitted:.4g}.")
    return sentences
